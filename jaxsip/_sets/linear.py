"""Sets given by bounds and linear rows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.sparse import Matrix, Sparse, has_sparse, mapped
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.formats import is_sparse
from jaxsip._sets.parts import Flaws, Part, interval
from jaxsip._sets.space import BATCH_HINT, Space, as_array, as_matrix, as_tree, data_precision

# From this size, and up to this share of entries, a batch is faster by a matrix's list of entries:
# by a third on `grid-300`.
_LISTED_ENTRIES = 20_000
_LISTED_SHARE = 0.02


class Box(ConvexSet):
    """lower <= x <= upper, entry by entry.

    Bounds may be infinite or equal. Each is a scalar, an array that broadcasts against x, or a
    pytree like x.

    Examples:
        >>> print(jaxsip.Box(0.0, 1.0).project([3.0, -2.0, 0.5]))
        [1.  0.  0.5]
    """

    _dynamic = ("lower", "upper")

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower = as_tree(lower, "Box: lower")
        self.upper = as_tree(upper, "Box: upper")

    def _parts(self, space: Space) -> list[Part]:
        lower = space.spread(self.lower, "Box: lower", broadcast=True)
        upper = space.spread(self.upper, "Box: upper", broadcast=True)
        lower, empty = interval(lower, upper, data_precision(self))
        return [Bounds(lower, upper), Flaws(empty)]


class _Rows(ConvexSet):
    """A set with a matrix `A`. A small sparse one is held dense."""

    A: Any
    _lists_rows = True
    # This is no part of the pytree, so it is lost wherever `A` could be replaced.
    _given_sparse = False

    def _read(self, matrix: Any) -> None:
        self.A = as_matrix(matrix, f"{type(self).__name__}: A")
        self._given_sparse = is_sparse(matrix)

    def _by_entries(self) -> ConvexSet:
        known = self._given_sparse and isinstance(self.A, np.ndarray) and self.A.ndim == 2
        if not known or self.A.size < _LISTED_ENTRIES:
            return self
        places = np.flatnonzero(self.A != 0)
        if not 0 < len(places) <= _LISTED_SHARE * self.A.size:
            return self
        rows, columns = np.divmod(places, self.A.shape[1])
        return self._replace(A=Sparse.of(self.A[rows, columns], rows, columns, self.A.shape))


class Halfspaces(_Rows):
    """A x <= b, where A is (rows, x.size) or a single row.

    Examples:
        >>> print(jaxsip.Halfspaces([1.0, 1.0], 1.0).project([2.0, 2.0]).round(4))
        [0.5 0.5]
    """

    _dynamic = ("A", "b")

    def __init__(self, A: Any, b: Any) -> None:
        self._read(A)
        self.b = as_array(b, "Halfspaces: b")

    def _parts(self, space: Space) -> list[Part]:
        matrix = read_matrix(self.A, space, "Halfspaces: A")
        upper = per_row(self.b, matrix, "Halfspaces: b")
        return [Rows(matrix, None, upper), Flaws(jnp.any(upper == -jnp.inf), _has_flaw(matrix))]


class Affine(_Rows):
    """A x = b, where A is (rows, x.size) or a single row. Rows may be dependent."""

    _dynamic = ("A", "b")

    def __init__(self, A: Any, b: Any) -> None:
        self._read(A)
        self.b = as_array(b, "Affine: b")

    def _parts(self, space: Space) -> list[Part]:
        matrix = read_matrix(self.A, space, "Affine: A")
        target = per_row(self.b, matrix, "Affine: b")
        flaws = Flaws(jnp.any(jnp.isinf(target)), _has_flaw(matrix))
        return [Rows(matrix, target, target, equality=True), flaws]


class Polyhedron(_Rows):
    """lower <= A x <= upper. Bounds may be infinite or equal."""

    _dynamic = ("A", "lower", "upper")

    def __init__(self, A: Any, lower: Any, upper: Any) -> None:
        self._read(A)
        self.lower = as_array(lower, "Polyhedron: lower")
        self.upper = as_array(upper, "Polyhedron: upper")

    def _parts(self, space: Space) -> list[Part]:
        matrix = read_matrix(self.A, space, "Polyhedron: A")
        lower = per_row(self.lower, matrix, "Polyhedron: lower")
        upper = per_row(self.upper, matrix, "Polyhedron: upper")
        lower, empty = interval(lower, upper, data_precision(self.lower, self.upper))
        return [Rows(matrix, lower, upper), Flaws(empty, _has_flaw(matrix))]


def following_patterns(sets: list[ConvexSet]) -> list[ConvexSet]:
    """Lists the entries of very sparse matrices, unless other rows would be merged with them."""
    listed = [one._by_entries() if isinstance(one, _Rows) else one for one in sets]
    return listed if all(isinstance(one, Box) or has_sparse(one) for one in listed) else sets


def read_matrix(matrix: Any, space: Space, name: str) -> Matrix:
    """Returns a (rows, x.size) matrix from one of that shape, or from a single row."""
    if matrix.ndim == 2 and matrix.shape[1] == space.size:
        return mapped(space.cast, matrix)
    if math.prod(matrix.shape) == space.size and (matrix.ndim == 1 or space.size == 1):
        return space.cast(matrix).reshape(1, space.size)
    raise ValueError(
        f"{name} has shape {matrix.shape}; expected (rows, {space.size}) or ({space.size},), "
        f"since x has shape {space}. {BATCH_HINT}"
    )


def _has_flaw(matrix: Matrix) -> Array:
    """Says whether an entry is not finite. A product finds that far sooner than a test of each."""
    small = jnp.full(matrix.shape[1], jnp.finfo(matrix.dtype).max ** -0.5, matrix.dtype)
    return ~jnp.all(jnp.isfinite(lax.stop_gradient(matrix) @ small))


def per_row(value: Any, matrix: Array, name: str) -> Array:
    rows = len(matrix)
    if value.shape not in ((), (1,), (rows,), (rows, 1)):
        raise ValueError(
            f"{name} has shape {value.shape}; expected a scalar or ({rows},), one number for each "
            f"row of A. {BATCH_HINT}"
        )
    return jnp.broadcast_to(jnp.asarray(value).astype(matrix.dtype).ravel(), (rows,))
