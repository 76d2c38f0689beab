"""The root of a scalar function, with its derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

# Newton's step is taken only if it is this small, relatively. Otherwise the root is out of range.
_TRUSTED_STEP = 1e-3


def bisected(above: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Returns the point where `above` turns true, in an interval no longer than about 200."""

    # One end and the width are carried, because XLA would evaluate `above` again for a second end.
    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, share = carry
        middle = start + share * (high - low)
        return jnp.where(above(middle), start, middle), share / 2

    # Half the digits will do, since `polished` finds the rest.
    count, half = jnp.finfo(low.dtype).nmant // 2 + 14, jnp.asarray(0.5, low.dtype)
    start, share = lax.fori_loop(0, count, halve, (low, half))
    return start + share * (high - low)


def polished(function: Callable[[Array], Array], root: Array) -> Array:
    """Takes two Newton steps from a constant, which gives three orders of derivatives."""
    root = lax.stop_gradient(root)
    for _ in range(2):
        value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
        near = jnp.abs(value) < _TRUSTED_STEP * (1 + jnp.abs(root)) * jnp.abs(slope)
        root -= jnp.where(near, value, 0) / jnp.where(near, slope, 1)
    return root
