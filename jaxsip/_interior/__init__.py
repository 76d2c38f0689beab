"""A primal-dual interior-point method for a convex objective over cones. It knows no set.

- `program.py` has the problem's data, and measures a point.
- `path.py` is the loop: it follows the central path, and tries to finish exactly.
- `state.py` has what that loop carries, and `errors.py` what it steers by.
- `step.py` finds one direction, by `system.py`.
- `nonlinear.py` has what an objective needs that is not quadratic.
- `sparse_system.py` and `dense_system.py` are the two ways to factorise that system.

Every array has a last axis of instances; see `_tracing/lanes.py`.
"""
