"""Mehrotra's predictor-corrector for the shortest z whose images lie in small second-order cones.

With Nesterov and Todd's scaling W, for which W y = inv(W) s, a step solves one dense system

    (I + G' inv(W)^2 G) dz = G' y - z + G' (inv(W) aim - inv(W)^2 (h + G z - s)).

A linear inequality is a cone of width one. Arrays hold one cone in each column.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, epsilon, largest, norm, root
from jaxsip._linalg.cholesky import shifted_cholesky, solve_factorised
from jaxsip._tracing.instances import any_instance, select

# A step goes this share of the way to the boundary of the cones, so that the next scaling is
# finite.
_TO_BOUNDARY = 0.98
# The path usually takes a dozen steps. After this many, Newton's method goes on from where it is.
_MAX_STEPS = 40
# Multipliers fall faster than they grow, so they start this many times larger than the slacks.
_FIRST_MULTIPLIER = 100
# The path is followed until its error is eps to this power of the size, or its multipliers are the
# inverse of that squared, as they become where the cones do not meet.
_ERROR_POWER = 0.4


class Cones(NamedTuple):
    """offsets + z @ slopes lies in the cones. `slopes` is (len(z), width, count)."""

    offsets: Array
    slopes: Array

    def forward(self, z: Array) -> Array:
        return (z @ self.slopes.reshape(len(z), -1)).reshape(self.offsets.shape)

    def adjoint(self, multipliers: Array) -> Array:
        return self.slopes.reshape(len(self.slopes), -1) @ multipliers.ravel()

    def gram(self, scaling: "_Scaling") -> Array:
        rows = scaling.inverse(self.slopes).reshape(len(self.slopes), -1)
        return rows @ rows.T


class Limits(NamedTuple):
    """The same for limits on z @ slopes. `signs` has a row for each side: 1, -1, or 0 if absent."""

    offsets: Array
    slopes: Array
    signs: Array

    def forward(self, z: Array) -> Array:
        return (self.signs * (z @ self.slopes)[None]).reshape(1, -1)

    def adjoint(self, multipliers: Array) -> Array:
        return self.slopes @ self.signed(multipliers)

    def signed(self, multipliers: Array) -> Array:
        return jnp.sum(self.signs * multipliers.reshape(self.signs.shape), axis=0)

    def gram(self, scaling: "_Scaling") -> Array:
        weights = jnp.sum((self.signs / scaling.size.reshape(self.signs.shape)) ** 2, axis=0)
        return (self.slopes * weights[None]) @ self.slopes.T


_Group = Cones | Limits


class Iterate(NamedTuple):
    z: Array
    slacks: list[Array]
    multipliers: list[Array]


class _Scaling(NamedTuple):
    """W is `size` times the hyperbolic rotation that takes the axis to `point`."""

    point: Array
    size: Array

    @classmethod
    def of(cls, slacks: Array, multipliers: Array) -> "_Scaling":
        first, second = _radius(slacks), _radius(multipliers)
        slacks, multipliers = slacks / first, multipliers / second
        length = jnp.sqrt(2 + 2 * _inner(slacks, multipliers))
        return cls((slacks + _mirrored(multipliers)) / length, jnp.sqrt(first / second))

    def inverse(self, vectors: Array) -> Array:
        """Multiplies by inv(W). `vectors` may have a leading axis."""
        point, size = (lax.broadcast_to_rank(field, vectors.ndim) for field in self)
        return _rotated(_mirrored(point), vectors) / size


class _Path(NamedTuple):
    point: Iterate
    error: Array
    running: Array
    steps: Array


def approach(groups: Sequence[_Group], size: Array) -> tuple[Iterate, Array]:
    """Follows the central path for a problem of this size. Returns its end, and the error there."""
    slacks, multipliers = [], []
    for offsets, *_ in groups:
        across = root(_inner(offsets[1:], offsets[1:]))
        height = across + jnp.maximum(offsets[:1] - across, size)
        slacks.append(jnp.concatenate([height, offsets[1:]]))
        multipliers.append(
            _FIRST_MULTIPLIER * size**2 * _mirrored(slacks[-1]) / _radius(slacks[-1]) ** 2
        )
    share = epsilon(size) ** _ERROR_POWER

    def step(carry: _Path) -> _Path:
        point, error, running, count = carry
        following = _advance(groups, point)
        multiplier_size = jnp.maximum(largest(following.multipliers, size), size)
        residual = largest(map(jnp.abs, _primal_residuals(groups, following)), size)
        reached = residual + _gap(following) / jnp.sqrt(multiplier_size * size * share)
        running &= jnp.isfinite(reached + norm(following.z))
        point, error = select(running, (following, reached), (point, error))
        # Where the cones barely meet, even a small slack beside a large multiplier moves z far.
        inaccurate = (error > share * size) | (_gap(point) > share**1.5 * size**2)
        running &= inaccurate & (multiplier_size < size / share**2) & (count < _MAX_STEPS)
        return _Path(point=point, error=error, running=running, steps=count + 1)

    start = Iterate(jnp.zeros(len(groups[0].slopes), size.dtype), slacks, multipliers)
    first = _Path(point=start, error=size, running=jnp.array(True), steps=jnp.int32(1))
    last = lax.while_loop(lambda path: any_instance(path.running), step, first)
    return last.point, last.error


def _advance(groups: Sequence[_Group], point: Iterate) -> Iterate:
    scalings = list(map(_Scaling.of, point.slacks, point.multipliers))
    centres = list(map(_Scaling.inverse, scalings, point.slacks))
    residuals = list(map(_Scaling.inverse, scalings, _primal_residuals(groups, point)))
    pairs = list(zip(groups, scalings, strict=True))
    dual_residual = sum(
        (g.adjoint(y) for g, y in zip(groups, point.multipliers, strict=True)), -point.z
    )
    identity = jnp.eye(len(point.z), dtype=point.z.dtype)
    factor = shifted_cholesky(sum((group.gram(scaling) for group, scaling in pairs), identity))
    gap = _gap(point)

    def correct(turn: Array, carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        """From a zero prediction this is the predictor. Both are in the scaled cones."""
        predicted, length = carry
        centring = jnp.where(turn == 0, 0, (1 - length) ** 3) * gap
        aims = []
        for centre, slack, multiplier in zip(centres, *predicted[1:], strict=True):
            wanted = -_product(slack, multiplier)
            wanted = jnp.concatenate([wanted[:1] + centring, wanted[1:]])
            aims.append(_quotient(wanted, centre) - centre)
        normals = (g.adjoint(w.inverse(aims[k] - residuals[k])) for k, (g, w) in enumerate(pairs))
        step = solve_factorised(factor, sum(normals, dual_residual))
        slacks = [w.inverse(g.forward(step)) + residuals[k] for k, (g, w) in enumerate(pairs)]
        multipliers = list(map(jnp.subtract, aims, slacks))
        decrease = largest(map(_decrease, centres * 2, slacks + multipliers), step)
        return Iterate(step, slacks, multipliers), _TO_BOUNDARY / jnp.maximum(
            decrease, _TO_BOUNDARY
        )

    zeros = list(map(jnp.zeros_like, centres))
    found, length = lax.fori_loop(0, 2, correct, (Iterate(0 * point.z, zeros, zeros), 0 * gap))
    slacks, multipliers = [], []
    for k, (group, residual) in enumerate(
        zip(groups, _primal_residuals(groups, point), strict=True)
    ):
        slacks.append(point.slacks[k] + length * (group.forward(found.z) + residual))
        multipliers.append(
            point.multipliers[k] + length * scalings[k].inverse(found.multipliers[k])
        )
    return Iterate(point.z + length * found.z, slacks, multipliers)


def _primal_residuals(groups: Sequence[_Group], point: Iterate) -> list[Array]:
    return [g.offsets + g.forward(point.z) - s for g, s in zip(groups, point.slacks, strict=True)]


def _gap(point: Iterate) -> Array:
    return jnp.mean(jnp.concatenate(list(map(_inner, point.slacks, point.multipliers)), axis=1))


def _inner(left: Array, right: Array) -> Array:
    products = left * right
    rows = (products[..., k : k + 1, :] for k in range(products.shape[-2]))
    return sum(rows, jnp.zeros((*products.shape[:-2], 1, products.shape[-1]), products.dtype))


def _mirrored(vectors: Array) -> Array:
    return jnp.concatenate([vectors[..., :1, :], -vectors[..., 1:, :]], axis=-2)


def _radius(vectors: Array) -> Array:
    """Returns the hyperbolic length, which is NaN outside the cone."""
    across = root(_inner(vectors[1:], vectors[1:]))
    return jnp.sqrt((vectors[:1] - across) * (vectors[:1] + across))


def _rotated(point: Array, vectors: Array) -> Array:
    if point.shape[-2] == 1:
        return vectors
    head, tail = vectors[..., :1, :], vectors[..., 1:, :]
    height, across = point[..., :1, :], point[..., 1:, :]
    overlap = _inner(across, tail)
    turned = tail + (head + overlap / (1 + height)) * across
    return jnp.concatenate([height * head + overlap, turned], axis=-2)


def _product(left: Array, right: Array) -> Array:
    return jnp.concatenate([_inner(left, right), left[:1] * right[1:] + right[:1] * left[1:]])


def _quotient(product: Array, factor: Array) -> Array:
    head = _inner(_mirrored(factor), product) / _radius(factor) ** 2
    return jnp.concatenate([head, (product[1:] - head * factor[1:]) / factor[:1]])


def _decrease(vectors: Array, steps: Array) -> Array:
    """Returns one over the multiple of each step that reaches the boundary, or less than zero."""
    radius = _radius(vectors)
    seen = _rotated(_mirrored(vectors / radius), steps)
    return divide(root(_inner(seen[1:], seen[1:])) - seen[:1], radius)
