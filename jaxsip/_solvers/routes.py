"""Chooses the method of the default solvers, from sizes alone. Each function is a table."""

import dataclasses
from typing import NamedTuple

from jaxsip._linalg.sparse import dense, has_sparse
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.polyhedron import clipped_form, eliminated_form, pool_of
from jaxsip._problem.problem import Problem
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._qp.linear import Clipped, Linear, Pooled
from jaxsip._qp.pool import Pool
from jaxsip._qp.subspace import Subspace
from jaxsip._sets.reading import better_dense, check_dense
from jaxsip._stages.active_set.stage import ActiveSet
from jaxsip._stages.central_path import cone_shape
from jaxsip._stages.direct import Direct
from jaxsip._stages.directions import Dense, Iterative, Preconditioned
from jaxsip._stages.interior import InteriorPoint
from jaxsip._stages.mass_projection import Cutting
from jaxsip._stages.momentum import Momentum
from jaxsip._stages.newton import Newton
from jaxsip._stages.outer import Outer
from jaxsip._stages.stage import Stage
from jaxsip._stages.sweep.l1 import L1Sweep, is_l1_ball
from jaxsip._stages.sweep.stage import Sweep

# A Gram matrix is formed while it is no larger than twice its factor, and has this many rows.
_MAX_GRAM_ROWS = 4000
# A box becomes dense rows if there is another row for every so many variables, up to this size.
# On `portfolio` that would take 2.4 times as long as the clip.
_VARIABLES_PER_ROW = 8
_MAX_ELIMINATED_SIZE = 2000
# Beside curved sets, sparse rows are written out up to this many entries, or if they are few.
_MAX_WRITTEN_OUT = 4_000_000
_FEW_ROWS = 50
# The active-set method takes a step for each bound that binds, so beside fewer rows than that a box
# is faster as projected gradient's clip. In many dimensions a batch's shared products win too.
# Both by a factor of three.
_ACTIVE_SET_DIMENSIONS = (24, 400)
# It eliminates equalities from this share of the variables. Fewer save it less than a third of the
# time, and add half to the wait for compilation.
_ELIMINATED_SHARE = 0.2
# The active-set method holds a slot of n numbers for each constraint that can be active, and
# reads them all at every step. This is n = 2,000 with a box.
_MAX_SLOT_ENTRIES = 4_000_000
# The active-set method takes several steps for each soft row that is missed, where Newton's method
# takes about seventy in all. Beyond this many soft rows, that makes up for its dearer steps.
_MAX_SOFT_ROWS = 1000
# Up to these sizes Newton's Hessian is formed and factorised, which no conditioning can slow down.
_MAX_HESSIAN_SIZE = 1000
_MAX_HESSIAN_WORK = 8_000_000
# One cut for many small cones is too little where equalities tie them together, as they do with a
# row for every so many variables.
_MANY_CONES = 8
_WIDEST_CONE = 10
_PLANT_RATIO = 3
# The QP takes up to this many 1-norm balls exactly, at a cost that grows as their square. Beside
# more rows than one for every so many variables, too few entries stay free for it to gain.
_MAX_L1_BALLS = 4
_VARIABLES_PER_ROW_BESIDE_L1 = 4

# At a kink of a `Sublevel` function, up to n + 1 cuts may be needed at once.
_SPARE_CUTS = 4
_MAX_KINK_WINDOW = 128
# The default window is the longest that keeps this many cuts. A few sets need the memory, to
# stand in for the normals that each has at a corner. Many sets already fill the QP, whose cost
# grows as the square of the cuts.
_DEFAULT_CUTS = 8
# Steps without halving the violation before the fallback takes over. Rows are already exact, so
# with nothing but rows a second try at the QP is all that can help.
_PATIENCE = 20
_POLYHEDRAL_PATIENCE = 2


class Sizes(NamedTuple):
    """All that the choice depends on.

    Attributes:
        variables: The entries of x.
        equalities: The rows that are known to be equalities.
        rows: The other rows.
        box: Whether there are bounds.
        nonpolyhedral: The cuts that the other sets make at one point.
        cones: The small second-order cones that make up those sets, or zero if they are not such.
        l1_balls: The 1-norm balls among those sets.
        mapped: Whether any of those lies behind a linear map.
        functions: Whether any of those is a `Sublevel`, and `kinks` whether one may have any.
        duals: The multipliers of all the terms.
        soft_rows: The rows that share a term with soft ones.
        soft: Whether any term is soft, and `soft_nonpolyhedral` whether one is that is not a row.
        sparse: Whether any rows are sparse, and too large to be written out.
        lone: Whether there is just one set, or just bounds, with a projection of its own.
    """

    variables: int
    equalities: int
    rows: int
    box: bool
    nonpolyhedral: int
    cones: int
    l1_balls: int
    mapped: bool
    functions: bool
    kinks: bool
    duals: int
    soft_rows: int
    soft: bool
    soft_nonpolyhedral: bool
    sparse: bool
    lone: bool

    @classmethod
    def of(cls, terms: ByKind[Term], variables: int) -> "Sizes":
        cones = [cone_shape(term) for term in terms.nonpolyhedral]
        conic = all(0 < width <= _WIDEST_CONE for _, width in cones)
        rough = not all(term.geometry.smooth for term in terms.nonpolyhedral)
        equalities, rows = (0 if t is None else t.size for t in (terms.equalities, terms.rows))
        return cls(
            variables,
            equalities,
            rows,
            terms.box is not None,
            sum(term.pieces for term in terms.nonpolyhedral),
            sum(count for count, _ in cones) if conic and rough else 0,
            sum(term.pieces for term in terms.nonpolyhedral if is_l1_ball(term)),
            any(term.map is not None for term in terms.nonpolyhedral),
            not all(term.linear for term in terms),
            any(term.geometry.has_kinks for term in terms),
            sum(term.size for term in terms),
            rows if terms.rows is not None and terms.rows.soft else 0,
            any(term.soft for term in terms),
            any(term.soft for term in terms.nonpolyhedral),
            has_sparse(terms.polyhedral) and not better_dense(equalities + rows, variables),
            is_lone(terms),
        )

    @property
    def eliminates(self) -> bool:
        """Eliminating equalities turns a box into dense rows, which pays beside many other rows."""
        many = (self.equalities + self.rows) * _VARIABLES_PER_ROW >= self.variables
        return not self.sparse and (
            not self.box or (many and self.variables <= _MAX_ELIMINATED_SIZE)
        )

    @property
    def fits_hessian(self) -> bool:
        work = self.variables * self.duals
        return self.variables <= _MAX_HESSIAN_SIZE and work <= _MAX_HESSIAN_WORK

    @property
    def many_soft_rows(self) -> bool:
        return self.soft_rows > _MAX_SOFT_ROWS

    @property
    def fits_active_set(self) -> bool:
        fits = min(self.variables, self.duals) * self.variables <= _MAX_SLOT_ENTRIES
        return fits and not (self.nonpolyhedral or self.sparse or self.many_soft_rows)

    @property
    def suits_active_set(self) -> bool:
        rows, (least, most) = self.equalities + self.rows, _ACTIVE_SET_DIMENSIONS
        few = self.variables - self.equalities <= min(max(_VARIABLES_PER_ROW * rows, least), most)
        return rows > 0 and few and self.fits_active_set

    @property
    def plant_with_cones(self) -> bool:
        tied = self.equalities < self.variables <= _PLANT_RATIO * self.equalities
        fits = self.eliminates and self.fits_hessian and not self.soft
        return tied and fits and self.cones >= _MANY_CONES

    @property
    def few_l1_balls_and_rows(self) -> bool:
        rows = self.equalities + self.rows
        alone = self.nonpolyhedral == 1 and not (rows or self.box)
        few = rows <= min(
            max(self.variables / _VARIABLES_PER_ROW_BESIDE_L1, _MAX_L1_BALLS), _FEW_ROWS
        )
        return 0 < self.l1_balls <= _MAX_L1_BALLS and few and not (alone or self.soft)

    @property
    def large_behind_maps(self) -> bool:
        large = self.variables > _MAX_HESSIAN_SIZE
        return self.mapped and large and not (self.functions or self.soft)


def with_rows_for(terms: ByKind[Term], variables: int, factorises: bool) -> ByKind[Term]:
    """Writes out the sparse rows that would gain nothing from staying sparse.

    Only a default solver `factorises` them, or multiplies by them around the active-set method.
    Beside curved sets its fast stage needs dense rows, so they stay sparse only if they are large.
    """
    sizes = Sizes.of(terms, variables)
    rows = sizes.equalities + sizes.rows
    large = rows * variables > _MAX_WRITTEN_OUT and rows > _FEW_ROWS
    if factorises and (
        sizes.suits_active_set or (sizes.sparse and (large or not sizes.nonpolyhedral))
    ):
        return terms
    return terms.map(written_out)


def written_out(term: Term) -> Term:
    if not (isinstance(term, RowTerm) and has_sparse(term)):
        return term
    check_dense(
        term.size, term.matrix.shape[1], "This solver", "The default solvers keep rows sparse."
    )
    return dataclasses.replace(term, matrix=dense(term.matrix))


def prepared(problem: Problem, default: bool) -> Linear:
    """Returns the rows and bounds in the form that the QP works in."""
    terms, data_precision = problem.terms, problem.tolerances.data_precision
    sizes = Sizes.of(terms, problem.start.size)
    if default and sizes.lone:
        return Clipped()
    if default and sizes.suits_active_set:
        return Pooled(subspace_of(terms, pool_of(terms), sizes.variables, data_precision))
    if not sizes.eliminates:
        return clipped_form(terms)
    rows = sizes.rows + sizes.box * sizes.variables
    return eliminated_form(terms, data_precision, rows <= min(2 * sizes.variables, _MAX_GRAM_ROWS))


def subspace_of(
    terms: ByKind[Term], pool: Pool, variables: int, data_precision: float
) -> Subspace | None:
    """Eliminates equalities for the active-set method, if there may be many."""
    sizes = Sizes.of(terms, variables)
    two_sided = isinstance(terms.rows, RowTerm) and terms.rows.lower is not None
    if sizes.eliminates and (two_sided or sizes.equalities >= _ELIMINATED_SHARE * variables):
        return Subspace.of(pool, variables, sizes.equalities, two_sided, data_precision)
    return None


def for_nearest_point(sizes: Sizes, warm: bool) -> list[Stage]:
    """The factors are how much slower the benchmark's row is by the next route that takes it."""
    if exact := _exact_stage(sizes, warm):
        return [exact]
    if sizes.sparse or sizes.soft_nonpolyhedral or sizes.many_soft_rows:
        return [newton(sizes)]
    if sizes.plant_with_cones:
        # `landing`: 3.
        return [Newton(Dense(), cones=True)]
    if sizes.large_behind_maps:
        # `denoise`: 200.
        return [Momentum(), _sure_stage(sizes)]
    # `rebalance`: 8.
    first = L1Sweep() if sizes.few_l1_balls_and_rows else Sweep()
    return [first, _sure_stage(sizes), *for_kinks(sizes)]


def for_kinks(sizes: Sizes) -> list[Stage]:
    """Newton's method sees one gradient at a time, so only a bundle of cuts settles on a kink."""
    window = min(sizes.variables + _SPARE_CUTS, _MAX_KINK_WINDOW)
    cuts = sizes.equalities + sizes.rows + (sizes.box + sizes.nonpolyhedral) * (window + 2)
    fits = not sizes.sparse and cuts * sizes.variables <= _MAX_SLOT_ENTRIES
    return [Outer(window, "all")] if sizes.kinks and fits and not sizes.soft else []


def for_any_point(sizes: Sizes, window: int, fallback: bool, unroll: bool) -> list[Stage]:
    if unroll or not fallback:
        return [Cutting(window, None, unroll)]
    if exact := _exact_stage(sizes, warm=False):
        return [exact]
    patience = _PATIENCE if sizes.nonpolyhedral else _POLYHEDRAL_PATIENCE
    return [Cutting(window, patience, unroll), _sure_stage(sizes)]


def _exact_stage(sizes: Sizes, warm: bool) -> Stage | None:
    """Returns a stage that is both fast and sure to end, if the problem has one."""
    if sizes.lone:
        return Direct()
    if sizes.sparse and not (sizes.nonpolyhedral or sizes.soft):
        return InteriorPoint(warm)
    return ActiveSet(warm) if sizes.suits_active_set else None


def default_window(sizes: Sizes) -> int:
    return max(_DEFAULT_CUTS // max(sizes.nonpolyhedral, 1) - 1, 0)


def _sure_stage(sizes: Sizes) -> Stage:
    return ActiveSet(warm=True) if sizes.fits_active_set else newton(sizes)


def newton(sizes: Sizes) -> Newton:
    return Newton(
        Preconditioned() if sizes.sparse else Dense() if sizes.fits_hessian else Iterative()
    )
