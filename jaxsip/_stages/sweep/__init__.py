"""The fast stage of the default `nearest_point`: a Dykstra sweep, then the QP on its cuts.

Each step makes one cut from each set that is not linear. A set with a smooth boundary is
linearised at x. Any other takes a step of Dykstra's method, whose correction is a cut's normal.
The QP then re-weights all the normals at once, together with the rows and bounds.

Cuts are flat, so the QP alone would overshoot along a curved boundary. It therefore aims only
1 / h of the way to x0, where h is one plus the multipliers times the curvatures. For balls that
is Newton's method. Anderson acceleration makes up for curvature that one number cannot describe.

The curvature of a user's projection is learnt on the way. While all the user's sets look spherical
they are treated as balls are: their normals are turned to follow x, and nothing is accelerated.
"""
