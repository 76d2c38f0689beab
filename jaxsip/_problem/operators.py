"""Writes out a linear function of x as a matrix, as sparse as is known at trace time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._linalg import jacobian
from jaxsip._linalg.sparse import Matrix, Sparse
from jaxsip._sets.reading import check_dense
from jaxsip._tracing import sparsity

# A matrix with more than this share of non-zeros is formed in full, which takes no more products.
_MOST_NONZERO = 0.5


def pattern_of(
    linear: Callable[[Array, Any], Array], like: Any, data: Any, hints: Sequence[Any]
) -> Sparse | None:
    """Returns where the matrix of linear(., data) may be non-zero, or None if it is mostly full.

    `like` has the shape and the dtype of x, and `hints` are as for `sparsity.follow`.
    """
    try:
        found = sparsity.follow(linear, jax.ShapeDtypeStruct(like.shape, like.dtype), data, hints)
    except sparsity.TooDense:
        return None
    rows, columns = np.zeros((2, 0), int) if found.reads is None else found.reads.nonzero()
    if len(rows) > max(_MOST_NONZERO * found.size * like.size, like.size):
        return None
    order = np.lexsort((columns, rows))
    return Sparse.of(None, rows[order], columns[order], (found.size, like.size))


def matrix_of(
    linear: Callable[[Array], Array], pattern: Sparse | None, like: Any, name: str
) -> Matrix:
    if pattern is not None:
        return jacobian.of_linear(linear, pattern, like.dtype)
    remedy = "It is kept sparse only where its zeros follow from the function's operations."
    check_dense(jax.eval_shape(linear, like).size, like.size, name, remedy)
    return jax.vmap(linear, out_axes=1)(jnp.eye(like.size, dtype=like.dtype))


def hessian_of(
    product: Callable[[Array], Array], pattern: Sparse | None, like: Any, name: str
) -> Matrix:
    """As `matrix_of`, but a diagonal matrix is returned as a vector."""
    if pattern is not None and np.array_equal(pattern.rows.array, pattern.columns.array):
        return product(jnp.ones(like.size, like.dtype))
    return matrix_of(product, pattern, like, name)
