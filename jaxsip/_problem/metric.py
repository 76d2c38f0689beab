"""Turns a metric M into the Euclidean one, by a change of variables z = R x with R' R = M / unit.

The unit is about M's least eigenvalue, so that an error in z is no smaller than it is in x.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import dot, epsilon
from jaxsip._linalg.cholesky import factor_and_inverse
from jaxsip._linalg.sparse import Matrix, columns_times, dense, finite_entries, identity, times
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._sets import lifting
from jaxsip._sets.formats import read_sparse
from jaxsip._sets.parts import Flaws, Part, Projected
from jaxsip._sets.reading import BATCH_HINT, as_array, as_tree, check_matrix
from jaxsip._sets.rows import read_square
from jaxsip._sets.space import Space, is_complex
from jaxsip._tracing.known import known
from jaxsip._tracing.records import record


def as_metric(given: Any, space: Space) -> Any:
    """Reads the user's metric. A sparse diagonal matrix becomes weights shaped like the point."""
    square = getattr(given, "shape", None) == (space.entries,) * 2
    if square:
        check_matrix(given, "metric")
    if not square or (matrix := read_sparse(given)) is None or is_complex(matrix):
        return as_tree(given, "metric", real=not (square and space.complex))
    rows, values = matrix.rows.array, as_array(matrix.values, "metric")
    diagonal = rows == matrix.columns.array
    # Formats with blocks or padding store zeros beside the diagonal.
    if not diagonal.all() and ((stored := known(values)) is None or stored[~diagonal].any()):
        return as_tree(given, "metric")
    if isinstance(values, np.ndarray):
        weights: Any = np.bincount(rows[diagonal], values[diagonal], space.entries)
    else:
        weights = jnp.zeros(space.entries, values.dtype).at[rows[diagonal]].set(values[diagonal])
    return space.tree.unflatten(space.all_paired(False).split(weights))


@record
class Metric:
    """A diagonal matrix is held as a vector.

    Attributes:
        forth: R.
        back: Its inverse.
        unit: The objective in z, times this, is the user's.
        relative_error: The share of the way from x0 to x by which rounding M could move the answer.
        invalid: Whether M is not positive definite.
    """

    forth: Array
    back: Array
    unit: Array
    relative_error: Array
    invalid: Array

    @classmethod
    def of(cls, given: Any, space: Space) -> "Metric":
        if getattr(given, "shape", None) == (space.entries,) * 2 and space.entries > 1:
            return cls._of_matrix(read_square(given, space))
        try:
            weights = space.weights(given, "metric")
        except ValueError:
            raise ValueError(
                f"metric has shape {Space.of(given)}; expected weights that broadcast to x0, "
                f"{space}, or a matrix {(space.entries,) * 2}. {BATCH_HINT}"
            ) from None
        invalid = ~jnp.all((weights > 0) & jnp.isfinite(weights))
        weights = jnp.where(invalid, 1, weights)
        unit = lax.stop_gradient(jnp.min(weights))
        roots = jnp.sqrt(weights / unit)
        return cls(roots, 1 / roots, unit, jnp.zeros_like(unit), invalid)

    @classmethod
    def _of_matrix(cls, matrix: Array) -> "Metric":
        matrix, eye = (matrix + matrix.T) / 2, jnp.eye(len(matrix), dtype=matrix.dtype)
        invalid = ~jnp.all(jnp.isfinite(factor_and_inverse(lax.stop_gradient(matrix))[1]))
        invalid |= ~jnp.all(jnp.isfinite(matrix))
        matrix = jnp.where(invalid, eye, matrix)
        factor, inverse = factor_and_inverse(matrix)
        squares, diagonal = lax.stop_gradient((jnp.sum(inverse**2, axis=0), jnp.diagonal(matrix)))
        root, relative_error = lax.rsqrt(jnp.max(squares)), epsilon(matrix) * dot(squares, diagonal)
        return cls(factor.T / root, inverse.T * root, root**2, relative_error, invalid)

    @property
    def units(self) -> Array:
        """How far x moves for a unit step in each entry of z."""
        return self.back if self.back.ndim == 1 else jnp.linalg.norm(self.back, axis=0)

    def to_solver(self, x: Array) -> Array:
        return _applied(self.forth, x)

    def to_user(self, z: Array) -> Array:
        return _applied(self.back, z)

    def normal_to_user(self, normal: Array) -> Array:
        return _applied(self.forth.T, normal)

    def restated(self, part: Any) -> tuple[Part, Array]:
        """Returns a part on z, and what its duals are multiplied by to be the user's."""
        if isinstance(part, Flaws):
            return part, self.unit
        diagonal = self.back.ndim == 1
        factors = self.unit * self.forth if diagonal and isinstance(part, Bounds) else self.unit
        if part.caps is not None:
            part = dataclasses.replace(part, caps=part.caps / factors)
        linear = Partial(_applied, self.back)
        match part:
            case Bounds(lower, upper, caps) if diagonal:
                return Bounds(self._bound(lower), self._bound(upper), caps), factors
            case Bounds(lower, upper, caps):
                return Rows(self.back, lower, upper, caps=caps), factors
            case Rows(matrix):
                return dataclasses.replace(part, matrix=self._after(matrix)), factors
        (moved,) = lifting.behind_map(part, linear, jnp.zeros_like(self.units), None)
        if isinstance(moved, Projected):
            matrix = identity(part.size, self.unit.dtype) if part.linear is None else part.matrix
            known = diagonal and matrix is not None
            moved = dataclasses.replace(moved, matrix=self._after(matrix) if known else None)
        return moved, factors

    def _after(self, matrix: Matrix) -> Matrix:
        matrix = finite_entries(matrix)
        return (
            columns_times(matrix, self.back) if self.back.ndim == 1 else dense(matrix) @ self.back
        )

    def _bound(self, bound: Array) -> Array:
        finite = jnp.isfinite(bound)
        return jnp.where(finite, jnp.where(finite, bound, 0) * self.forth, bound)


def _applied(matrix: Array, vector: Array) -> Array:
    return matrix * vector if matrix.ndim == 1 else times(matrix, vector)
