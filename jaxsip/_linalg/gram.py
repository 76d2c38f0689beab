"""The Gram matrix of rows under weights that differ between instances."""

from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsip._tracing.products import exact_products


@custom_vmap
def weighted_gram(rows: Array, weights: Array) -> Array:
    """Returns rows diag(weights) rows'."""
    return _plain(rows, weights)


def _plain(rows: Array, weights: Array) -> Array:
    with exact_products():
        return (rows * weights[None]) @ rows.T


@weighted_gram.def_vmap
def _over_batch(size: int, batched: list[bool], rows: Array, weights: Array) -> tuple[Array, Any]:
    if batched[0]:
        return jax.vmap(_plain, (0, 0 if batched[1] else None))(rows, weights), True
    # With shared rows, the whole batch is one product with those of their pairs.
    pairs = (rows.T[:, :, None] * rows.T[:, None]).reshape(rows.shape[1], -1)
    with exact_products():
        return (weights @ pairs).reshape(size, len(rows), len(rows)), True
