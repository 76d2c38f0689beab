"""Chunks, cores and devices."""
