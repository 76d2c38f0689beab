"""The judge: the termination criteria, which are the same for every method.

`residuals.measure` takes a candidate point with its duals, and measures it against the user's own
problem. Nothing else can grant `CONVERGED` after a step. `certificate.py` decides `INFEASIBLE`,
`recession.py` decides `UNBOUNDED`, and `divergence.py` decides `DIVERGED`.
"""
