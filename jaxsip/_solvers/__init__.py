"""The public solvers, and which stages each runs."""
