"""The judge: the termination criteria, which are the same for every method.

- `residuals.py` measures a point and its duals, by `nearness.py` for a projection and by `gap.py`
for
  a cost. Nothing else can accept a point that a stage has found.
- `certificate.py` tests a claim that the sets do not meet, and builds its certificate.
- `recession.py` tests a ray along which a cost may be unbounded.
- `divergence.py` tells diverging iterates of a projection from stalled ones.

These only measure and test. `_stages/loop.py` lists where their answers become a status.
"""
