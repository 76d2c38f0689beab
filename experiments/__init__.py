"""Demonstrations, applications and benchmarks. None of this is installed with the library."""
