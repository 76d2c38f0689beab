"""Dykstra's method, and alternating projections, which is the same without corrections."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import nearness, residuals
from jaxsip._judge.candidate import Candidate
from jaxsip._linalg.arithmetic import dot
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._qp.constraints import clip
from jaxsip._qp.linear import PolyhedralForm
from jaxsip._solution import Status
from jaxsip._stages.cutting import Differentiate, onto_equalities, prepare_equalities
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._tracing.instances import select
from jaxsip._tracing.records import record, static


def correct(term: Term, x: Array, dual: Array) -> tuple[Array, Array, Array]:
    """Takes Dykstra's step for one term, and returns x, the new dual and its support point.

    Behind a linear map, or for stacked sets, this is a proximal gradient step on the dual.
    """
    values = term.apply(x) + term.gain * dual
    support = term.project(values)
    corrected = (values - support) / term.gain
    return x - term.adjoint(x, corrected - dual), corrected, support


def _row_by_row(term: RowTerm, x: Array, duals: Array) -> tuple[Array, Array]:
    def visit(x: Array, row: tuple[Array, Array | None, Array, Array]) -> tuple[Array, Array]:
        normal, lower, upper, dual = row
        value = dot(normal, x) + dual
        corrected = value - clip(lower, upper, value)
        return x - (corrected - dual) * normal, corrected

    return lax.scan(visit, x, (term.matrix, term.lower, term.upper, duals))


class _State(NamedTuple):
    x: Array
    duals: Duals
    equalities: tuple[PolyhedralForm | None, ...]
    supports: tuple[Array | None, ...] = ()


@record
class DykstraSteps(Stage):
    offers = Offers.AT_TIMES

    @property
    def name(self) -> str:
        return "Dykstra's method"

    def init(self, problem: Problem, progress: Progress) -> _State:
        x = problem.start
        for term, dual in zip(problem.terms, progress.duals, strict=True):
            x -= term.adjoint(x, dual)
        supports = (None if isinstance(t, RowTerm) else t.apply(x) for t in problem.terms)
        return _State(
            x=x,
            duals=progress.duals,
            equalities=prepare_equalities(problem),
            supports=tuple(supports),
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        x, duals, supports = state.x, [], []
        for term, dual, linear in zip(problem.terms, state.duals, state.equalities, strict=True):
            support = None
            if linear is not None and linear.hull is not None:
                x, before = x + linear.to_equalities(x), x
                dual = dual + linear.hull.multipliers(before - x)
            elif isinstance(term, RowTerm):
                x, dual = _row_by_row(term, x, dual)
            else:
                x, dual, support = correct(term, x, dual)
            duals.append(dual)
            supports.append(support)
        swept = state._replace(x=x, duals=problem.terms.like(duals), supports=tuple(supports))
        residual = nearness.kkt_residual(problem, Candidate(x, swept.duals, supports))
        # x may stand still for many sweeps while the corrections move, so only they can stall.
        still = jnp.all(joined(duals, x) == joined(state.duals, x))
        status = first_of((still, Status.STALLED), (residual <= problem.tolerance(x) / 2, OFFERED))
        return select(steps_left > 0, swept, state), Report(x, status)

    def offer(self, problem: Problem, state: _State, progress: Progress) -> Offer:
        return Offer(Candidate(state.x, state.duals, state.supports))


@record
class Alternating(Stage):
    differentiate: Differentiate | None = static()

    @property
    def name(self) -> str:
        return "alternating projections"

    def init(self, problem: Problem, progress: Progress) -> _State:
        return _State(x=progress.x, duals=ByKind(), equalities=prepare_equalities(problem))

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        x = state.x
        for term, linear in zip(problem.terms, state.equalities, strict=True):
            if linear is not None:
                x = onto_equalities(problem, term, linear, x, self.differentiate)
            elif isinstance(term, RowTerm):
                x, _ = _row_by_row(term, x, jnp.zeros_like(term.upper))
            else:
                x = _onto_pieces(term, x)
        inside = residuals.within(problem.with_float32_slack(), problem.violations(x))
        status = first_of((inside, OFFERED), (jnp.all(x == state.x), Status.STALLED))
        return state._replace(x=x), Report(x, status)


def _onto_pieces(term: Term, x: Array) -> Array:
    """Projects onto the deepest cut, which for a single set is its projection."""
    cut = term.cuts(x).deepest()
    return x - jnp.maximum(cut.excess, 0) @ cut.normals
