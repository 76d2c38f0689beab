"""Eliminates equalities with a rank-revealing factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._tracing.instances import one_at_a_time
from jaxsip._tracing.loops import in_blocks

# A pivot within this many roundings of zero, times the root of the row count, is zero.
_RANK_ROUNDINGS = 16
# LAPACK wakes its own threads, which then spin on the batch's cores and can halve its speed. So a
# matrix of up to this many entries is factorised by a loop of our own.
_LOOPED_ENTRIES = 500_000


class Hull(NamedTuple):
    """An orthonormal basis of the rows of a matrix A, padded with zero rows.

    Attributes:
        basis: Equal to transform @ A.
        transform: Takes values of the rows to coordinates in the basis.
    """

    basis: Array
    transform: Array

    def along(self, vectors: Array) -> Array:
        """Removes from vectors what would change A x."""
        return vectors - (vectors @ self.basis.T) @ self.basis

    def complement(self, most: int | None = None) -> Array:
        """Returns an orthonormal basis of what leaves A x alone, padded with zero rows."""
        free = self.along(jnp.eye(self.basis.shape[1], dtype=self.basis.dtype))
        return self.along(basis_of_projector(free, most or len(free)))

    def solve(self, values: Array) -> Array:
        """Returns the shortest x with A x = values, if there is one."""
        return (self.transform @ values) @ self.basis

    def multipliers(self, vector: Array) -> Array:
        """Returns a y whose A' y is nearest to `vector`."""
        return (self.basis @ vector) @ self.transform


def factorise(matrix: Array, grain: float = 0.0) -> Hull:
    """Factorises a matrix of rows no longer than one, whose entries may be rounded by `grain`."""
    return (by_gram_schmidt if matrix.size <= _LOOPED_ENTRIES else _by_library)(matrix, grain)


def by_gram_schmidt(matrix: Array, grain: float = 0.0) -> Hull:
    """Takes next the row of which most seems to be left, and orthogonalises it twice."""
    (count, size), slots = matrix.shape, min(matrix.shape)

    def take(state: tuple[Hull, Array, Array]) -> tuple[Hull, Array, Array]:
        (basis, transform), left, rank = state
        index = jnp.argmax(left)
        first = basis @ matrix[index]
        rest = matrix[index] - first @ basis
        second = basis @ rest
        rest -= second @ basis
        new = (left[index] >= 0) & (rank < slots) & (norm(rest) > _smallest(matrix, grain))
        gain = jnp.where(new, divide(1, norm(rest)), 0)
        taken = jnp.arange(count) == index
        weights = gain * (taken.astype(matrix.dtype) - (first + second) @ transform)
        hull = Hull(_with_row(basis, gain * rest, rank), _with_row(transform, weights, rank))
        left = jnp.where(
            taken | (left < 0), -1, jnp.maximum(left - (matrix @ (gain * rest)) ** 2, 0)
        )
        return hull, left, rank + new.astype(jnp.int32)

    def unfinished(state: tuple[Hull, Array, Array]) -> Array:
        return jnp.any(state[1] >= 0) & (state[2] < slots)

    blank = Hull(*(jnp.zeros((slots + 1, width), matrix.dtype) for width in (size, count)))
    squares = dot(matrix, matrix)
    left = jnp.where(squares > 0, squares, -1)
    hull, _, _ = in_blocks(unfinished, take, (blank, left, jnp.int32(0)))
    return Hull(hull.basis[:-1], hull.transform[:-1])


def _with_row(matrix: Array, row: Array, place: Array) -> Array:
    """Writes in place. The last row is a spare, which takes what would fall beyond it."""
    return lax.dynamic_update_index_in_dim(matrix, row, place, 0)


def basis_of_projector(projector: Array, most: int) -> Array:
    """Returns up to `most` orthonormal rows that span its range, padded with zero rows.

    What is left of a projector is one too, so its diagonal holds the squared lengths of its rows,
    and sums to its rank.
    """

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.sum(state[1]) > 0.5) & (state[2] < most)

    def take(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, left, rank = state
        index = jnp.argmax(left)
        rest = projector[index] - basis[:, index] @ basis
        rest -= (basis @ rest) @ basis
        row = jnp.where(unfinished(state), divide(rest, norm(rest)), 0)
        return _with_row(basis, row, rank), left - row**2, rank + 1

    blank = jnp.zeros((most + 1, len(projector)), projector.dtype)
    return in_blocks(unfinished, take, (blank, jnp.diagonal(projector), jnp.int32(0)))[0][:-1]


@one_at_a_time
def _by_library(matrix: Array, grain: float) -> Hull:
    # Pivoted QR is several times faster, but only a CPU is sure to have it.
    hull = lax.platform_dependent(matrix, grain, cpu=by_pivoted_qr, default=by_svd)
    # Rounding must not tie the entries that no row touches to the others.
    return hull._replace(basis=jnp.where(jnp.any(matrix != 0, axis=0)[None], hull.basis, 0))


def by_pivoted_qr(matrix: Array, grain: float = 0.0) -> Hull:
    orthogonal, triangle, order = jax.scipy.linalg.qr(matrix.T, mode="economic", pivoting=True)
    rank = len(triangle)
    kept = jnp.abs(jnp.diagonal(triangle)) > _smallest(matrix, grain)
    identity = jnp.eye(rank, dtype=matrix.dtype)
    leading = jnp.where(kept[:, None] & kept[None], triangle[:, :rank], identity)
    inverse = jax.scipy.linalg.solve_triangular(leading.T, identity, lower=True)
    transform = jnp.zeros((rank, len(matrix)), matrix.dtype).at[:, order[:rank]].set(inverse)
    return Hull(jnp.where(kept[:, None], orthogonal.T, 0), jnp.where(kept[:, None], transform, 0))


def by_svd(matrix: Array, grain: float = 0.0) -> Hull:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    values = jnp.where(values > _smallest(matrix, grain), values, 0)[:, None]
    return Hull(jnp.where(values > 0, right, 0), divide(left.T, values))


def _smallest(matrix: Array, grain: float) -> Array:
    return jnp.maximum(_RANK_ROUNDINGS * epsilon(matrix), grain) * len(matrix) ** 0.5
