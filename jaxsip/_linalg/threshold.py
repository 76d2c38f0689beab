"""The level above which some values sum to a total, as projections onto a simplex need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide
from jaxsip._tracing.loops import in_blocks

# From a good guess the level is found and confirmed within this many passes.
_PASSES = 4


class _Pass(NamedTuple):
    level: Array
    least: Array
    running: Array


def level(
    values: Array, total: Array, guess: Array, ends: tuple[Array, Array], share: float
) -> Array:
    """Solves sum(max(values - level, 0)) = total between two `ends`, to this `share` of the level.

    This is Newton's method, whose passes each drop the values below the last level (Michelot's
    method). A few cost less than one sort, and from a good guess one will do.
    """

    def improve(state: _Pass) -> _Pass:
        last, least, running = state
        kept = values >= last
        surplus = jnp.sum(jnp.where(kept, values, 0)) - total
        found = jnp.minimum(divide(surplus, jnp.sum(kept, dtype=values.dtype), least), ends[1])
        # Only the guess can be too high. From then on the levels rise, so the loop ends.
        found = jnp.where(running, jnp.fmax(found, least), last)
        return _Pass(found, found, jnp.abs(found - last) > share * jnp.abs(found))

    first = _Pass(guess, ends[0], jnp.array(True))
    return in_blocks(lambda state: state.running, improve, first, _PASSES, _PASSES).level
