"""Points in intersections of convex sets: batched, jitted and differentiable, on JAX.

Numbered algorithms and theorems in this package are those of C.H.J. Pang, "Set intersection
problems: supporting hyperplanes and quadratic programming", arXiv 1212.6843.
"""

from jaxsip._batch import batch
from jaxsip._costs import LeastSquares, Linear, Quadratic, Smooth
from jaxsip._explain.report import Explanation, explain
from jaxsip._optax import ConstrainState, constrain
from jaxsip._sets.ball import Ball
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.combinators import At, Each, Preimage
from jaxsip._sets.cones import CircularCone, SecondOrderCone
from jaxsip._sets.ellipsoid import Ellipsoid
from jaxsip._sets.exponential import ExponentialCone
from jaxsip._sets.functions import Projection, Sublevel
from jaxsip._sets.groups import GroupL1Ball
from jaxsip._sets.linear import Affine, Box, Halfspaces, Polyhedron
from jaxsip._sets.matrices import NuclearBall, PSDCone, SpectralBall
from jaxsip._sets.power import PowerCone
from jaxsip._sets.simplex import L1Ball, Simplex
from jaxsip._sets.soft import Soft
from jaxsip._solution import Solution, SolveError, Status
from jaxsip._solve import find_point, minimize, nearest_point
from jaxsip._solvers.dykstra import AlternatingProjections, Dykstra
from jaxsip._solvers.hybrid import Hybrid
from jaxsip._solvers.mass_projection import MassProjection
from jaxsip._solvers.modified_alternating import ModifiedAlternating
from jaxsip._solvers.outer_approximation import OuterApproximation

__version__ = "0.3.0"

__all__ = [
    "Affine",
    "AlternatingProjections",
    "At",
    "Ball",
    "Box",
    "CircularCone",
    "ConstrainState",
    "ConvexSet",
    "Dykstra",
    "Each",
    "Ellipsoid",
    "Explanation",
    "ExponentialCone",
    "GroupL1Ball",
    "Halfspaces",
    "Hybrid",
    "L1Ball",
    "LeastSquares",
    "Linear",
    "MassProjection",
    "ModifiedAlternating",
    "NuclearBall",
    "OuterApproximation",
    "PSDCone",
    "Polyhedron",
    "PowerCone",
    "Preimage",
    "Projection",
    "Quadratic",
    "SecondOrderCone",
    "Simplex",
    "Smooth",
    "Soft",
    "Solution",
    "SolveError",
    "SpectralBall",
    "Status",
    "Sublevel",
    "batch",
    "constrain",
    "explain",
    "find_point",
    "minimize",
    "nearest_point",
]
