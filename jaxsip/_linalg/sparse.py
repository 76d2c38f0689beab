"""Sparse matrices whose pattern is known at trace time, and operations on either kind of matrix."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._linalg.arithmetic import added, norm, root, take
from jaxsip._tracing.records import record, static

# A product takes this many times as long for an entry of a sparse matrix as for one of a dense one.
DENSE_PRODUCT_SPEED = 30
# So few groups are summed without a scatter, which no single CPU kernel may hold.
_FEW_GROUPS = 8


@jax.tree_util.register_static
class Indices:
    """An array of integers that stays known at trace time, and keys a compilation."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, np.int32)
        self._hash = hash(self.array.tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Indices) and np.array_equal(self.array, other.array)
        )

    def __reduce__(self) -> Any:
        # The hash of bytes differs between processes.
        return Indices, (self.array,)

    def __repr__(self) -> str:
        return f"Indices({self.array.size} entries)"


def places_of(table: Any) -> Any:
    """Returns the array in `Indices`, or a traced one as it is."""
    return table.array if isinstance(table, Indices) else table


def as_places(array: Any) -> Any:
    return Indices(array) if isinstance(array, np.ndarray) else array


@record
class Sparse:
    """The matrix with `values` at (`rows`, `columns`). No place is listed twice."""

    values: Any
    rows: Indices = static()
    columns: Indices = static()
    shape: tuple[int, int] = static()

    ndim = 2
    # Makes NumPy leave `array @ sparse` to us.
    __array_ufunc__ = None

    @classmethod
    def of(cls, values: Any, rows: Any, columns: Any, shape: Sequence[int]) -> "Sparse":
        return cls(values, Indices(rows), Indices(columns), (int(shape[0]), int(shape[1])))

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(
            values=self.values, rows=self.columns, columns=self.rows, shape=self.shape[::-1]
        )

    def plus(self, other: "Sparse") -> "Sparse":
        rows = np.append(self.rows.array, other.rows.array)
        columns = np.append(self.columns.array, other.columns.array)
        return from_entries(jnp.append(self.values, other.values), rows, columns, self.shape)

    def only(self, kept: np.ndarray) -> "Sparse":
        """Returns the matrix of the entries that are flagged."""
        rows, columns = self.rows.array[kept], self.columns.array[kept]
        return Sparse.of(take(self.values, np.flatnonzero(kept)), rows, columns, self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __abs__(self) -> "Sparse":
        return mapped(jnp.abs, self)

    def __matmul__(self, vector: Array) -> Array:
        return _summed(self.values * take(vector, self.columns.array), self.rows, self.shape[0])

    def __rmatmul__(self, weights: Array) -> Array:
        if weights.ndim > 1:
            return jax.vmap(self.__rmatmul__)(weights)
        return _summed(self.values * take(weights, self.rows.array), self.columns, self.shape[1])


Matrix = Any


def from_entries(values: Any, rows: np.ndarray, columns: np.ndarray, shape: Any) -> Sparse:
    """Sums the entries that share a place, in their own dtype, and drops those out of range."""
    kept = np.flatnonzero((rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1]))
    codes = rows[kept].astype(np.int64) * shape[1] + columns[kept]
    if len(kept) == len(rows) and np.all(np.diff(codes) > 0):
        return Sparse.of(values, rows, columns, shape)
    places, slots = np.unique(codes, return_inverse=True)
    if isinstance(values, np.ndarray):
        summed: Any = np.zeros(len(places), values.dtype)
        np.add.at(summed, slots, values[kept])
    else:
        summed = jnp.zeros(len(places), values.dtype).at[slots].add(values[kept])
    return Sparse.of(summed, *np.divmod(places, shape[1]), shape)


def _summed(values: Array, places: Indices, count: int) -> Array:
    return added(jnp.zeros(count, values.dtype), places.array, values)


def has_sparse(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Sparse))
    return any(isinstance(leaf, Sparse) for leaf in leaves)


def times(matrix: Matrix, vector: Array) -> Array:
    return matrix @ vector


def mapped(fn: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """Applies to each entry a function that maps zero to zero."""
    return jax.tree.map(fn, matrix)


def finite_entries(matrix: Matrix) -> Matrix:
    """Puts zeros in place of NaN and infinity, which would reach a shared gradient."""
    return mapped(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), matrix)


def rows_times(factors: Array, matrix: Matrix) -> Matrix:
    if not isinstance(matrix, Sparse):
        return factors[:, None] * matrix
    return dataclasses.replace(matrix, values=take(factors, matrix.rows.array) * matrix.values)


def columns_times(matrix: Matrix, factors: Array) -> Matrix:
    if not isinstance(matrix, Sparse):
        return matrix * factors[None]
    return dataclasses.replace(matrix, values=take(factors, matrix.columns.array) * matrix.values)


def row_norms(matrix: Matrix) -> Array:
    if not isinstance(matrix, Sparse):
        return norm(matrix)
    return root(_summed(matrix.values**2, matrix.rows, len(matrix)))


def row_sizes(matrix: Matrix) -> Array:
    """Returns the sum of the magnitudes in each row, capped so that its inverse is a float."""
    sums = abs(matrix) @ jnp.ones(matrix.shape[1], matrix.dtype)
    return jnp.minimum(sums, jnp.finfo(matrix.dtype).max / 8)


def column_sums(matrix: Matrix) -> Array:
    if not isinstance(matrix, Sparse):
        return jnp.sum(matrix, axis=0)
    return _summed(matrix.values, matrix.columns, matrix.shape[1])


def grouped(matrix: Matrix, groups: np.ndarray, count: int) -> Array:
    """Returns `count` dense rows, each the sum of the rows in its group."""
    total = jnp.zeros((count, matrix.shape[1]), matrix.dtype)
    if count <= _FEW_GROUPS and not isinstance(matrix, Sparse):
        sums = (jnp.sum(matrix[groups == k], 0) if k in groups else total[k] for k in range(count))
        return jnp.stack(list(sums))
    if not isinstance(matrix, Sparse):
        return total.at[groups].add(matrix)
    return total.at[groups[matrix.rows.array], matrix.columns.array].add(matrix.values)


def dense(matrix: Matrix) -> Array:
    return (
        grouped(matrix, np.arange(len(matrix)), len(matrix))
        if isinstance(matrix, Sparse)
        else matrix
    )


def sparse(matrix: Matrix) -> Sparse:
    """Lists every entry of a dense matrix."""
    if isinstance(matrix, Sparse):
        return matrix
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return Sparse.of(matrix.ravel(), rows, columns, matrix.shape)


def stacked(matrices: Sequence[Matrix]) -> Matrix:
    """Puts matrices one above another. The result is sparse if any of them is."""
    if len(matrices) == 1:
        return matrices[0]
    if not any(isinstance(matrix, Sparse) for matrix in matrices):
        return jnp.concatenate(matrices)
    parts = [sparse(matrix) for matrix in matrices]
    firsts = np.cumsum([0, *map(len, parts)])
    return Sparse.of(
        jnp.concatenate([part.values for part in parts]),
        np.concatenate(
            [part.rows.array + first for part, first in zip(parts, firsts, strict=False)]
        ),
        np.concatenate([part.columns.array for part in parts]),
        (firsts[-1], parts[0].shape[1]),
    )


def zero_row(size: int, dtype: Any) -> Sparse:
    """Stands in where a factorisation needs some row, and a problem has none."""
    return Sparse.of(jnp.zeros(1, dtype), [0], [0], (1, size))


def identity(size: int, dtype: Any) -> Sparse:
    return Sparse.of(jnp.ones(size, dtype), np.arange(size), np.arange(size), (size, size))


def mixed_rows(weights: Array, blocks: np.ndarray, matrix: Sparse) -> Sparse:
    """Returns the rows weights[b] @ matrix[blocks[b]], for each block b in turn."""
    width, slots = blocks.shape[1], np.full(len(matrix), -1)
    slots[blocks.ravel()] = np.arange(blocks.size)
    used = np.flatnonzero(slots[matrix.rows.array] >= 0)
    block, place = np.divmod(slots[matrix.rows.array[used]], width)
    rows = (width * block[:, None] + np.arange(width)[None]).ravel()
    values = take(weights.ravel(), rows * width + place.repeat(width))
    values *= take(matrix.values, used.repeat(width))
    columns = matrix.columns.array[used].repeat(width)
    return from_entries(values, rows, columns, (blocks.size, matrix.shape[1]))
