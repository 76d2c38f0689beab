"""The sets of the experiments.

Lines and planes are given by their projections. As `Affine` they would enter the solvers' QP
exactly, and the paper's algorithms know a set only through its cuts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxsip

# Enough for any point with x >= -10, as Newton's method gains at least 1/2 a step from the left.
_NEWTON_STEPS = 40


class Lens(NamedTuple):
    """The overlap of two unit discs, one above the other, with its middle at the origin."""

    thickness: float

    @property
    def centers(self) -> np.ndarray:
        height = 1 - self.thickness / 2
        return np.array([[0, height], [0, -height]])

    @property
    def sets(self) -> list[jaxsip.ConvexSet]:
        return [jaxsip.Ball(center, 1.0) for center in self.centers]

    @property
    def tip(self) -> np.ndarray:
        """The right-hand corner."""
        return np.array([np.sqrt(self.thickness * (1 - self.thickness / 4)), 0])


class Chord(NamedTuple):
    """The part of the first axis of R^3 in a unit ball, which it cuts `depth` below the surface."""

    depth: float

    @property
    def sets(self) -> list[jaxsip.ConvexSet]:
        line = jaxsip.Projection(_onto_line, np.array([1.0, 0, 0]))
        return [line, jaxsip.Ball(np.array([0, 1 - self.depth, 0]), 1.0)]

    @property
    def end(self) -> np.ndarray:
        return np.array([np.sqrt(self.depth * (2 - self.depth)), 0, 0])


def cones() -> list[jaxsip.ConvexSet]:
    """Returns the cones of Example 3.6, with cos >= 1 / sqrt(3): the printed <= is not convex."""
    half_angle = np.arccos(1 / np.sqrt(3))
    return [jaxsip.CircularCone(np.array([side, -1.0, -1.0]), half_angle) for side in (1, -1)]


def line_and_plane() -> list[jaxsip.ConvexSet]:
    """Returns the subspaces of Example 4.7, which meet only at the origin."""
    line = jaxsip.Projection(_onto_line, np.array([1.0, 0, 1]))
    return [line, jaxsip.Projection(_onto_floor)]


def exponentials() -> list[jaxsip.ConvexSet]:
    """Returns y >= exp(-x) and y <= -exp(-x), which are disjoint but have no gap between them."""
    return [jaxsip.Projection(_onto_exponential, side) for side in (1.0, -1.0)]


def _onto_line(x: Array, direction: Array) -> Array:
    return direction * (direction @ x) / (direction @ direction)


def _onto_floor(x: Array) -> Array:
    return x.at[2].set(0)


def _onto_exponential(point: Array, side: Array) -> Array:
    x, y = point[0], side * point[1]

    # The foot (t, exp(-t)) solves t - x = exp(-t) (exp(-t) - y). The difference of the two sides
    # is increasing and concave from x to the root, so Newton's method cannot overshoot.
    def newton(_: int, t: Array) -> Array:
        height = jnp.exp(-t)
        return t - (t - x - height * (height - y)) / (1 + height * (2 * height - y))

    t = lax.fori_loop(0, _NEWTON_STEPS, newton, x)
    return jnp.where(y >= jnp.exp(-x), point, jnp.stack([t, side * jnp.exp(-t)]))
