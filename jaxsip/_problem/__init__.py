"""From the user's point and sets to the one form that solvers see."""
