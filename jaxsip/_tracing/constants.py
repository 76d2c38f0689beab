"""Keeps XLA from computing on large constants while it compiles, which it does very slowly."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

T = TypeVar("T")

# XLA evaluates operations on constants while it compiles, slowly. From this many entries, that
# takes longer than it could ever save.
LARGE = 1000


def unfolded(tree: T) -> T:
    """Hides the values of the large leaves. Each is hidden alone, so that a batch can share it."""

    def hidden(leaf: Any) -> Any:
        return lax.optimization_barrier(leaf) if np.size(leaf) >= LARGE else leaf

    return jax.tree.map(hidden, tree)
