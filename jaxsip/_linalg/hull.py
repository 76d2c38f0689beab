"""Eliminates equalities with a rank-revealing factorisation."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, epsilon
from jaxsip._tracing.instances import one_at_a_time

# A pivot within this many roundings of zero, times the root of the row count, is zero.
_RANK_ROUNDINGS = 16
# BLAS wakes its own threads even for a small triangle, and they then spin on the batch's cores.
_SUBSTITUTE_UP_TO = 128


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

    def solve(self, values: Array) -> Array:
        """Returns the shortest x with A x = values, if there is one."""
        return (self.transform @ values) @ self.basis

    def multipliers(self, vector: Array) -> Array:
        """Returns a y whose A' y is nearest to `vector`."""
        return (self.basis @ vector) @ self.transform


@one_at_a_time
def factorise(matrix: Array, grain: float = 0.0) -> Hull:
    """Factorises a matrix of unit or zero rows, whose entries may be rounded by `grain`."""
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
    inverse = _invert_lower(leading.T)
    transform = jnp.zeros((rank, len(matrix)), matrix.dtype).at[:, order[:rank]].set(inverse)
    return Hull(jnp.where(kept[:, None], orthogonal.T, 0), jnp.where(kept[:, None], transform, 0))


def _invert_lower(triangle: Array) -> Array:
    identity = jnp.eye(len(triangle), dtype=triangle.dtype)
    if len(triangle) > _SUBSTITUTE_UP_TO:
        return jax.scipy.linalg.solve_triangular(triangle, identity, lower=True)

    def substitute(row: Array, inverse: Array) -> Array:
        return inverse.at[row].set((identity[row] - triangle[row] @ inverse) / triangle[row, row])

    return lax.fori_loop(0, len(triangle), substitute, jnp.zeros_like(identity))


def by_svd(matrix: Array, grain: float = 0.0) -> Hull:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    values = jnp.where(values > _smallest(matrix, grain), values, 0)[:, None]
    return Hull(jnp.where(values > 0, right, 0), divide(left.T, values))


def _smallest(matrix: Array, grain: float) -> Array:
    return jnp.maximum(_RANK_ROUNDINGS * epsilon(matrix), grain) * len(matrix) ** 0.5
