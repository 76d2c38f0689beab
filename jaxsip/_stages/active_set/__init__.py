"""The stage for dense rows and bounds: rounds of the dual active-set method.

Each round calls `_qp/active_set.py` on the QP for the step d from the last point x,

    minimise  length * gradient(x) . d + d' M d / 2  subject to the rows and bounds at x + d,

starting from the last round's multipliers. A `StepRule` chooses M and the length:

- For a projection, M is the identity and the length is one (`refinement.py`). The first round is
  then the answer, and later ones are iterative refinement.
- For a cost, M is its Hessian plus a ridge (`proximal.py`). The rounds are then the proximal point
  method, as in DAQP.

`stage.py` is the driver, and `round.py` poses and solves the QP.
"""
