"""Small numerical helpers that stay finite, in their derivatives too."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_FOLD = 16
_MOST_FOLDS = 8
# Below this length, writing out what is summed costs too little to be worth folding.
_LONG = 1000
# Only the order of magnitude of a norm matters, except to gradient steps on the duals. Dykstra's
# step tolerates an estimate that is 30% low.
_NORM_ITERATIONS = 12


def epsilon(like: Any) -> float:
    """Returns the spacing of floats at one, for an array or a dtype."""
    return float(jnp.finfo(jnp.result_type(like)).eps)


def divide(top: Any, bottom: Array, otherwise: Any = 0.0) -> Array:
    """Returns top / bottom where bottom is positive or NaN, else `otherwise`."""
    absent = bottom <= 0
    return jnp.where(absent, otherwise, top / jnp.where(absent, 1, bottom))


def root(square: Array) -> Array:
    """Returns the square root, with value and derivative zero at and below zero."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def dot(left: Array, right: Array) -> Array:
    """Returns inner products along the last axis."""
    if left.ndim == 1:
        return jnp.einsum("...i,...i->...", left, right)
    # On a CPU a product with a vector is twice as fast as a sum over many short rows.
    return _summed(left * right)


def folded_dot(left: Array, right: Array) -> Array:
    """Returns the inner product of two vectors. It compiles slowly, so it is for inner loops."""
    return jnp.sum(_folded(left * right, _FOLD)) if _folds(left) else dot(left, right)


def folded_max(vector: Array) -> Array:
    return jnp.max(_folded(vector, _FOLD, jnp.maximum) if _folds(vector) else vector)


def long_sum(vectors: Array) -> Array:
    """Sums along the last axis. Folding first spares XLA writing out what is summed."""
    size = vectors.shape[-1]
    return jnp.sum(_folded(vectors, size // _MOST_FOLDS) if size > _LONG else vectors, axis=-1)


def dots(*pairs: tuple[Array, Array]) -> list[Array]:
    """Returns the inner product of each pair of vectors, all of one length, for an inner loop."""
    size = len(pairs[0][0])
    if size <= _MOST_FOLDS * _FOLD:
        return [folded_dot(*pair) for pair in pairs]
    width = 2 * _FOLD * -(-size // (4 * _FOLD * _MOST_FOLDS))
    return [_summed(_folded(left * right, width)) for left, right in pairs]


def _folds(vectors: Array) -> bool:
    """On a CPU, XLA splits a reduction of such a length into three kernels. Folded, it is one."""
    return 2 * _FOLD < vectors.shape[-1] <= _MOST_FOLDS * _FOLD


def _folded(vectors: Array, width: int, join: Callable[..., Array] = jnp.add) -> Array:
    """Joins slices of the last axis, entry by entry."""
    size = vectors.shape[-1]
    slices = [vectors[..., i : i + width] for i in range(0, size - width + 1, width)]
    folded = functools.reduce(join, slices)
    if not size % width:
        return folded
    last = vectors[..., -width:]
    new = lax.broadcasted_iota(jnp.int32, last.shape, last.ndim - 1) >= width - size % width
    return jnp.where(new, join(folded, last), folded)


def _summed(vectors: Array) -> Array:
    return vectors @ jnp.ones(vectors.shape[-1], vectors.dtype)


def norm(vectors: Array) -> Array:
    """Returns Euclidean norms along the last axis, with derivative zero at zero."""
    return root(dot(vectors, vectors))


def folded_norm(vector: Array) -> Array:
    return root(folded_dot(vector, vector))


def largest(values: Iterable[Array], like: Array) -> Array:
    """Returns the largest entry of several arrays, at least zero; NaN counts as infinity."""
    entries = jnp.concatenate([jnp.zeros(1, like.dtype), *map(jnp.ravel, values)])
    # XLA's vectorised maximum may drop a NaN, so count it as infinite.
    return jnp.max(jnp.where(jnp.isnan(entries), jnp.inf, entries))


def probe(size: int, dtype: Any, variant: Any = 0) -> Array:
    """Returns a fixed vector with no pattern that a problem is likely to share."""
    places = jnp.arange(1, size + 1, dtype=dtype) + 0.37 * jnp.asarray(variant, dtype)
    return jnp.sin(places**1.5 * 12.9898)


def operator_norm(linear: Callable[[Array], Array], start: Array) -> Array:
    """Estimates the norm of a linear function from below, by power iterations from `start`."""

    def iterate(_: Any, vector: Array) -> Array:
        image = linear(vector)
        back = adjoint(linear, start)(divide(image, norm(image)))
        return divide(back, norm(back))

    return norm(linear(lax.fori_loop(0, _NORM_ITERATIONS, iterate, start)))


def adjoint(linear: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """Returns the transpose of a linear function of vectors shaped as `like`."""
    pullback = jax.vjp(linear, jnp.zeros_like(like))[1]
    return lambda cotangent: pullback(cotangent)[0]


def take(vector: Any, places: Any) -> Array:
    """Returns vector[places], for places that are known to lie within it."""
    return jnp.asarray(vector).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(vector: Array, places: Any, values: Array) -> Array:
    """Adds values at places that are known to lie within the vector."""
    total = vector.at[places.ravel()]
    return total.add(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


def with_value(changing: Array, value: Array) -> Array:
    """Returns `value`, with the derivatives of `changing`."""
    return lax.stop_gradient(value) + (changing - lax.stop_gradient(changing))
