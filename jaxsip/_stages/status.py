"""The statuses of a solve that has not ended, and helpers for all statuses."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._solution import Status

# The instance is taking steps. The public statuses are not negative.
RUNNING = -1
# The instance has a point that may be the answer, and waits for the judge.
OFFERED = -2


def first_of(*cases: tuple[Any, Any]) -> Array:
    """Takes pairs of a condition and a status. Returns the first that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value), status)
    return status


def is_stuck(status: Any) -> Array:
    """Says whether a stage has failed in a way that another stage might not."""
    return (status == Status.STALLED.value) | (status == Status.DIVERGED.value)
