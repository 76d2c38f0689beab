"""Projection onto polyhedra: the quadratic programs. They know no set."""
