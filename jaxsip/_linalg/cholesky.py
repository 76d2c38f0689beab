"""Cholesky's factorisation, for matrices that rounding may leave barely definite."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._tracing.instances import one_at_a_time

# The diagonal grows by this many of its roundings.
_SHIFT_ROUNDINGS = 10


@one_at_a_time
def shifted_cholesky(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    shifted = matrix * (1 + _SHIFT_ROUNDINGS * epsilon(matrix) * identity)
    return jnp.linalg.cholesky(shifted, symmetrize_input=False)


@one_at_a_time
def solve_factorised(factor: Array, right: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), right)
