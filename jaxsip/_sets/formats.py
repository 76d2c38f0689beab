"""Reads the sparse formats of SciPy and JAX, each as its own `todense` does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip._linalg.sparse import Sparse, from_entries
from jaxsip._tracing.known import known


def is_sparse(value: Any) -> bool:
    return hasattr(value, "todense") and hasattr(value, "shape")


def read_sparse(value: Any) -> Sparse | None:
    """Returns a matrix in its own dtype, or None unless its format and its pattern are known."""
    if not is_sparse(value) or len(value.shape) != 2:
        return None
    # The formats take a while to import, and only a caller with a sparse matrix needs them.
    import scipy.sparse

    if scipy.sparse.issparse(value):
        listed = value.tocoo()
        return from_entries(listed.data, listed.row, listed.col, value.shape)
    places = _places(value)
    if places is None:
        return None
    # A BCOO may store one block of values for all of a batch axis.
    values = jnp.broadcast_to(value.data, places[0].shape).ravel()
    rows, columns = map(_wrapped, map(np.ravel, places), value.shape)
    return from_entries(values, rows, columns, value.shape)


def _places(value: Any) -> tuple[np.ndarray, ...] | None:
    """Returns the rows and the columns of the stored values of one of JAX's formats."""
    from jax.experimental import sparse

    if not isinstance(value, sparse.JAXSparse):
        return None
    indices: Any = [known(array) for array in jax.tree.leaves(value)[1:]]
    if any(array is None for array in indices):
        return None
    indices = [array.astype(np.int64) for array in indices]
    match value:
        case sparse.BCOO():
            return _of_blocks(value, *indices)
        case sparse.COO():
            return tuple(indices)
        case sparse.CSR() | sparse.BCSR():
            return _expanded(*indices), indices[0]
        case sparse.CSC():
            return indices[0], _expanded(*indices)
    return None


def _of_blocks(value: Any, indices: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values of a BCOO lie along its batch axes, an axis of entries, and its dense axes."""
    first, last = value.n_batch, value.n_batch + value.n_sparse
    grid = np.indices((*value.shape[:first], value.nse, *value.shape[last:]), sparse=True)
    listed = (
        column.reshape(column.shape + (1,) * value.n_dense)
        for column in np.moveaxis(indices, -1, 0)
    )
    return np.broadcast_arrays(grid[first], *grid[:first], *listed, *grid[first + 1 :])[1:]


def _expanded(indices: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Returns the line of each entry, from the entry at which each line starts."""
    starts = _wrapped(starts, len(indices))
    return np.searchsorted(np.sort(starts[starts >= 0]), np.arange(len(indices)), side="right") - 1


def _wrapped(indices: np.ndarray, length: int) -> np.ndarray:
    """A negative index counts from the end."""
    return np.where(indices < 0, indices + length, indices)
