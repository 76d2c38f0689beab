"""Bounds and rows, the constraints that a QP takes exactly."""

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.sparse import Matrix
from jaxsip._tracing.records import record, static


@record
class Bounds:
    """lower <= x <= upper."""

    lower: Array
    upper: Array


@record
class Rows:
    """lower <= matrix x <= upper. `lower` is None when no row has one."""

    matrix: Matrix
    lower: Array | None
    upper: Array
    equality: bool = static(False)


def clip(lower: Array | None, upper: Array, values: Array) -> Array:
    """Clips so that, at a tie, the bound takes the whole derivative."""
    values = jnp.where(values >= upper, upper, values)
    return values if lower is None else jnp.where(values <= lower, lower, values)
