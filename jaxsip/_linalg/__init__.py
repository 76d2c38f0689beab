"""Factorisations, iterative methods and safe arithmetic. They know no constraint."""
