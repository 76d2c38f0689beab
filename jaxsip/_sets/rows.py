"""Reads the user's matrices as real rows on flat vectors."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._linalg.sparse import Matrix, Sparse, mapped
from jaxsip._sets.reading import BATCH_HINT
from jaxsip._sets.space import Space, as_pairs, is_complex


def read_matrix(matrix: Any, space: Space, name: str, paired: bool = False) -> Matrix:
    """Returns real rows on flat vectors, from a (rows, x.size) matrix or from a single row.

    If its values are `paired`, each row becomes two: for the real part and the imaginary one.
    """
    size = space.entries
    if matrix.ndim != 2 or matrix.shape[1] != size:
        if math.prod(matrix.shape) != size or not (matrix.ndim == 1 or size == 1):
            raise ValueError(
                f"{name} has shape {matrix.shape}; expected (rows, {size}) or ({size},), "
                f"since x has shape {space}. {BATCH_HINT}"
            )
        matrix = matrix.reshape(1, size)
    return real_form(matrix, space) if paired else mapped(space.cast, matrix)


def read_system(A: Any, b: Any, space: Space, name: str) -> tuple[Matrix, Array]:
    """Returns the real rows and targets of A x = b, in which anything may be complex."""
    paired = space.complex or is_complex(A, b)
    matrix = read_matrix(A, space, f"{name}: A", paired)
    if not paired:
        return matrix, per_row(b, matrix, f"{name}: b")
    rows = jax.ShapeDtypeStruct((len(matrix) // 2, 0), matrix.dtype)
    parts = (per_row(part(b), rows, f"{name}: b") for part in (jnp.real, jnp.imag))
    return matrix, jnp.stack(list(parts), axis=1).ravel()


def real_form(matrix: Matrix, space: Space) -> Matrix:
    """Returns the matrix that takes a flat point to the pairs of its complex product."""
    widths = space.widths
    firsts = np.cumsum(widths) - widths
    entries = np.repeat(np.arange(space.entries), widths)
    if not isinstance(matrix, Sparse):
        units = np.where(np.arange(space.size) == firsts[entries], 1, 1j).astype(np.complex64)
        pairs = space.cast(as_pairs(jnp.asarray(matrix)[:, entries] * units[None]))
        return pairs.mT.reshape(-1, space.size)
    rows, columns = matrix.rows.array, matrix.columns.array
    real, imaginary = space.cast(jnp.real(matrix.values)), space.cast(jnp.imag(matrix.values))
    blocks = [(0, 0, real), (1, 1, real)]
    if is_complex(matrix):
        blocks += [(1, 0, imaginary), (0, 1, -imaginary)]
    kept = [np.flatnonzero(widths[columns] > across) for _, across, _ in blocks]
    listed = [
        (values[own], 2 * rows[own] + down, firsts[columns[own]] + across)
        for (down, across, values), own in zip(blocks, kept, strict=True)
    ]
    values, rows, columns = zip(*listed, strict=True)  # type: ignore[assignment]
    return Sparse.of(
        jnp.concatenate(values),
        np.concatenate(rows),
        np.concatenate(columns),
        (2 * len(matrix), space.size),
    )


def per_row(value: Any, matrix: Any, name: str) -> Array:
    rows = matrix.shape[0]
    if value.shape not in ((), (1,), (rows,), (rows, 1)):
        raise ValueError(
            f"{name} has shape {value.shape}; expected a scalar or ({rows},), one number for each "
            f"row of A. {BATCH_HINT}"
        )
    return jnp.broadcast_to(jnp.asarray(value).astype(matrix.dtype).ravel(), (rows,))


def read_square(matrix: Matrix, space: Space) -> Matrix:
    """Returns the real matrix of the form x' matrix x, where x is conjugated if it is complex."""
    if not space.complex:
        return mapped(lambda entries: space.cast(jnp.real(entries)), matrix)
    rows, kept = real_form(matrix, space), np.arange(2)[None] < space.widths[:, None]
    if not isinstance(rows, Sparse):
        return rows[np.flatnonzero(kept)]
    rows = rows.only(kept.ravel()[rows.rows.array])
    places = np.cumsum(kept)[rows.rows.array] - 1
    return Sparse.of(rows.values, places, rows.columns.array, (space.size,) * 2)
