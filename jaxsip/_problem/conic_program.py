"""Fills a layout with a problem's numbers, and carries points to that program and back."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._cones.intervals import Intervals
from jaxsip._cones.nonnegative import Nonnegative, farthest
from jaxsip._interior.program import Program
from jaxsip._linalg import jacobian
from jaxsip._linalg.arithmetic import divide, dot, take
from jaxsip._linalg.sparse import DENSE_PRODUCT_SPEED, Matrix, Sparse, dense, row_norms, rows_times
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.conic_outline import arranged, rows_at, stated_matrix
from jaxsip._problem.conic_rows import Statement, statement_of
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.quadratic import QuadraticFunction, diagonal_of
from jaxsip._problem.smooth import SmoothFunction
from jaxsip._problem.terms import Term
from jaxsip._sets.conic import ENDLESS
from jaxsip._tracing.records import record, static


@record
class ConicProgram:
    """A problem as the interior-point method sees it, without the axis of lanes.

    Attributes:
        program: On x and the auxiliary variables, divided by `unit`.
        factors: What each row of its blocks was multiplied by.
        unit: The problem's scale.
        layout: See `Layout`.
    """

    program: Program
    factors: Array
    unit: Array
    layout: Layout = static()

    @classmethod
    def of(
        cls, terms: ByKind[Term], cost: QuadraticFunction, unit: Array, layout: Layout
    ) -> "ConicProgram":
        like, statements = cost.linear, list(map(statement_of, terms))
        matrices = [_matrix(statements, k, layout, like) for k in range(len(statements))]
        matrices += [] if cost.rows is None else [_on_pattern(cost.rows, layout.patterns[-1])]
        lengths = in_order(layout, [row_norms(own) for own in matrices])
        factors = divide(1, _largest_in_each_cone(layout, lengths), 1)

        # The cost's weight gives its gradient the unit of x.
        root_weight = jnp.sqrt(jnp.asarray(cost.weight, like.dtype))
        # Without a fit the rows must not seem to depend on that weight, which a batch cannot share.
        of_fit = factors[:0] if cost.rows is None else jnp.full(len(cost.rows), root_weight)
        sparse, dense_rows = _rows(layout, matrices, jnp.append(factors, of_fit))
        cones, offsets = _cones(layout, statements, factors, unit)
        prices = [own.prices(like) for own in statements]
        diagonal, hessian = _hessian(layout, cost)
        program = Program(
            sparse=sparse,
            dense=dense_rows,
            cones=cones,
            offsets=offsets,
            shapes=tuple(block.shape for block in layout.blocks),
            owners=layout.owners,
            linear=jnp.concatenate([cost.weight * cost.linear, *prices]) / unit,
            diagonal=diagonal,
            hessian=hessian,
            targets=None if cost.rows is None else root_weight * cost.targets / unit,
            curvatures=jnp.pad(cost.diagonal, (0, layout.size - like.size))
            if cost.has_hessian
            else None,
            weight=jnp.ones_like(unit),
            nonlinear=None,
        )
        return cls(program=program, factors=factors, unit=unit, layout=layout)

    def with_objective(self, function: SmoothFunction, size: int) -> "ConicProgram":
        """Makes a function the objective, of which the program was given only a model.

        `size` is that of the problem's x.
        """
        nonlinear = _Nonlinear(function, self.program.linear[size:], self.unit, self.layout)
        return dataclasses.replace(
            self, program=dataclasses.replace(self.program, nonlinear=nonlinear)
        )

    def variables(self, terms: ByKind[Term], x: Array, *, at_answer: bool) -> Array:
        """Returns the program's variables. Except `at_answer`, the auxiliary ones are zero."""
        if not at_answer:
            return jnp.pad(x, (0, self.layout.size - x.size)) / self.unit
        auxiliary = (statement_of(term).auxiliary(term.apply(x)) for term in terms)
        return jnp.concatenate([x, *auxiliary]) / self.unit

    def row_duals(self, terms: ByKind[Term], duals: Duals) -> Array:
        each = [statement_of(term).duals(y).flat for term, y in zip(terms, duals, strict=True)]
        return in_order(self.layout, each) / (self.unit * self.factors)

    def term_duals(self, terms: ByKind[Term], row_duals: Array) -> Duals:
        """Undoes `row_duals`."""
        statements, order = list(map(statement_of, terms)), self.layout.order.array
        counts = [
            sum(own.size for own in jax.tree.leaves(one.shapes(row_duals))) for one in statements
        ]
        places = np.full(sum(counts) + 1, len(order))
        places[order] = np.arange(len(order))
        natural = take(
            jnp.append(self.unit * self.factors * row_duals, 0), places[:-1].astype(np.int32)
        )
        each = zip(statements, jnp.split(natural, np.cumsum(counts)[:-1]), strict=True)
        return terms.like(statement.term_dual(own) for statement, own in each)


@record
class _Nonlinear:
    """A `Smooth` cost in the program's variables. `prices` are those of the auxiliary ones."""

    function: SmoothFunction
    prices: Array
    unit: Array
    layout: Layout = static()

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        own, auxiliary = jnp.split(x, [len(x) - len(self.prices)])
        value, gradient = self.function.value_and_gradient(self.unit * own)
        value = value / self.unit**2 + dot(self.prices, auxiliary)
        return value, jnp.append(gradient / self.unit, self.prices)

    def model(self, x: Array) -> tuple[Array, Array | None, Matrix | None]:
        model = self.function.quadratic_model(self.unit * x[: len(x) - len(self.prices)])
        diagonal, hessian = _hessian(self.layout, model)
        return jnp.append(model.weight * model.linear / self.unit, self.prices), diagonal, hessian


def on_patterns(terms: ByKind[Term], layout: Layout) -> ByKind[Term]:
    """Returns the terms with sparse matrices in place of large ones that are mostly zeros."""

    def stored(term: Term, pattern: Sparse | None) -> Term:
        if not isinstance(term, RowTerm) or term.soft or pattern is None:
            return term
        if DENSE_PRODUCT_SPEED * pattern.rows.array.size > np.prod(term.matrix.shape):
            return term
        own = dataclasses.replace(pattern, shape=term.matrix.shape)
        return dataclasses.replace(term, matrix=_on_pattern(term.matrix, own))

    return terms.like(map(stored, terms, layout.patterns))


def in_order(layout: Layout, natural: list[Array], padding: float = 0) -> Array:
    """Takes the terms' vectors with a number for each row, and returns that of the blocks."""
    whole, order = jnp.append(jnp.concatenate(natural), padding), layout.order.array
    return take(whole, np.where(order < 0, len(whole) - 1, order))


def _by_block(layout: Layout, rows: Array) -> list[Array]:
    parts = jnp.split(rows, np.cumsum([block.shape.rows for block in layout.blocks])[:-1])
    return [own.reshape(block.shape[:2]) for own, block in zip(parts, layout.blocks, strict=True)]


def _largest_in_each_cone(layout: Layout, rows: Array) -> Array:
    """A cone stays the same only if all its rows are scaled alike."""
    peaks = (jnp.tile(jnp.max(own, axis=0), len(own)) for own in _by_block(layout, rows))
    return jnp.concatenate(list(peaks))


def _matrix(statements: list[Statement], index: int, layout: Layout, like: Array) -> Matrix:
    pattern: Any = layout.patterns[index]
    if (stated := stated_matrix(statements[index].term, like)) is not None:
        return _on_pattern(stated, pattern)
    zero = jnp.zeros(layout.size, like.dtype)
    _, linear = jax.linearize(functools.partial(rows_at, statements, index), zero)
    return jacobian.of_linear(linear, pattern, like.dtype)


def _on_pattern(matrix: Matrix, pattern: Sparse | None) -> Matrix:
    """Returns the entries that a pattern lists. The route may have stored them in another way."""
    if pattern is None:
        return dense(matrix)
    wanted = pattern.rows.array.astype(int) * matrix.shape[1] + pattern.columns.array
    if isinstance(matrix, Sparse):
        codes = matrix.rows.array.astype(int) * matrix.shape[1] + matrix.columns.array
        order = np.argsort(codes)
        matrix, wanted = matrix.values, order[np.searchsorted(codes[order], wanted)]
    same = np.array_equal(wanted, np.arange(matrix.size))
    return dataclasses.replace(
        pattern, values=matrix.ravel() if same else take(matrix.ravel(), wanted.astype(np.int32))
    )


def _rows(layout: Layout, matrices: list[Matrix], factors: Array) -> tuple[Sparse, Array | None]:
    """Returns the scaled rows of the blocks and of a fit, in the two parts that `Program` has."""
    firsts = np.cumsum([0, *map(len, matrices)])
    order = np.append(
        layout.order.array,
        np.arange(firsts[-1] - len(factors) + layout.order.array.size, firsts[-1]),
    )
    cut = len(order) if layout.single is None else layout.single
    # A full matrix has no row with a single entry, and is not listed for the sake of those.
    empty = Sparse.of(factors[:0], [], [], (0, 0))
    parts = [own if layout.is_sparse or isinstance(own, Sparse) else empty for own in matrices]
    patterns = [own if isinstance(own, Sparse) else None for own in parts]
    pattern, places = arranged(patterns, [own.shape for own in matrices], order[:cut], layout.size)
    values = jnp.concatenate([own.ravel() for own in jax.tree.leaves(parts)])
    sparse = rows_times(
        factors[:cut], dataclasses.replace(pattern, values=take(values, places.astype(np.int32)))
    )
    if layout.is_sparse:
        return sparse, None

    rows, places = (
        jnp.zeros((len(order) - cut + 1, layout.size), factors.dtype),
        np.full(firsts[-1] + 1, -1),
    )
    places[order[cut:]] = np.arange(len(order) - cut)
    for matrix, first in zip(matrices, firsts, strict=False):
        if isinstance(matrix, Sparse):
            own = matrix.only(places[first + matrix.rows.array] >= 0)
            rows = rows.at[places[first + own.rows.array], own.columns.array].set(own.values)
        else:
            rows = rows.at[places[first : first + len(matrix)], : matrix.shape[1]].set(matrix)
    return sparse, factors[cut:, None] * rows[:-1]


def _cones(
    layout: Layout, statements: list[Statement], factors: Array, unit: Array
) -> tuple[tuple[Any, ...], tuple[Array, ...]]:
    """Returns each block's cone and its offset."""
    zero, constants, limits = jnp.zeros(layout.size, unit.dtype), [], []
    for index, statement in enumerate(statements):
        own = statement.limits(zero)
        if stated_matrix(statement.term, zero) is None:
            constants.append(rows_at(statements, index, zero))
        else:
            constants.append(jnp.zeros_like(own[1]))
        limits.append([jnp.pad(side, (0, len(constants[-1]) - len(side))) for side in own])
    lowers, uppers = (list(side) for side in zip(*limits, strict=True))
    lower, upper = in_order(layout, lowers, -jnp.inf), in_order(layout, uppers, jnp.inf)
    constant = in_order(layout, constants)
    constant, *ends = (
        factors / unit * own for own in (constant, lower - constant, upper - constant)
    )
    endless = min(ENDLESS, farthest(unit))
    scaled = constant, *(jnp.where(jnp.abs(end) < endless, end, jnp.inf * end) for end in ends)

    kinds = [cone for statement in statements for cone in statement.cones]
    cones, offsets = [], []
    for block, offset, lower, upper in zip(
        layout.blocks, *(_by_block(layout, own) for own in scaled), strict=True
    ):
        if block.members is None:
            cone, offset = (Intervals if layout.two_sided else Nonnegative).of(lower[0], upper[0])
        else:
            cone = jax.tree.map(
                lambda *own: jnp.concatenate(own), *(kinds[k] for k in block.members)
            )
        cones.append(cone)
        offsets.append(offset)
    return tuple(cones), tuple(offsets)


def _hessian(layout: Layout, cost: QuadraticFunction) -> tuple[Array | None, Matrix | None]:
    """Returns the weighted matrix of the objective as its diagonal and the rest."""
    if cost.matrix is None:
        return None, None
    added = layout.size - cost.linear.size
    diagonal = jnp.pad(cost.weight * jnp.maximum(diagonal_of(cost.matrix), 0), (0, added))
    if cost.matrix.ndim == 1:
        return diagonal, None
    if layout.is_sparse:
        rest = _on_pattern(cost.matrix, layout.hessian)
    else:
        rest = jnp.pad(
            jnp.where(jnp.eye(cost.linear.size, dtype=bool), 0, dense(cost.matrix)), (0, added)
        )
    return diagonal, jax.tree.map(lambda own: cost.weight * own, rest)
