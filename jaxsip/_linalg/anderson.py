"""Anderson acceleration of a fixed-point iteration. The sweep takes 3 to 13 times less with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm

# The method keeps this many differences. On intersections of non-polyhedral sets, that took the
# fewest steps for their cost.
_MEMORY = 5
# A change that grows this much, squared, means that the memory describes another face.
_RESTART_GROWTH = 4.0
# In multiples of the latest change; this suffices for a linear rate of 0.99.
_LONGEST_JUMP = 100.0
# The differences become dependent near the end, so their Gram matrix gets a ridge of this power.
_RIDGE_POWER = 0.6


class Anderson(NamedTuple):
    """Recent differences of the map's outputs, and of its changes, which are output - input."""

    outputs: Array
    changes: Array
    gram: Array
    # changes @ change
    overlaps: Array
    remembered: Array
    output: Array
    change: Array
    calls: Array

    @classmethod
    def start(cls, like: Array) -> "Anderson":
        empty, zero = jnp.zeros((_MEMORY, like.size), like.dtype), jnp.zeros_like(like)
        gram = jnp.zeros((_MEMORY, _MEMORY), like.dtype)
        return cls(empty, empty, gram, gram[0], jnp.zeros(_MEMORY, bool), zero, zero, jnp.int32(0))

    def extrapolate(self, given: Array, output: Array) -> tuple["Anderson", Array]:
        """Takes the map's latest input and output, and returns the next input."""
        change, slot = output - given, self.calls % _MEMORY
        difference = change - self.change
        outputs = self.outputs.at[slot].set(output - self.output)
        changes = self.changes.at[slot].set(difference)
        newest = jnp.arange(_MEMORY, dtype=jnp.int32) == slot
        overlaps = changes @ change
        products = jnp.where(newest, dot(difference, difference), overlaps - self.overlaps)
        gram = jnp.where(
            newest[:, None], products[None], jnp.where(newest[None], products[:, None], self.gram)
        )
        # At the first call the old change is zero, so this also discards the first difference.
        sound = dot(change, change) < _RESTART_GROWTH * dot(self.change, self.change)
        remembered = (self.remembered | newest) & sound
        weights = _solve(
            jnp.where(remembered[:, None] & remembered[None], gram, 0),
            jnp.where(remembered, overlaps, 0),
        )
        state = Anderson(
            outputs=outputs,
            changes=changes,
            gram=gram,
            overlaps=overlaps,
            remembered=remembered,
            output=output,
            change=change,
            calls=self.calls + 1,
        )
        jump = weights @ outputs
        # Changes that hardly differ, as on the way to infinity, would call for an endless jump.
        share = jnp.minimum(divide(_LONGEST_JUMP * norm(change), norm(jump)), 1)
        return state, output - share * jump


def _solve(gram: Array, right: Array) -> Array:
    """Gauss-Jordan elimination: a LAPACK call for each instance would cost more."""
    identity = jnp.eye(len(right), dtype=right.dtype)
    system = jnp.concatenate(
        [gram * (1 + epsilon(right) ** _RIDGE_POWER * identity), right[:, None]], axis=1
    )

    def eliminate(index: Array, system: Array) -> Array:
        row = divide(system[index], system[index, index])
        cleared = system - system[:, index, None] * row[None]
        return jnp.where(identity[:, index, None] == 1, row[None], cleared)

    return lax.fori_loop(0, len(right), eliminate, system)[:, -1]
