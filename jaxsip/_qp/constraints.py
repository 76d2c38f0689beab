"""Bounds and rows, the constraints that a QP takes exactly.

They are soft if their multipliers have `caps`, which are the penalties. A hard one has infinity.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.sparse import Matrix
from jaxsip._tracing.records import record, static


@record
class Bounds:
    """lower <= x <= upper."""

    lower: Array
    upper: Array
    caps: Array | None = None


@record
class Rows:
    """lower <= matrix x <= upper. `lower` is None when no row has one."""

    matrix: Matrix
    lower: Array | None
    upper: Array
    equality: bool = static(False)
    caps: Array | None = None


def clip(lower: Array | None, upper: Array, values: Array) -> Array:
    """Clips so that, at a tie, the bound takes the whole derivative."""
    values = jnp.where(values >= upper, upper, values)
    return values if lower is None else jnp.where(values <= lower, lower, values)
