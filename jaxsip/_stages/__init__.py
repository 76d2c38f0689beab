"""The algorithms. A *stage* is one of them, and `loop.py` runs it until the judge is satisfied.

A solve runs a first stage, and hands the instances that get stuck to the stages of its fallback.
"""
