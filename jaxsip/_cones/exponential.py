"""The exponential cone: the closure of y exp(x / y) <= z with y > 0.

Its barrier is -log(margin) - log(y) - log(z), with the margin y log(z / y) - x.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._cones.base import Pair
from jaxsip._cones.nonsymmetric import Nonsymmetric
from jaxsip._linalg.arithmetic import divide, epsilon
from jaxsip._linalg.roots import bisected, polished
from jaxsip._tracing.records import record

# The point that equals minus the barrier's gradient there.
_CENTRE = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)
# This many of Newton's steps solve r + log(1 + r) = m to five digits, for any m > 0.
_CONJUGATE_STEPS = 2
# An entry hardly moves if it does by less than this share of itself.
_SLIGHT = 1e-2


@record
class Exponential(Nonsymmetric):
    def centre(self, like: Array) -> Array:
        return jnp.asarray(_CENTRE, like.dtype).reshape(-1, *[1] * (like.ndim - 1))

    def project(self, point: Array) -> Array:
        return project(point)

    def contains(self, pair: Pair) -> Array:
        """XLA vectorises an exponential on a CPU, and not a logarithm."""
        (x, y, z), (u, v, w) = pair
        return (y > 0) & (y * jnp.exp(x / y) < z) & (u < 0) & (-u * jnp.exp(v / u - 1) < w)

    def gradient(self, slacks: Array) -> Array:
        _, y, z = slacks
        return _margin_gradient(slacks)[0] + jnp.stack([jnp.zeros_like(y), 1 / y, 1 / z])

    def conjugate(self, multipliers: Array) -> Array:
        """The unknown is the ratio r of the point's margin to its y."""
        (u, v, w), margin = multipliers, _dual_margin(multipliers)
        ratio = margin * (margin + 2) / (margin + 4)
        for _ in range(_CONJUGATE_STEPS):
            ratio -= (ratio + jnp.log1p(ratio) - margin) * (1 + ratio) / (2 + ratio)
        inverse = 1 / ratio
        y, z = -inverse / u, (1 + inverse) / w
        return jnp.stack([(2 - inverse - v * y) / u, y, z])

    def hessian_terms(self, slacks: Array) -> list[Array]:
        (_, y, z), (gradient, margin) = slacks, _margin_gradient(slacks)
        zero = jnp.zeros_like(y)
        bending = jnp.stack([zero, 1 / y, -1 / z]) * jnp.sqrt(y / margin)[None]
        return [gradient, bending, jnp.stack([zero, 1 / y, zero]), jnp.stack([zero, zero, 1 / z])]


def _margin_gradient(slacks: Array) -> tuple[Array, Array]:
    """Returns the gradient of the margin's logarithm, and the margin."""
    x, y, z = slacks
    logarithm = jnp.log(z / y)
    margin = y * logarithm - x
    return jnp.stack([-1 / margin, (logarithm - 1) / margin, y / (z * margin)]), margin


def _dual_margin(multipliers: Array) -> Array:
    u, v, w = multipliers
    return 1 - v / u + jnp.log(-w / u)


def project(point: Array) -> Array:
    """Finds the ratio r for which the point is s (r, 1, e^r) + t (1, 1 - r, -e^-r), with s, t > 0.

    The two are an edge of the cone and the normal there. The first two entries give s and t, and
    the third is an equation in r that rises wherever both are positive.
    """
    unit = divide(point, _peak(point))
    x, y, z = known = lax.stop_gradient(unit)
    inside = (y > 0) & (z > 0) & (x < y * (jnp.log(z) - jnp.log(y)))
    polar = (x > 0) & (z < 0) & (y <= x * (1 + jnp.log(-z) - jnp.log(x)))
    flat = (x <= 0) & (y <= 0)

    most = epsilon(point) ** -2
    low = jnp.where(x > 0, 1 - divide(y, x), -most)
    high = jnp.where(y > 0, divide(x, y), most)
    ends = jnp.clip(jnp.stack([low, high]), -most, most)
    ends = jnp.sign(ends) * jnp.log1p(jnp.abs(ends))
    ratio = _expanded(bisected(lambda u: _height(known, _expanded(u)) > 0, *ends))
    ratio = jnp.where(inside | polar | flat, 0, ratio)
    ratio = polished(lambda r: _height(unit, r), ratio)

    def part(first: Array, second: Array, exponent: Array, sign: int) -> Array:
        """Projects the point onto the ray through (first, second, sign e^exponent)."""
        shift = lax.stop_gradient(jnp.maximum(exponent, 0))
        ray = jnp.append(
            jnp.stack([first, second]) * jnp.exp(-shift), sign * jnp.exp(exponent - shift)
        )
        ray /= _peak(ray)
        return jnp.maximum(sum(point * ray), 0) / sum(ray**2) * ray

    one = jnp.ones_like(ratio)
    kept, removed = part(ratio, one, ratio, 1), part(one, 1 - ratio, -ratio, -1)
    # An entry that hardly moves, such as a large constant, must not move by its rounding instead.
    on_edge = jnp.where(jnp.abs(removed) < _SLIGHT * jnp.abs(kept), point - removed, kept)
    on_face = jnp.stack([point[0], jnp.zeros_like(x), jnp.maximum(point[2], 0)])
    return jnp.where(inside, point, jnp.where(polar, 0, jnp.where(flat, on_face, on_edge)))


def _peak(point: Array) -> Array:
    """Written out, this merges with its neighbours, which a reduction does not."""
    x, y, z = jnp.abs(lax.stop_gradient(point))
    return jnp.maximum(jnp.maximum(x, y), z)


def _expanded(logarithm: Array) -> Array:
    """Undoes sign(r) log(1 + abs(r)). The last digits near zero are not needed."""
    size = jnp.exp(jnp.abs(logarithm)) - 1
    return jnp.where(logarithm < 0, -size, size)


def _height(point: Array, ratio: Array) -> Array:
    """Returns s e^r - t e^-r - z, times a positive factor that keeps it finite."""
    (x, y, z), negative = point, ratio < 0
    decay = jnp.exp(jnp.where(negative, ratio, -ratio))
    rising, falling = (ratio - 1) * x + y, ratio * y - x
    leading, fading = jnp.where(negative, falling, rising), jnp.where(negative, rising, falling)
    return leading + decay * (decay * fading - z * (ratio * (ratio - 1) + 1))
