"""A route: the stages that solve a problem, and the form in which they need its rows."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.sparse import dense, has_sparse, sparse, zero_row
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.conic_program import on_patterns
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._qp.linear import PolyhedralForm
from jaxsip._sets.reading import check_dense
from jaxsip._solvers import linear_forms
from jaxsip._stages.directions import DenseFactor, LinearSolver
from jaxsip._stages.stage import Stage


class RowFormat(enum.Enum):
    """How the matrices of the rows are stored."""

    AS_GIVEN = enum.auto()
    DENSE = enum.auto()
    SPARSE = enum.auto()


class Route(NamedTuple):
    """How one problem is solved. It holds no arrays, and keys a compilation.

    Attributes:
        stages: The method, and then the stages of its fallback.
        rows: The format of the rows, unless a `layout` says where they are sparse.
        linear_form: Factorises the rows and bounds for the stages and for the derivative.
        factorises_hessian: Whether a cost gets a dense factor of its Hessian.
        linear_solver: What solves Newton's systems, for the derivative of a cost.
        layout: That of the interior-point method, if it minimises a cost.
    """

    stages: tuple[Stage, ...]
    rows: RowFormat = RowFormat.DENSE
    linear_form: Callable[[Problem], PolyhedralForm] = linear_forms.for_cuts
    factorises_hessian: bool = False
    linear_solver: LinearSolver = DenseFactor()
    layout: Layout | None = None

    @property
    def uses_warm_start(self) -> bool:
        return all(stage.uses_warm_start for stage in self.stages)

    def formatted(self, terms: ByKind[Term], like: Array) -> ByKind[Term]:
        """Returns the terms with their rows in this route's format."""
        if self.stages and not terms:
            # Every stage needs a term, so 0 <= inf stands in.
            is_sparse = self.rows is RowFormat.SPARSE
            row = zero_row(like.size, like.dtype) if is_sparse else jnp.zeros_like(like)[None]
            idle = RowTerm.of_halfspaces(row, jnp.full(1, jnp.inf, like.dtype))
            terms = dataclasses.replace(terms, rows=dataclasses.replace(idle, owners=(0,)))
        if self.layout is not None:
            return on_patterns(terms, self.layout)
        return terms.map(self._formatted_term)

    def _formatted_term(self, term: Term) -> Term:
        if not isinstance(term, RowTerm) or self.rows is RowFormat.AS_GIVEN:
            return term
        if self.rows is RowFormat.SPARSE:
            return dataclasses.replace(term, matrix=sparse(term.matrix))
        if has_sparse(term):
            remedy = "The default solvers keep rows sparse."
            check_dense(term.size, term.matrix.shape[1], "This solver", remedy)
        return dataclasses.replace(term, matrix=dense(term.matrix))
