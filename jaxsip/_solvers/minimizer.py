"""The solver of `minimize`, and how it prepares a cost."""

import dataclasses
import enum

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg import schur, whitening
from jaxsip._linalg.arithmetic import epsilon, norm, probe
from jaxsip._linalg.sparse import Sparse, column_sums, dense, has_sparse, mapped, sparse, zero_row
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.polyhedron import curvature_of, eliminated_form, pool_of
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction, diagonal_of
from jaxsip._problem.terms import Term
from jaxsip._qp.linear import Clipped, Linear, Pooled
from jaxsip._qp.saddle import FillError, Saddle
from jaxsip._qp.whitened import Whitened
from jaxsip._sets.reading import better_dense
from jaxsip._solvers import routes
from jaxsip._solvers.base import Solver
from jaxsip._stages.active_set.proximal import Proximal
from jaxsip._stages.directions import Dense, Iterative, Preconditioned
from jaxsip._stages.interior import InteriorPoint
from jaxsip._stages.newton import Newton
from jaxsip._stages.stage import Stage

# A dense cost is factorised up to this many variables.
_MAX_DENSE_SIZE = 2000
# So few dense rows leave a sparse factorisation sparse.
_FEW_ROWS = 50
# Up to this many variables, the active-set method walks to a vertex faster than the interior-point
# method converges.
_MAX_VERTEX_SIZE = 400


class Route(enum.Enum):
    """The stage for a cost, and for Newton's method how it finds its directions."""

    PROXIMAL = enum.auto()
    INTERIOR = enum.auto()
    INTERIOR_DENSE = enum.auto()
    NEWTON_DENSE = enum.auto()
    NEWTON_SPARSE = enum.auto()
    NEWTON_ITERATIVE = enum.auto()

    @classmethod
    def of(cls, terms: ByKind[Term], cost: QuadraticFunction) -> "Route":
        sizes = routes.Sizes.of(terms, cost.linear.size)
        few = sizes.equalities + sizes.rows <= _FEW_ROWS and not better_dense(1, sizes.variables)
        if (sizes.sparse or few) and not cost.has_dense_matrix:
            if not (sizes.nonpolyhedral or sizes.soft):
                return cls.INTERIOR
            if sizes.sparse or not sizes.fits_hessian:
                return cls.NEWTON_SPARSE
        if _suits_dense_interior(sizes, cost):
            return cls.INTERIOR_DENSE
        if sizes.variables > _MAX_DENSE_SIZE:
            return cls.NEWTON_ITERATIVE
        if not (sizes.nonpolyhedral or sizes.many_soft_rows):
            return cls.PROXIMAL
        factorises = sizes.fits_hessian or cost.is_tall_and_dense
        return cls.NEWTON_DENSE if factorises else cls.NEWTON_ITERATIVE

    @property
    def is_sparse(self) -> bool:
        return self in (Route.INTERIOR, Route.NEWTON_SPARSE)

    @property
    def is_interior(self) -> bool:
        return self in (Route.INTERIOR, Route.INTERIOR_DENSE)

    def directions(self, variables: int) -> Iterative:
        if self.is_sparse:
            return Preconditioned()
        iterates = self is Route.NEWTON_ITERATIVE or variables > _MAX_DENSE_SIZE
        return Iterative() if iterates else Dense()


def _suits_dense_interior(sizes: routes.Sizes, cost: QuadraticFunction) -> bool:
    """Says whether the interior-point method should take a problem on dense rows and bounds.

    It takes some twenty factorisations, whose order is the lesser of the rows and the variables.
    Where the cost is flat in most directions, as an LP's or a wide fit's is, the answer is all but
    a vertex. The active-set method then takes several steps for each of the n variables, and each
    step reads more than n^2 numbers.
    """
    if sizes.nonpolyhedral or sizes.soft or sizes.sparse or sizes.variables <= _MAX_VERTEX_SIZE:
        return False
    diagonal = cost.matrix is None or cost.matrix.ndim == 1
    rows = sizes.equalities + sizes.rows + (0 if cost.rows is None else len(cost.rows))
    fits = schur.fits((rows, sizes.variables)) and not has_sparse(cost)
    flat = cost.matrix is None or cost.rows is not None or sizes.variables > _MAX_DENSE_SIZE
    return diagonal and fits and flat and not cost.is_tall_and_dense


@dataclasses.dataclass(frozen=True)
class Minimizer(Solver):
    """One stage, by the route, which also finds out whether the sets meet."""

    # The solve sets this once it has seen the problem.
    route: Route = Route.PROXIMAL

    _nearest = True
    _in_order = False

    @property
    def _is_default(self) -> bool:
        return True

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        match self.route:
            case Route.PROXIMAL:
                return [Proximal(warm)]
            case Route.INTERIOR | Route.INTERIOR_DENSE:
                return [InteriorPoint(warm)]
        sizes = routes.Sizes.of(problem.terms, problem.start.size)
        return [Newton(self.route.directions(sizes.variables)), *routes.for_kinks(sizes)]

    def _prepared(self, problem: Problem, default: bool) -> Linear:
        terms, size = problem.terms, problem.start.size
        data_precision = problem.tolerances.data_precision
        if self.route is Route.PROXIMAL:
            pool, factor = pool_of(terms), problem.cost.factor
            frame = Whitened.of(pool, factor and factor.basis)
            pool = pool._replace(matrices=frame.matrices)
            return Pooled(routes.subspace_of(terms, pool, size, data_precision), frame)
        if terms.equalities is None or has_sparse(terms.equalities):
            return Clipped()
        return eliminated_form(ByKind(terms.equalities), data_precision)


def with_rows_for(terms: ByKind[Term], route: Route) -> ByKind[Term]:
    """Puts the rows in the form that the route works in."""
    if route is Route.PROXIMAL or route is Route.NEWTON_ITERATIVE:
        return terms
    if not route.is_sparse:
        return terms.map(routes.written_out)
    return terms.map(
        lambda t: dataclasses.replace(t, matrix=sparse(t.matrix)) if isinstance(t, RowTerm) else t
    )


def factorised(
    cost: QuadraticFunction, terms: ByKind[Term], route: Route, rounding: float
) -> tuple[QuadraticFunction, Array]:
    """Returns the cost ready for the route, without derivatives, and whether it is indefinite."""
    cost = cost.frozen()
    if not cost.has_hessian:
        return cost, jnp.array(False)
    if route in (Route.PROXIMAL, Route.NEWTON_DENSE):
        matrix, rows = (None if own is None else dense(own) for own in (cost.matrix, cost.rows))
    else:
        matrix, rows = cost.matrix, None
    if matrix is None and rows is None:
        return cost, jnp.array(False)
    if isinstance(matrix, Sparse):
        return cost, _is_indefinite(matrix, rounding)
    own = jnp.zeros_like(cost.linear) if matrix is None else diagonal_of(matrix)
    diagonal = jnp.maximum(own, 0) if rows is None else cost.diagonal
    squares = (mapped(jnp.square, t.matrix) for t in terms if isinstance(t, RowTerm))
    columns = lax.stop_gradient(sum(map(column_sums, squares), jnp.zeros_like(own)))
    factor = whitening.factorise(matrix, rows, (own, diagonal), columns, rounding)
    whole = rows is not None or cost.rows is None
    return dataclasses.replace(cost, factor=factor if whole else None), factor.indefinite


def _is_indefinite(matrix: Sparse, rounding: float) -> Array:
    """A factorisation that had to mend a pivot is of another matrix, which a solve reveals."""
    size, diagonal = len(matrix), diagonal_of(matrix)
    right, peak = probe(size, matrix.dtype), jnp.max(jnp.abs(matrix.values))
    ridge = whitening.leeway(size, rounding)
    cost = QuadraticFunction(right, matrix, weight=1 / jnp.where(peak > 0, peak, 1))
    free = jnp.full(size + 1, jnp.inf, matrix.dtype)
    try:
        system = Saddle.of(zero_row(size, matrix.dtype), free, curvature_of(cost, ridge + 0 * peak))
    except FillError:
        raise ValueError(
            f"Quadratic: the sparse {size} x {size} Q is too large to factorise. If it is A' A, "
            "give LeastSquares(A, b)."
        ) from None
    step, _ = system.solve(right, jnp.zeros_like(free))
    misfit = norm(cost.hessian_product(step) + ridge * step - right)
    allowed = ridge * norm(step) + epsilon(step) ** 0.5 * norm(right)
    return (jnp.min(diagonal) < -ridge * peak) | ~(misfit <= allowed)
