"""Eliminates equalities with a rank-revealing factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxsip._linalg import queue
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._linalg.basis import Basis, in_whole_blocks
from jaxsip._tracing.instances import one_at_a_time
from jaxsip._tracing.kernel import either, get, in_one_kernel, total
from jaxsip._tracing.loops import in_blocks

# A pivot within this many roundings of zero, times the root of the row count, is zero.
_RANK_ROUNDINGS = 16
# LAPACK wakes its own threads, which then spin on the batch's cores and can halve its speed. So a
# matrix of up to this many entries is factorised by a loop of our own.
_LOOPED_ENTRIES = 500_000
# A row is taken if its square is this share of the most that any other can have.
_PIVOT_SHARE = 0.05
# A row of which less than eps to this power lies within the equalities is fixed by them.
_FIXED_POWER = 0.7


class Hull(NamedTuple):
    """An orthonormal basis of the rows of a matrix A, padded with zero rows.

    Attributes:
        basis: Equal to transform @ A.
        transform: Takes values of the rows to coordinates in the basis.
    """

    basis: Array
    transform: Array

    @property
    def inverse(self) -> Array:
        """Takes a change in the rows' values to the shortest step that makes it."""
        return self.transform.T @ self.basis

    def along(self, vectors: Array) -> Array:
        """Removes from vectors what would change A x."""
        return vectors - (vectors @ self.basis.T) @ self.basis

    def complement(self, most: int | None = None) -> Array:
        """Returns an orthonormal basis of what leaves A x alone, padded with zero rows."""
        free = jnp.eye(self.basis.shape[1], dtype=self.basis.dtype) - self.basis.T @ self.basis
        return self.along(basis_of_projector(free, most or len(free)))

    def solve(self, values: Array) -> Array:
        """Returns the shortest x with A x = values, if there is one."""
        return (self.transform @ values) @ self.basis

    def multipliers(self, vector: Array) -> Array:
        """Returns a y whose A' y is nearest to `vector`."""
        return (self.basis @ vector) @ self.transform


class _Growing(NamedTuple):
    """A basis, and what is left of each row outside it."""

    basis: Basis
    left: Array


def unit_gains(reduced: Array, data_precision: float) -> Array:
    """Returns what makes unit rows of those left within equalities, or zero if they fix a row."""
    lengths = norm(reduced)
    free = lengths > max(epsilon(lengths), data_precision) ** _FIXED_POWER
    return divide(1, jnp.where(free, lengths, 0))


def factorise(matrix: Array, data_precision: float = 0.0) -> Hull:
    """Factorises a matrix of rows no longer than one, rounded to `data_precision`."""
    return (by_gram_schmidt if matrix.size <= _LOOPED_ENTRIES else _by_library)(
        matrix, data_precision
    )


def by_gram_schmidt(matrix: Array, data_precision: float = 0.0) -> Hull:
    """Takes next a row of which nearly the most is left, and orthogonalises it twice if need be."""
    (count, size), slots = matrix.shape, min(matrix.shape)
    room = jnp.zeros((in_whole_blocks(slots + 1), size + count), matrix.dtype)
    rows = _orthogonalised(room, matrix, dot(matrix, matrix), _smallest(matrix, data_precision))
    return Hull(rows[:slots, :size], rows[:slots, size:])


@in_one_kernel
def _orthogonalised(
    room: Array, matrix: Array, squares: Array, smallest: Array
) -> tuple[Array, Array]:
    """The queue holds what was last left of each row, which can only have shrunk since."""
    size = matrix.shape[1]

    def with_square(parts: Array) -> tuple[Array, Array]:
        return parts, total(lax.add, parts[:size] ** 2)

    def take(state: _Growing) -> _Growing:
        basis, waiting = state
        number, before = queue.first(waiting)
        parts, square = with_square(basis.split(get(matrix, number)))
        parts, square = either(
            square < get(squares, number) / 2,
            lambda: with_square(basis.split(parts[:size], parts)),
            lambda: (parts, square),
        )
        independent = unfinished(state) & (square > smallest**2)
        adds = independent & (square >= _PIVOT_SHARE * before.astype(square.dtype))
        waiting = queue.with_priority(waiting, number, jnp.where(independent & ~adds, square, 0))
        return _Growing(basis.with_normal(parts, square, size + number, adds), waiting)

    def unfinished(state: _Growing) -> Array:
        return (queue.first(state.left)[1] > 0) & (state.basis.rank < size)

    first = _Growing(Basis.empty(room), queue.of(squares))
    return room, in_blocks(unfinished, take, first).basis.rows


def basis_of_projector(projector: Array, most: int) -> Array:
    """Returns up to `most` orthonormal rows that span its range, padded with zero rows.

    What is left of a projector is one too, so its diagonal holds the squared lengths of its rows,
    and sums to its rank.
    """
    room = jnp.zeros((in_whole_blocks(most + 1), len(projector)), projector.dtype)
    return _spanning(room, projector, jnp.diagonal(projector), jnp.int32(most))[:most]


@in_one_kernel
def _spanning(room: Array, projector: Array, squares: Array, most: Array) -> tuple[Array, Array]:
    def unfinished(state: _Growing) -> Array:
        return (total(lax.add, state.left) > 0.5) & (state.basis.rank < most)

    def take(state: _Growing) -> _Growing:
        basis, left = state
        rest = basis.split(basis.split(get(projector, queue.first(queue.of(left))[0])))
        square = total(lax.add, rest**2)
        adds = unfinished(state)
        left -= jnp.where(adds, rest**2 / square, 0)
        return _Growing(basis.with_normal(rest, square, -1, adds), left)

    return room, in_blocks(unfinished, take, _Growing(Basis.empty(room), squares)).basis.rows


@one_at_a_time
def _by_library(matrix: Array, data_precision: float) -> Hull:
    # Pivoted QR is several times faster, but only a CPU is sure to have it.
    hull = lax.platform_dependent(matrix, data_precision, cpu=by_pivoted_qr, default=by_svd)
    # Rounding must not tie the entries that no row touches to the others.
    return hull._replace(basis=jnp.where(jnp.any(matrix != 0, axis=0)[None], hull.basis, 0))


def by_pivoted_qr(matrix: Array, data_precision: float = 0.0) -> Hull:
    orthogonal, triangle, order = jax.scipy.linalg.qr(matrix.T, mode="economic", pivoting=True)
    rank = len(triangle)
    kept = jnp.abs(jnp.diagonal(triangle)) > _smallest(matrix, data_precision)
    identity = jnp.eye(rank, dtype=matrix.dtype)
    leading = jnp.where(kept[:, None] & kept[None], triangle[:, :rank], identity)
    inverse = jax.scipy.linalg.solve_triangular(leading.T, identity, lower=True)
    transform = jnp.zeros((rank, len(matrix)), matrix.dtype).at[:, order[:rank]].set(inverse)
    return Hull(jnp.where(kept[:, None], orthogonal.T, 0), jnp.where(kept[:, None], transform, 0))


def by_svd(matrix: Array, data_precision: float = 0.0) -> Hull:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    values = jnp.where(values > _smallest(matrix, data_precision), values, 0)[:, None]
    return Hull(jnp.where(values > 0, right, 0), divide(left.T, values))


def _smallest(matrix: Array, data_precision: float) -> Array:
    return jnp.maximum(_RANK_ROUNDINGS * epsilon(matrix), data_precision) * len(matrix) ** 0.5
