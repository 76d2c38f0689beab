"""Compiles a JAX function of one chunk for a whole batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def compile_chunked(
    solve: Callable[..., Any], chunk: int, own: Any, *parameters: Any
) -> Callable[[], Any]:
    """Returns a call that runs `solve(chunk_of_own, *parameters)` over `own`, compiled already.

    Parameters are traced, so that trying other values of them costs no compilation.
    """
    own, parameters = jax.device_put((own, parameters))
    compiled = _mapped.lower(solve, chunk, own, parameters).compile()
    return lambda: compiled(own, parameters)


def leading(tree: Any, count: int, precision: str) -> Any:
    return jax.tree.map(lambda array: array[:count].astype(precision), tree)


def each(solve: Callable[..., Any], own: Any, *parameters: Any) -> Any:
    """Maps over a chunk. A chunk of one is spared the masking in a batched loop."""
    if len(jax.tree.leaves(own)[0]) > 1:
        return jax.vmap(lambda one: solve(one, *parameters))(own)
    result = solve(jax.tree.map(lambda array: array[0], own), *parameters)
    return jax.tree.map(lambda array: array[None], result)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mapped(solve: Callable[..., Any], chunk: int, own: Any, parameters: Any) -> Any:
    count = len(jax.tree.leaves(own)[0])

    def split(array: jax.Array) -> jax.Array:
        padded = jnp.concatenate([array, array[: -count % chunk]])
        return padded.reshape(len(padded) // chunk, chunk, *array.shape[1:])

    results = lax.map(lambda part: solve(part, *parameters), jax.tree.map(split, own))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], results)
