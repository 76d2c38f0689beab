"""The Euclidean ball."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, norm
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.parts import Flaws, Part, Projected, Tangents, not_finite
from jaxsip._sets.space import Space, as_array, as_tree


class Ball(ConvexSet):
    """norm(x - center) <= radius, over all entries of x.

    Examples:
        >>> print(jaxsip.Ball(0.0, 5.0).project([6.0, 8.0]))
        [3. 4.]
    """

    _dynamic = ("center", "radius")
    _takes_complex = True

    def __init__(self, center: Any, radius: Any) -> None:
        self.center = as_tree(center, "Ball: center", real=False)
        self.radius = as_array(radius, "Ball: radius")

    def _parts(self, space: Space) -> list[Part]:
        center = space.spread(self.center, "Ball: center")
        radius = space.scalar(self.radius, "Ball: radius")
        part = Projected(
            Partial(_project, center, radius),
            space.size,
            tangents=Partial(_tangents, center, radius),
            spherical=True,
            bounded=True,
            cones=Partial(_cone, center, radius),
        )
        return [part, Flaws(radius < 0, not_finite(center))]


def _project(center: Array, radius: Array, x: Array) -> Array:
    offset = x - center
    distance = norm(offset)
    outside = distance >= radius
    shrink = divide(jnp.where(outside, radius, 0), distance)
    return jnp.where(outside, center + shrink * offset, x)


def _tangents(center: Array, radius: Array, x: Array) -> Tangents:
    offset = (x - center)[None]
    distance = norm(offset)
    curvature = divide(1, distance)
    return Tangents(offset * curvature[:, None], distance - radius, curvature)


def _cone(center: Array, radius: Array, x: Array) -> Array:
    return jnp.append(radius, x - center)[None]
