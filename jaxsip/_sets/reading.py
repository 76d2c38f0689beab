"""Reads the user's arrays and pytrees."""

import math
from collections.abc import Iterable
from numbers import Number, Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip._linalg.sparse import Sparse, mapped
from jaxsip._sets.formats import is_sparse, read_sparse
from jaxsip._tracing.instances import has_tracer

# No dense matrix of more entries is formed: 2 GB in float64.
MAX_DENSE_ENTRIES = 250_000_000
# A sparse matrix is made dense if it has at most this many columns, since the active-set method is
# then faster than a sparse factorisation.
_DENSE_COLUMNS = 400
# It must also have at most this many entries in all, since each step of that method reads them.
_DENSE_ENTRIES = 400_000
# A larger one is made dense if this share of its entries are stored, since its factor would then
# fill in.
_CROWDED_SHARE = 0.03
# That needs at most this many columns, which is the most that the active-set method takes.
_CROWDED_COLUMNS = 2000
# It also needs at most this many entries in all, which take 800 MB in float64.
_CROWDED_ENTRIES = 100_000_000
# With fewer stored entries than this, a sparse factorisation is quick at any share.
_FEW_ENTRIES = 10_000
BATCH_HINT = "To solve a batch, map over it with jax.vmap or jaxsip.batch."


def check_dense(rows: int, columns: int, name: str, remedy: str) -> None:
    """Refuses a matrix too large to form."""
    if rows * columns > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{name} needs a dense {rows} x {columns} matrix, past the limit of "
            f"{MAX_DENSE_ENTRIES:,} entries. {remedy}"
        )


def check_matrix(value: Any, name: str, *, square: bool = False) -> None:
    """Refuses a dense matrix that is too large, before it is converted or copied to a device."""
    shape = list(getattr(value, "shape", ()))[-2:]
    if len(shape) == 2 and not is_sparse(value) and not (square and shape[0] != shape[1]):
        check_dense(shape[0], shape[1], name, "Give a sparse matrix, or a smaller problem.")


def as_array(value: Any, name: str, *, real: bool = True) -> Any:
    """Reads one real array. NumPy input stays NumPy, so that no digit is lost before its use."""
    if is_sparse(value):
        remedy = (
            "A matrix of SciPy or JAX stays sparse only as the rows of a set or as a diagonal "
            "metric, with indices that are known at trace time. Keep them out of the arguments "
            "of jit, or use Preimage(lambda x: A @ x, Box(lower, upper))."
        )
        check_dense(math.prod(value.shape[:-1]), value.shape[-1], name, remedy)
        value = value.todense()
    value = from_table(value)
    if not isinstance(value, jax.Array):
        if any(map(np.ma.is_masked, jax.tree.leaves(value))):
            raise ValueError(
                f"{name} has masked entries, which would be read as the numbers beneath the mask. "
                "Say what they stand for with .filled(value), or leave them out."
            )
        try:
            value = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from error
        if value.dtype == object and all(isinstance(item, Real | np.bool_) for item in value.flat):
            value = value.astype(float)
    if real:
        require_real(value, name)
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} must be an array of real numbers, but has dtype {value.dtype}.")
    if isinstance(value, np.ndarray) and not jnp.issubdtype(value.dtype, jnp.inexact):
        # Without 64-bit types JAX would wrap large integers around.
        return value.astype(float)
    return value


def require_real(array: Any, name: str) -> None:
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex where only real numbers have a meaning.")


def as_matrix(value: Any, name: str, *, real: bool = True) -> Any:
    """Reads rows. A large sparse matrix stays sparse, if its pattern is known."""
    if isinstance(value, Sparse):
        return value
    large = is_sparse(value) and len(value.shape) == 2 and not better_dense(*value.shape)
    if not large or (matrix := read_sparse(value)) is None or _is_crowded(matrix):
        check_matrix(value, name)
        return as_array(value, name, real=real)
    return mapped(lambda values: as_array(values, name, real=real), matrix)


def stored_entries(given: Any, matrix: Any) -> tuple[Any, np.ndarray] | None:
    """Returns a matrix that `as_matrix` has made dense, with the places that its format stored."""
    if isinstance(matrix, Sparse) or (listed := read_sparse(given)) is None:
        return None
    stored = np.zeros(listed.shape, bool)
    stored[listed.rows.array, listed.columns.array] = True
    return matrix, stored


def _is_crowded(matrix: Sparse) -> bool:
    """Says whether a matrix has so many entries that the dense methods do less work on it.

    With a share d of the entries, factorising m rows of n takes m (d n)^2 indexed updates at each
    step of the interior-point method. The active-set method takes about m n^2 plain ones in all.
    """
    places = math.prod(matrix.shape)
    fits = matrix.shape[1] <= _CROWDED_COLUMNS and places <= _CROWDED_ENTRIES
    return fits and matrix.values.size >= max(_CROWDED_SHARE * places, _FEW_ENTRIES)


def better_dense(rows: int, columns: int) -> bool:
    return (columns <= _DENSE_COLUMNS and rows * columns <= _DENSE_ENTRIES) or not rows * columns


def from_table(value: Any) -> Any:
    """Reads a data frame or a column of numbers, whatever their kinds. A missing one is NaN.

    All that a user gives passes through here, so this is also where PyTorch's graph is refused.
    """
    if any(getattr(leaf, "requires_grad", False) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            "jaxsip was given a PyTorch tensor that requires a gradient. Write the solve as a "
            "function of JAX arrays, and call that through jaxsip.torch.wrap."
        )
    if not hasattr(value, "to_numpy"):
        return value
    array, kinds = np.asarray(value), getattr(value, "dtypes", getattr(value, "dtype", ()))
    kinds = kinds if isinstance(kinds, Iterable) else [kinds]
    if array.dtype == object and all(getattr(kind, "kind", "O") in "biuf" for kind in kinds):
        return value.to_numpy(dtype=float, na_value=np.nan)
    return array


def data_precision(*values: Any) -> float:
    """Returns the relative rounding of the coarsest floating-point array among some pytrees."""
    kinds = {jnp.result_type(leaf) for leaf in jax.tree.leaves(values)}
    floats = (kind for kind in kinds if jnp.issubdtype(kind, jnp.inexact))
    return max((float(jnp.finfo(kind).eps) for kind in floats), default=0.0)


def as_tree(value: Any, name: str, *, real: bool = True) -> Any:
    """Reads a pytree of real arrays. A list or tuple of plain numbers is one array."""
    if value is None:
        raise TypeError(f"{name} must be an array or a pytree of arrays, not None.")
    return jax.tree.map(
        lambda leaf: as_array(leaf, name, real=real),
        value,
        is_leaf=lambda v: is_numbers(v) or is_sparse(v),
    )


def as_point(value: Any, name: str) -> Any:
    """Reads a point: a pytree of arrays in single or double precision."""

    def leaf(array: Any) -> Any:
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(float)
        if array.dtype.itemsize < 4:
            raise TypeError(
                f"{name} has dtype {array.dtype}, too coarse to tell whether a point is in a set. "
                "Convert it with .astype('float32')."
            )
        return array

    point = jax.tree.map(leaf, as_tree(value, name, real=False))
    if not sum(array.size for array in jax.tree.leaves(point)):
        raise ValueError(f"{name} has no entries. {BATCH_HINT}")
    return point


def is_numbers(value: Any) -> bool:
    """Says whether this is a list or tuple, perhaps nested, of plain numbers."""
    if type(value) not in (list, tuple) or not value:
        return False
    return all(isinstance(item, Number) or is_numbers(item) for item in value)
