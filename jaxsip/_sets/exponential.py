"""The exponential cone."""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, dot, epsilon
from jaxsip._linalg.roots import bisected, polished
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.parts import Part, Projected
from jaxsip._sets.reading import BATCH_HINT
from jaxsip._sets.space import Space

# An entry hardly moves if it does by less than this share of itself.
_SLIGHT = 1e-2


class ExponentialCone(ConvexSet):
    """The closure of y exp(x / y) <= z with y > 0, for a point (x, y, z).

    Examples:
        >>> print(jaxsip.ExponentialCone().project([1.0, 1.0, 0.0]).round(3))
        [0.147 0.435 0.609]
    """

    def _parts(self, space: Space) -> list[Part]:
        require_triple(space, "ExponentialCone")
        return [Projected(Partial(_project), 3)]


def require_triple(space: Space, name: str) -> None:
    if space.size != 3:
        raise ValueError(
            f"{name}: x has shape {space}; expected three numbers. For a cone on every row use "
            f"Each. {BATCH_HINT}"
        )


def _project(point: Array) -> Array:
    """Finds the ratio r for which the point is s (r, 1, e^r) + t (1, 1 - r, -e^-r), with s, t > 0.

    The two are an edge of the cone and the normal there. The first two entries give s and t, and
    the third is an equation in r that rises wherever both are positive.
    """
    unit = divide(point, lax.stop_gradient(jnp.max(jnp.abs(point))))
    x, y, z = known = lax.stop_gradient(unit)
    inside = (y > 0) & (z > 0) & (x < y * (jnp.log(z) - jnp.log(y)))
    polar = (x > 0) & (z < 0) & (y <= x * (1 + jnp.log(-z) - jnp.log(x)))
    flat = (x <= 0) & (y <= 0)

    most = epsilon(point) ** -2
    low = jnp.where(x > 0, 1 - divide(y, x), -most)
    high = jnp.where(y > 0, divide(x, y), most)
    ends = jnp.arcsinh(jnp.clip(jnp.stack([low, high]), -most, most))
    ratio = jnp.sinh(bisected(lambda u: _height(known, jnp.sinh(u)) > 0, *ends))
    ratio = jnp.where(inside | polar | flat, 0, ratio)
    ratio = polished(lambda r: _height(unit, r), ratio)

    def part(first: Array, second: Array, exponent: Array, sign: int) -> Array:
        """Projects the point onto the ray through (first, second, sign e^exponent)."""
        shift = lax.stop_gradient(jnp.maximum(exponent, 0))
        ray = jnp.append(
            jnp.stack([first, second]) * jnp.exp(-shift), sign * jnp.exp(exponent - shift)
        )
        ray /= lax.stop_gradient(jnp.max(jnp.abs(ray)))
        return jnp.maximum(dot(point, ray), 0) / dot(ray, ray) * ray

    one = jnp.ones_like(ratio)
    kept, removed = part(ratio, one, ratio, 1), part(one, 1 - ratio, -ratio, -1)
    # An entry that hardly moves, such as a large constant, must not move by its rounding instead.
    on_edge = jnp.where(jnp.abs(removed) < _SLIGHT * jnp.abs(kept), point - removed, kept)
    on_face = jnp.stack([point[0], jnp.zeros_like(x), jnp.maximum(point[2], 0)])
    return jnp.where(inside, point, jnp.where(polar, 0, jnp.where(flat, on_face, on_edge)))


def _height(point: Array, ratio: Array) -> Array:
    """Returns s e^r - t e^-r - z, times a positive factor that keeps it finite."""
    (x, y, z), size = point, jnp.where(ratio < 0, -ratio, ratio)
    rising = ((ratio - 1) * x + y) * jnp.exp(ratio - size)
    falling = (x - ratio * y) * jnp.exp(-ratio - size)
    return rising - falling - z * jnp.exp(-size) * (ratio * (ratio - 1) + 1)
