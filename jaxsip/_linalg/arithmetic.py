"""Small numerical helpers that stay finite, in their derivatives too."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._tracing.kernel import plainly, reduced, total

# Between these lengths XLA splits a reduction into three kernels, unless it has several results.
_SPLIT = (32, 256)
# Only the order of magnitude of a norm matters, except to gradient steps on the duals. Dykstra's
# step tolerates an estimate that is 30% low.
_NORM_ITERATIONS = 12


def epsilon(like: Any) -> float:
    """Returns the spacing of floats at one, for an array or a dtype."""
    return float(jnp.finfo(jnp.result_type(like)).eps)


def vanishes(values: Any) -> Array:
    """Says where values are negative, zero or subnormal, so that they have no finite inverse.

    A CPU flushes subnormal numbers to zero, but a GPU keeps them. A test for zero is therefore no
    guard for a division, or for the derivative of a root.
    """
    return values < jnp.finfo(jnp.result_type(values, float)).tiny


def flushed(values: Array) -> Array:
    """Replaces subnormal numbers by zero on every device."""
    return jnp.where(vanishes(jnp.abs(values)), 0, values)


def divide(top: Any, bottom: Array, otherwise: Any = 0.0) -> Array:
    """Returns top / bottom, or `otherwise` where the bottom `vanishes`."""
    absent = vanishes(bottom)
    return jnp.where(absent, otherwise, top / jnp.where(absent, 1, bottom))


def root(square: Array) -> Array:
    """Returns the square root, with value and derivative zero where the square `vanishes`."""
    zero = vanishes(square)
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def dot(left: Array, right: Array) -> Array:
    """Returns inner products along the last axis."""
    if left.ndim == 1:
        return jnp.einsum("...i,...i->...", left, right)
    # On a CPU a product with a vector is twice as fast as a sum over many short rows.
    return _summed(left * right)


def dots(*pairs: tuple[Array, Array]) -> Sequence[Array]:
    """Returns the inner products of pairs of one length, in one pass and without derivatives."""
    pairs = lax.stop_gradient(pairs)
    if len(pairs[0][0]) > _SPLIT[1]:
        return [dot(*pair) for pair in pairs]
    products = [(lax.add, left * right) for left, right in pairs]
    return reduced(*products) if len(pairs) > 1 else [quickly(*products[0])]


def quickly(join: Any, vector: Array) -> Array:
    """Reduces a vector by `lax.add`, `lax.min` or `lax.max`."""
    return (total if _SPLIT[0] < len(vector) <= _SPLIT[1] else plainly)(join, vector)


def quick_dot(left: Array, right: Array) -> Array:
    return dots((left, right))[0]


def _summed(vectors: Array) -> Array:
    return vectors @ jnp.ones(vectors.shape[-1], vectors.dtype)


def norm(vectors: Array) -> Array:
    """Returns Euclidean norms along the last axis, with derivative zero at zero."""
    return root(dot(vectors, vectors))


def quick_norm(vector: Array) -> Array:
    return jnp.sqrt(quick_dot(vector, vector))


def largest(values: Iterable[Array], like: Array) -> Array:
    """Returns the largest entry of several arrays, at least zero; NaN counts as infinity.

    It has no derivative.
    """
    found = jnp.zeros((), like.dtype)
    for array in map(lax.stop_gradient, values):
        if array.size:
            found = jnp.maximum(found, quickly(lax.max, _nan_as_inf(array).ravel()))
    return found


def _nan_as_inf(errors: Array) -> Array:
    """XLA's vectorised maximum may drop a NaN."""
    return jnp.where(jnp.isnan(errors), jnp.inf, errors)


def probe(size: int, dtype: Any, variant: Any = 0) -> Array:
    """Returns a fixed vector with no pattern that a problem is likely to share."""
    places = jnp.arange(1, size + 1, dtype=dtype) + 0.37 * jnp.asarray(variant, dtype)
    # XLA's GPU compiler fails to find tiles for a matrix product into which it has fused all this.
    return lax.optimization_barrier(jnp.sin(places**1.5 * 12.9898))


def for_all_probes(holds: Callable[[Callable[[int], Array]], Array], dtype: Any) -> Array:
    """Says where something `holds` of any vector. It is given a maker of probes, by their size."""

    def tried(variant: Array) -> Array:
        return holds(lambda size: probe(size, dtype, variant))

    # Among millions of entries, one probe would cancel somewhere by chance.
    return jnp.all(lax.map(tried, jnp.arange(2)), axis=0)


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
    entries = vector.at[places.ravel()]
    return entries.add(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


def with_value(changing: Array, value: Array) -> Array:
    """Returns `value`, with the derivatives of `changing`."""
    return lax.stop_gradient(value) + (changing - lax.stop_gradient(changing))
