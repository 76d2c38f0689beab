"""The Euclidean ball."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._cones.second_order import SecondOrder
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, root
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.conic import ConicForm, Slacks, bound_and_gain
from jaxsip._sets.parts import Bending, Flaws, Part, Projected, Tangents, not_finite
from jaxsip._sets.reading import as_array, as_tree
from jaxsip._sets.space import Space

# The share of the radius within which distances from the center are not resolved.
_CORE = 0.1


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
        finite = jnp.minimum(radius, jnp.finfo(space.dtype).max ** 0.5 / 4)
        part = Projected(
            Partial(_project, center, radius),
            space.size,
            tangents=Partial(_tangents, center, finite, _Expansion.of(center, finite)),
            bending=Partial(_bending, center, radius),
            spherical=True,
            bounded=True,
            conic=ConicForm(SecondOrder(), Partial(_slacks, center, radius), Partial(_multipliers)),
        )
        return [part, Flaws(radius < 0, not_finite(center))]


def _project(center: Array, radius: Array, x: Array) -> Array:
    offset = x - center
    distance = norm(offset)
    outside = distance >= radius
    shrink = divide(jnp.where(outside, radius, 0), distance)
    # A distance that overflows would otherwise pass the center off as the answer.
    shrink = jnp.where(jnp.isinf(distance), jnp.nan, shrink)
    return jnp.where(outside, center + shrink * offset, x)


def _bending(center: Array, radius: Array, x: Array) -> Bending:
    """A ball that is all but a point holds x so firmly that any more would only be rounding."""
    distance = norm(x - center)
    ratio = divide(distance, jnp.maximum(radius, epsilon(x) * distance))
    return Bending(divide(x - center, distance), jnp.full_like(x, jnp.maximum(ratio - 1, 0)))


class _Expansion(NamedTuple):
    """The squared distance less the squared radius is constant + (x - base) . (x - mirrored).

    Near a ball's edge and the origin, x - center would round away the digits of x. The excess
    would then jump by more than its tolerance, so `base` is the origin wherever that is close.
    """

    base: Array
    mirrored: Array
    constant: Array

    @classmethod
    def of(cls, center: Array, radius: Array) -> "_Expansion":
        close = norm(center) <= 2 * radius
        base, length = jnp.where(close, 0, center), jnp.where(close, norm(center), 0)
        return cls(base, 2 * center - base, (length - radius) * (length + radius))


def _tangents(center: Array, radius: Array, expansion: _Expansion, x: Array) -> Tangents:
    surplus = expansion.constant + dot((x - expansion.base)[None], (x - expansion.mirrored)[None])
    # Next to the center rounding is all that is left, and a short normal keeps the cut valid.
    distance = root(jnp.maximum(surplus + radius**2, (_CORE * radius) ** 2))
    curvature = divide(1, distance)
    excess = divide(surplus, distance + radius)
    return Tangents((x - center)[None] * curvature[:, None], excess, curvature)


def _slacks(center: Array, radius: Array, x: Array, _: Array) -> Slacks:
    bound, gain = bound_and_gain(radius)
    return Slacks(jnp.append(bound, gain * (x - center))[None])


def _multipliers(dual: Array) -> Slacks:
    return Slacks(jnp.append(norm(dual), -dual)[None])
