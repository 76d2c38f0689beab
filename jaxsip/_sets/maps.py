"""The user's linear functions, as `Preimage` and the costs take them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._sets.space import Space, is_complex
from jaxsip._tracing.fusion import in_own_shapes
from jaxsip._tracing.staging import Staged, stage


def stage_map(function: Callable[[Any], Any], space: Space) -> Staged:
    """Traces a function of x as one of a flat vector. Its image gets the precision of x."""

    def in_precision(leaf: Array) -> Array:
        return leaf.astype(jnp.result_type(space.dtype, 1j if is_complex(leaf) else 1.0))

    def call(vector: Array) -> Any:
        image = jax.tree.map(jnp.asarray, function(space.unflatten(vector)))
        return jax.tree.map(in_precision, image)

    return stage(call, jax.ShapeDtypeStruct((space.size,), space.dtype))


def image_of(staged: Staged) -> Space:
    return Space.of(staged.program.outputs)


def affine_parts(staged: Staged, space: Space, name: str, remedy: str) -> tuple[Partial, Array]:
    """Returns the linear part of a function and its constant term, both on flat vectors.

    Raises:
        TypeError: If the function is not affine. The message has the `name` and the `remedy`.
    """
    zero = jnp.zeros(space.size, space.dtype)
    try:
        transpose = jax.linear_transpose(lambda x: _flat_image(staged, x), zero)
        jax.eval_shape(transpose, jax.eval_shape(_flat_image, staged, zero))
    except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            f"{name}: the function is not linear in x, or JAX cannot transpose it. For a convex "
            f"function use {remedy}."
        ) from error
    return Partial(functools.partial(_linear_part, space), staged), _flat_image(staged, zero)


def _flat_image(staged: Staged, x: Array) -> Array:
    image = staged(x)
    return Space.of(image).flatten(image)


def _linear_part(space: Space, staged: Staged, x: Array) -> Array:
    def linear(point: Any) -> Any:
        return jax.jvp(staged, (jnp.zeros_like(x),), (space.flatten(point),))[1]

    image = in_own_shapes(linear, space.unflatten(x))
    return Space.of(image).flatten(image)
