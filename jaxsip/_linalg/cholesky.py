"""Cholesky's factorisation of dense matrices."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.basis import in_whole_blocks, weighted_sum
from jaxsip._tracing.instances import one_at_a_time
from jaxsip._tracing.kernel import get, in_one_kernel, put, repeated
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.rules import LastingJvp

# Rounding may leave a Hessian barely definite, so its diagonal grows by this many roundings.
_SHIFT_ROUNDINGS = 10
# Up to this size a loop of our own inverts the factor. LAPACK would wake its threads for each
# instance, which makes `humanoid` ten times slower. On a GPU, a call to cuSOLVER would keep the
# loops around it out of a CUDA graph.
_LOOPED_SIZE = 300


@one_at_a_time
def shifted_cholesky(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    shifted = matrix * (1 + _SHIFT_ROUNDINGS * epsilon(matrix) * identity)
    return jnp.linalg.cholesky(shifted, symmetrize_input=False)


@one_at_a_time
def solve_factorised(factor: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)


@LastingJvp
def factor_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """Returns L and its inverse, for a symmetric matrix L L', or NaN if that is not definite."""
    if len(matrix) > _LOOPED_SIZE:
        return _by_library(matrix)
    both = _looped((), matrix)
    return jnp.triu(both, 1).T + jnp.diag(1 / jnp.diagonal(both)), jnp.tril(both)


@in_one_kernel
def _looped(scratch: Any, matrix: Array) -> tuple[Any, Array]:
    """Returns the inverse, with L' above its diagonal. Each row is made from the earlier ones."""
    places = lax.iota(np.int32, len(matrix))

    def add_row(k: Array, rows: Array) -> Array:
        def share(j: Array) -> Array:
            weight = lax.dynamic_slice(rows, (j, k), (1, 1), allow_negative_indices=False)[0, 0]
            return jnp.where((places <= j) | (places >= k), weight * get(rows, j), 0)

        row = jnp.where(places >= k, get(matrix, k), 0)
        row = weighted_sum(jnp.full(len(rows), -1, row.dtype), share, k, row)
        return put(rows, k, jnp.where(places == k, 1, row) * lax.rsqrt(get(row, k)))

    rows = jnp.zeros((in_whole_blocks(len(matrix)), len(matrix)), matrix.dtype)
    return scratch, repeated(len(matrix), add_row, rows)[: len(matrix)]


@one_at_a_time
def _by_library(matrix: Array) -> tuple[Array, Array]:
    factor, identity = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@factor_and_inverse.defjvp
def _factor_jvp(primals: Any, tangents: Any) -> Any:
    # inv(L) dL is lower triangular, and it and its transpose sum to inv(L) dM inv(L)'.
    with exact_products():
        factor, inverse = factor_and_inverse(*primals)
        both = inverse @ tangents[0] @ inverse.T
        relative = jnp.tril(both) - jnp.diag(jnp.diagonal(both)) / 2
        return (factor, inverse), (factor @ relative, -relative @ inverse)
