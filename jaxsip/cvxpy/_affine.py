"""Vectors and sparse matrices whose entries are affine functions of a problem's parameters.

Such a vector is a SciPy matrix with a row for each entry. It has a column for each entry of the
parameters, and a last one for the constant term.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxsip._linalg.arithmetic import added, take

Affine: TypeAlias = scipy.sparse.csr_array


class AffineMatrix(NamedTuple):
    """The matrix with these `values` at (`rows`, `columns`)."""

    rows: np.ndarray
    columns: np.ndarray
    values: Affine
    shape: tuple[int, int]

    @classmethod
    def of_tensor(cls, tensor: Any, shape: tuple[int, int]) -> "AffineMatrix":
        """Reads CVXPY's form, which has a row for every place in the matrix, column by column."""
        listed = scipy.sparse.coo_array(tensor)
        stored = listed.data != 0
        places, slots = np.unique(listed.row[stored].astype(np.int64), return_inverse=True)
        values = Affine(
            (listed.data[stored], (slots, listed.col[stored])), (len(places), listed.shape[1])
        )
        columns, rows = np.divmod(places, max(shape[0], 1))
        return cls(rows, columns, values, shape)

    def column(self, index: int) -> Affine:
        own = np.flatnonzero(self.columns == index)
        return selection(self.rows[own], own, (self.shape[0], len(self.rows))) @ self.values

    def with_columns(self, kept: np.ndarray) -> "AffineMatrix":
        places = np.full(self.shape[1], -1)
        places[kept] = np.arange(len(kept))
        own = np.flatnonzero(places[self.columns] >= 0)
        shape = self.shape[0], len(kept)
        return AffineMatrix(self.rows[own], places[self.columns[own]], self.values[own], shape)

    def with_rows(self, rows: np.ndarray, factors: Any = 1.0) -> "AffineMatrix":
        """Returns these rows, each times its factor. A row may be taken twice."""
        order = np.lexsort((self.columns, self.rows))
        by_row = selection(self.rows[order], np.arange(len(order)), (self.shape[0], len(order)))
        found = by_row[rows].tocoo()
        own, shape = order[found.col], (len(rows), self.shape[1])
        values = scaled(np.broadcast_to(factors, len(rows))[found.row], self.values[own])
        return AffineMatrix(found.row, self.columns[own], values, shape)


def selection(rows: Any, columns: Any, shape: tuple[int, int], factors: Any = 1.0) -> Affine:
    return Affine((np.broadcast_to(factors, len(rows)), (rows, columns)), shape)


def scaled(factors: np.ndarray, vector: Affine) -> Affine:
    places = np.arange(len(factors))
    return selection(places, places, (len(places),) * 2, factors) @ vector


def constant(values: np.ndarray, width: int) -> Affine:
    own = np.flatnonzero(values)
    return selection(own, np.full(len(own), width - 1), (len(values), width), values[own])


def constant_term(vector: Affine) -> np.ndarray:
    return vector[:, [-1]].toarray().ravel()


def is_constant(vector: Affine) -> np.ndarray:
    """Says, for each entry, whether no parameter touches it."""
    return np.diff(vector[:, :-1].indptr) == 0


def evaluate(vector: Affine, parameters: Sequence[Array]) -> Array:
    """Reads only those of the flat `parameters` that it depends on, so a batch shares the rest."""
    parts, start = [], 0
    for parameter in parameters:
        if (own := vector[:, start : start + len(parameter)]).nnz:
            parts.append(times(own, parameter))
        start += len(parameter)
    if (offset := constant_term(vector)).any():
        parts.append(jnp.asarray(offset, parameters[0].dtype))
    return sum(parts[1:], parts[0])


def times(matrix: Affine, vector: Array) -> Array:
    """Multiplies by a constant matrix. An infinite entry reaches only the rows that read it."""
    counts = np.diff(matrix.indptr)
    products = take(vector, matrix.indices.astype(np.int32))
    if np.any(matrix.data != 1):
        products *= matrix.data.astype(vector.dtype)
    if np.any(counts > 1):
        rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return added(jnp.zeros(len(counts), vector.dtype), rows, products)
    if np.all(counts == 1):
        return products
    places = np.where(counts == 1, matrix.indptr[:-1], matrix.nnz)
    return take(jnp.pad(products, (0, 1)), places.astype(np.int32))
