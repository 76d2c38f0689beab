"""Factorises a quasi-definite matrix [[D, A'], [A, -W]] with a dense A and diagonal D and W.

The longer diagonal is eliminated, which leaves Cholesky's factorisation of a Schur complement whose
order is the shorter side of A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.cholesky import shifted_cholesky, solve_factorised

# The complement is formed up to this order, at which it takes 200 MB in float64.
_MAX_ORDER = 5000
# A may have this many entries, at which each copy of it takes 800 MB.
_MAX_ENTRIES = 100_000_000


class Factors(NamedTuple):
    """Of [[E, B'], [B, -F]] with a wide B. For a tall A, B is A' and two signs change."""

    eliminated: Array
    wide: Array
    lower: Array


def is_wide(shape: tuple[int, ...]) -> bool:
    return shape[0] < shape[1]


def fits(shape: tuple[int, ...]) -> bool:
    return min(shape) <= _MAX_ORDER and shape[0] * shape[1] <= _MAX_ENTRIES


def factorise(matrix: Array, diagonal: Array) -> Factors:
    """Takes A, and the diagonal of the whole matrix."""
    shape = matrix.shape
    first, second = jnp.split(jnp.abs(diagonal), [shape[1]])
    wide, long, short = (matrix, first, second) if is_wide(shape) else (matrix.T, second, first)
    return Factors(long, wide, shifted_cholesky(jnp.diag(short) + (wide / long[None]) @ wide.T))


def solve(shape: tuple[int, ...], factors: Factors, right: Array) -> Array:
    eliminated, wide, lower = factors
    first, second = jnp.split(right, [shape[1]])
    long, short = (first, second) if is_wide(shape) else (second, -first)
    short = solve_factorised(lower, wide @ (long / eliminated) - short)
    long = (long - short @ wide) / eliminated
    return jnp.concatenate([long, short]) if is_wide(shape) else jnp.concatenate([short, -long])
