"""The objectives: none for `find_point`, a distance for `nearest_point`, a cost for `minimize`.

`base.py` has their common interface. All that sets one entry point apart from the others, between
the formulation of a problem and the choice of its route, is in that objective's file.
"""
