"""The objectives: none for `find_point`, a distance for `nearest_point`, a cost for `minimize`.

`base.py` has their common interface. The stages and the judge see an objective only through it.
"""
