"""Cholesky's factorisation of dense matrices."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._tracing.instances import one_at_a_time
from jaxsip._tracing.products import exact_products

# Rounding may leave a Hessian barely definite, so its diagonal grows by this many roundings.
_SHIFT_ROUNDINGS = 10


@one_at_a_time
def shifted_cholesky(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    shifted = matrix * (1 + _SHIFT_ROUNDINGS * epsilon(matrix) * identity)
    return jnp.linalg.cholesky(shifted, symmetrize_input=False)


@one_at_a_time
def solve_factorised(factor: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)


@jax.custom_jvp
def factor_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """Returns L and its inverse, for a symmetric matrix L L', or NaN if that is not definite."""
    return _factor_and_inverse(matrix)


@one_at_a_time
def _factor_and_inverse(matrix: Array) -> tuple[Array, Array]:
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
