"""The algorithms. A *stage* is one of them, and `loop.py` runs it.

A stage never tests its own convergence. It offers a point to the *judge*, which is the termination
check in `_judge/`. A solve runs a first stage, and hands the instances that get stuck to the stages
of its fallback.
"""
