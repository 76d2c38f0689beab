"""Work that pays only when a batch shares it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxsip._tracing.products import exact_products

T = TypeVar("T")


def only_if_shared(fn: Callable[..., T], *args: Any) -> T:
    """Returns fn(*args), or zeros without a batch axis if a `jax.vmap` maps over any of them."""

    @custom_vmap
    def call(*args: Any) -> T:
        with exact_products():
            return fn(*args)

    @call.def_vmap
    def skip(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        def one(leaf: Any, flag: bool) -> Any:
            return jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype)

        shapes = jax.eval_shape(call, *jax.tree.map(one, list(args), list(batched)))
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return zeros, jax.tree.map(lambda _: False, zeros)

    return call(*args)
