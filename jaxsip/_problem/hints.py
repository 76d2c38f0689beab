"""What is known at trace time of the arrays in the sets and costs, from which patterns follow.

A solve is compiled for its hints. So they hold only what seldom changes from call to call: indices,
the patterns of sparse matrices, and within a JAX transformation the zeros and infinities of
constants.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip._tracing.known import known

# The zeros of a dense matrix count if it has at least this many entries. A smaller one costs little
# as it is.
_LEAST_ENTRIES = 200
# At most this share of its entries may be non-zero.
_MOST_NONZERO = 0.5
# An array of more entries is not searched, since that would add noticeably to every call.
_MOST_ENTRIES = 4_000_000
# A float is one of these, and is stored as its place here.
_KINDS = np.array([np.nan, 0, np.inf, -np.inf])


class Hints:
    """One hint for each leaf of a pytree. It keys a compilation.

    Attributes:
        has_sparse_matrix: Whether any matrix is known to be sparse.
    """

    def __init__(self, tree: Any, *, reads_constants: bool) -> None:
        stored: dict[int, np.ndarray] = {}

        def note_pattern(node: Any) -> bool:
            if (pattern := getattr(node, "_stored_entries", None)) is not None:
                stored[id(pattern[0])] = pattern[1]
            return False

        leaves = jax.tree.leaves(tree, is_leaf=note_pattern)
        self._codes = [_coded(leaf, stored.get(id(leaf)), reads_constants) for leaf in leaves]
        self._key = tuple(own if own is None else (own.shape, own.tobytes()) for own in self._codes)
        self.has_sparse_matrix = any(
            own is not None and own.dtype == np.uint8 and own.ndim > 1 and np.any(own == 1)
            for own in self._codes
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hints) and self._key == other._key

    def values(self) -> list[np.ndarray | None]:
        """Returns each leaf with NaN where it is unknown, or None if it is all unknown."""
        return [
            own if own is None else _KINDS[own] if own.dtype == np.uint8 else own.astype(float)
            for own in self._codes
        ]

    def of_last(self, tree: Any) -> list[np.ndarray | None]:
        """Returns the `values` for the last part of the pytree."""
        return self.values()[len(self._codes) - len(jax.tree.leaves(tree)) :]


def _coded(leaf: Any, stored: np.ndarray | None, reads_constants: bool) -> np.ndarray | None:
    if stored is not None:
        return (~stored).astype(np.uint8)
    exact = not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    if np.size(leaf) > _MOST_ENTRIES or not (exact or reads_constants):
        return None
    if (values := known(leaf)) is None or exact:
        return None if values is None else values.astype(np.int32)
    codes = np.select([values == np.inf, values == -np.inf], [2, 3], 0)
    if values.ndim > 1 and values.size >= _LEAST_ENTRIES and np.mean(values != 0) <= _MOST_NONZERO:
        codes = np.where(values == 0, 1, codes)
    return codes.astype(np.uint8) if codes.any() else None
