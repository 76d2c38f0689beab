"""Keeps XLA from merging a function's operations with the reshapes around it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsip._tracing.platforms import by_platform

# Below this many entries, a kernel's launch costs more than its arithmetic on indices.
_LARGE = 1000


def in_own_shapes(linear: Callable[[Any], Any], point: Any) -> Any:
    """Returns linear(point).

    Merged into kernels on flat vectors, the differences of an image divide each index by its width,
    and on a CPU take four times as long. Only a branch keeps them apart, in the transpose too: XLA
    drops a barrier before it merges, but after it could see which branch is taken.
    """
    if not any(a.ndim > 1 and a.size > _LARGE for a in jax.tree.leaves(point)):
        return linear(point)

    def never(point: Any) -> Any:
        # Zeros of this kind vary over the same mesh axes as the other branch's results.
        return jax.tree.map(jnp.zeros_like, linear(point))

    # On other devices XLA sees the constant, and removes the branch.
    always = by_platform(lax.optimization_barrier(jnp.array(True)), True)
    return lax.cond(always, linear, never, point)
