"""Cones of revolution."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.parts import Flaws, Part, Projected, not_finite
from jaxsip._sets.reading import BATCH_HINT, as_array, as_tree, data_precision
from jaxsip._sets.space import Space


class SecondOrderCone(ConvexSet):
    """x[0] >= norm(x[1:]).

    x is a vector, or a pytree read in the order of its leaves, such as `(bound, vector)`.

    Examples:
        >>> print(jaxsip.SecondOrderCone().project([0.0, 2.0]).round(4))
        [1. 1.]
    """

    def _parts(self, space: Space) -> list[Part]:
        if space.shape is not None and sum(length > 1 for length in space.shape) > 1:
            raise ValueError(
                f"SecondOrderCone: x has shape {space}; expected a vector. For a cone on every "
                f"row use Each. {BATCH_HINT}"
            )
        axis = (jnp.arange(space.size) == 0).astype(space.dtype)
        side = space.cast(math.sqrt(0.5))
        return [
            Projected(
                Partial(_project, axis, side, side), space.size, cones=Partial(jnp.atleast_2d)
            )
        ]


class CircularCone(ConvexSet):
    """The angle between x and `axis` is at most `half_angle`, in radians.

    A negative angle gives `INFEASIBLE`. A zero axis gives `INVALID_INPUT`, and so does an angle
    above pi / 2, where the cone is no longer convex.
    """

    _dynamic = ("axis", "half_angle")

    def __init__(self, axis: Any, half_angle: Any) -> None:
        self.axis = as_tree(axis, "CircularCone: axis")
        self.half_angle = as_array(half_angle, "CircularCone: half_angle")

    def _parts(self, space: Space) -> list[Part]:
        axis = space.spread(self.axis, "CircularCone: axis")
        angle = space.scalar(self.half_angle, "CircularCone: half_angle")
        length = norm(axis)
        shape = divide(axis, length), jnp.cos(angle), jnp.sin(angle)
        too_wide = angle > math.pi / 2 * (1 + max(epsilon(angle), data_precision(self.half_angle)))
        flaws = Flaws(angle < 0, too_wide | (length == 0) | not_finite(axis))
        return [
            Projected(Partial(_project, *shape), space.size, cones=Partial(_cone, *shape)),
            flaws,
        ]


def _project(axis: Array, cosine: Array, sine: Array, x: Array) -> Array:
    height = dot(axis, x)
    across = x - height * axis
    width = norm(across)
    along_edge = jnp.maximum(height * cosine + width * sine, 0)
    on_edge = along_edge * (cosine * axis + sine * divide(across, width))
    return jnp.where((width * cosine < height * sine) & (height > 0), x, on_edge)


def _cone(axis: Array, cosine: Array, sine: Array, x: Array) -> Array:
    height = dot(axis, x)
    return jnp.append(sine * height, cosine * (x - height * axis))[None]
