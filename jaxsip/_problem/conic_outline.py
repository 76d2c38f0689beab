"""Finds the patterns of a problem's conic rows at trace time, for `conic_layout.py` to arrange."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._cones.base import Cone
from jaxsip._linalg import jacobian
from jaxsip._linalg.sparse import Matrix, Sparse, identity
from jaxsip._problem.conic_rows import Statement, statement_of
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Term
from jaxsip._tracing import sparsity

# The products that find a linear function's matrix may have this many entries in all.
_MAX_PROBED_ENTRIES = 50_000_000

# Takes the sets and the costs, and returns the terms and the objective.
Restatement = Callable[[Any], tuple[ByKind[Term], QuadraticFunction]]


def stated_matrix(term: Term, like: Array) -> Matrix | None:
    """Returns the matrix of a term's rows, if it holds one. Otherwise products must find it."""
    if isinstance(term, BoundTerm):
        return identity(term.size, like.dtype)
    return term.matrix if isinstance(term, RowTerm) and not term.soft else None


def rows_at(statements: list[Statement], index: int, variables: Array) -> Array:
    """Returns one term's rows, given x and then the auxiliary variables of all the terms."""
    sizes = [own.auxiliary_size for own in statements]
    x, *auxiliary = jnp.split(variables, len(variables) - sum(sizes) + np.cumsum([0, *sizes[:-1]]))
    return statements[index].rows(statements[index].term.apply(x), auxiliary[index]).flat


class _Cones(NamedTuple):
    """The cones of one kind in one term. `rows` has their natural places, one cone a row."""

    cone: Cone
    rows: np.ndarray


class Outline(NamedTuple):
    """What the patterns say, in the natural order.

    Attributes:
        size: See `Layout`.
        patterns: Likewise.
        shapes: Those of the same matrices.
        cost: The objective.
        hessian: The pattern of its matrix. None stands for a diagonal or a full one.
        limited: The rows that may have a finite limit.
        two_sided: See `Layout`.
        cones: Of all the terms.
    """

    size: int
    patterns: list[Sparse | None]
    shapes: list[tuple[int, ...]]
    cost: QuadraticFunction
    hessian: Sparse | None
    limited: np.ndarray
    two_sided: bool
    cones: list[_Cones]

    @property
    def fit_rows(self) -> np.ndarray:
        total = sum(shape[0] for shape in self.shapes)
        return np.arange(total - (0 if self.cost.rows is None else len(self.cost.rows)), total)

    @property
    def has_full_hessian(self) -> bool:
        return self.cost.matrix is not None and self.cost.matrix.ndim > 1

    @property
    def entries(self) -> int:
        each = zip(self.patterns, self.shapes, strict=True)
        return sum(math.prod(shape) if own is None else own.rows.array.size for own, shape in each)


def outline_of(
    terms: ByKind[Term], cost: QuadraticFunction, restate: Restatement, data: Any, hints: Any
) -> Outline:
    like, statements = cost.linear, list(map(statement_of, terms))
    size = like.size + sum(own.auxiliary_size for own in statements)

    def traced(variables: Array, data: Any) -> Any:
        terms, cost = restate(data)
        statements = list(map(statement_of, terms))
        matrices = [stated_matrix(term, like) for term in terms]
        rows = [
            rows_at(statements, k, variables) if own is None else own
            for k, own in enumerate(matrices)
        ]
        return rows, [own.limits(like) for own in statements], cost.rows, cost.matrix

    found = sparsity.follow(traced, jax.ShapeDtypeStruct((size,), like.dtype), data, hints)
    rows, limits, fit, hessian = found
    shapes: list[tuple[int, ...]] = []
    limited, cones, start, two_sided = [], [], 0, False
    for statement, (lower, upper) in zip(statements, limits, strict=True):
        of_term, first = statement.shapes(like), start
        limited.append(start + np.flatnonzero((lower.filled != -np.inf) | (upper.filled != np.inf)))
        if statement.term is not terms.equalities:
            both = (lower.filled != -np.inf) & (upper.filled != np.inf)
            two_sided |= bool(np.any(both & (lower.filled != upper.filled)))
        start += of_term.limited.size
        for cone, own in zip(statement.cones, of_term.conic, strict=True):
            cones.append(_Cones(cone, np.arange(start, start + own.size).reshape(own.shape)))
            start += own.size
        shapes.append((start - first, like.size))
    patterns = [_pattern(own, size) for own in rows]
    if fit is not None:
        patterns.append(_pattern(fit, size))
        shapes.append(fit.shape)
    return Outline(
        size=size,
        patterns=patterns,
        shapes=shapes,
        cost=cost,
        hessian=None if hessian is None or len(hessian.shape) == 1 else _pattern(hessian, size),
        limited=np.concatenate([np.zeros(0, int), *limited]),
        two_sided=two_sided,
        cones=cones,
    )


def _pattern(found: Any, size: int) -> Sparse | None:
    """Takes what is known of a sparse matrix, a dense one, or the values of some rows."""
    shape = found.shape[0], size
    if isinstance(found, Sparse):
        return Sparse(None, found.rows, found.columns, shape)
    if len(found.shape) == 2:
        if found.values is None:
            return None
        rows, columns = np.nonzero(found.values)
        return Sparse.of(None, rows, columns, shape)
    rows, columns = np.zeros((2, 0), int) if found.reads is None else found.reads.nonzero()
    pattern = Sparse.of(None, rows, columns, shape)
    if jacobian.products_needed(pattern) * sum(shape) > _MAX_PROBED_ENTRIES:
        raise sparsity.TooDense
    return pattern


def listed(pattern: Sparse | None, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows and the columns of a pattern's entries."""
    if pattern is None:
        rows, columns = np.indices(shape).reshape(2, -1)
        return rows, columns
    return pattern.rows.array, pattern.columns.array


def arranged(patterns: Any, shapes: Any, order: np.ndarray, size: int) -> tuple[Sparse, np.ndarray]:
    """Returns the pattern of these natural rows, and the natural place of each of its entries."""
    firsts = np.cumsum([0, *(shape[0] for shape in shapes)])
    places = np.full(firsts[-1] + 1, -1)
    places[order] = np.arange(len(order))
    each = list(map(listed, patterns, shapes))
    rows = np.concatenate(
        [places[own + first] for (own, _), first in zip(each, firsts, strict=False)]
    )
    kept = np.flatnonzero(rows >= 0)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    columns = np.concatenate([own for _, own in each])
    return Sparse.of(None, rows[kept], columns[kept], (len(order), size)), kept
