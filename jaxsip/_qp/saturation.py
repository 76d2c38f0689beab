"""The pull of soft rows whose multipliers have reached their caps, in the active-set method.

A penalty of 1e6 leaves float32 no digits for x0. But the active constraints usually take up all of
such a pull, so what they leave of it is worked out apart, and dropped if it is only rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import epsilon, norm

# A multiplier this many times the size of the problem would swamp the others' digits.
_HEAVY = 30
_ROUNDINGS = 4


class Pull(NamedTuple):
    """The active normals with these `weights`, and the `rest`, to within `noise`."""

    weights: Array
    rest: Array
    noise: Array


def split_pull(
    held: Array, rows: Array, size: Array, decompose: Callable[[Array], tuple[Array, Array]]
) -> Pull:
    heavy = jnp.where(jnp.abs(held) > _HEAVY * size, held, 0)
    weights, rest = decompose(heavy @ rows)
    noise = epsilon(held) * norm(jnp.abs(heavy) @ jnp.abs(rows))
    vanishes = norm(rest) <= _ROUNDINGS * (noise + epsilon(held) * norm(weights))
    rest = jnp.where(vanishes, 0, rest) + (held - heavy) @ rows
    return Pull(weights, rest, jnp.where(vanishes, 0, noise))
