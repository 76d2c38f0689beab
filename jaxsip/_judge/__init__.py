"""Measures what a stage offers. Nothing else can grant `CONVERGED` or build a certificate."""
