"""Notices when a stage has stopped making progress."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Patience(NamedTuple):
    """The error at the last time it halved, and how long ago that was."""

    best: Array
    waited: Array

    @classmethod
    def start(cls, like: Array) -> "Patience":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.int32(0))

    def after(self, error: Array, elapsed: Any = 1) -> "Patience":
        """Takes note of a new error, after so many more steps."""
        halved = error < self.best / 2
        waited = self.waited + jnp.asarray(elapsed, jnp.int32)
        return Patience(jnp.where(halved, error, self.best), jnp.where(halved, 0, waited))
