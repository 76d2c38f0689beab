"""The public solvers, the table from which the default ones choose, and the pipeline of a solve.

Start at `pipeline.py`.
"""
