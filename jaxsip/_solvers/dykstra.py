"""Dykstra's method, and alternating projections, which is the same without corrections."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._loop import Progress, Report, Stage, verdict
from jaxsip._numerics import dot
from jaxsip._parts import clip
from jaxsip._qp.window import Linear
from jaxsip._solution import Status
from jaxsip._solvers.base import Solver
from jaxsip._solvers.cutting import onto_equalities, prepare_equalities
from jaxsip._task import Duals, Task
from jaxsip._terms import RowTerm, Term


@dataclasses.dataclass(frozen=True)
class Dykstra(Solver):
    """Dykstra's method: the classical baseline for `nearest_point`.

    A step visits the sets in order, and the inequality rows of a set one at a time.
    """

    _nearest = True

    def _stages(self, task: Task, *, warm: bool, unroll: bool) -> list[Stage]:
        for term in task.terms:
            if not term.linear:
                raise TypeError(
                    f"Dykstra needs projections, and sets[{term.owners[0]}] is known only by a "
                    "function's gradient. Use the default solver or OuterApproximation."
                )
        return [_Corrected()]


@dataclasses.dataclass(frozen=True)
class AlternatingProjections(Solver):
    """Cyclic projections: the classical baseline for `find_point`.

    A step visits the sets in order, and the inequality rows of a set one at a time. A set without
    a direct projection is replaced by its cut.
    """

    _nearest = False

    def _stages(self, task: Task, *, warm: bool, unroll: bool) -> list[Stage]:
        return [_Alternating(unroll)]


def correct(term: Term, x: Array, dual: Array) -> tuple[Array, Array, Array]:
    """Takes Dykstra's step for one term, and returns x, the new dual and its witness.

    Behind a linear map, or for stacked sets, this is a proximal gradient step on the dual.
    """
    values = term.apply(x) + term.gain * dual
    witness = term.project(values)
    corrected = (values - witness) / term.gain
    return x - term.pull(x, corrected - dual), corrected, witness


def _row_by_row(term: RowTerm, x: Array, duals: Array) -> tuple[Array, Array]:
    def visit(x: Array, row: tuple[Array, Array | None, Array, Array]) -> tuple[Array, Array]:
        normal, lower, upper, dual = row
        value = dot(normal, x) + dual
        corrected = value - clip(lower, upper, value)
        return x - (corrected - dual) * normal, corrected

    return lax.scan(visit, x, (term.matrix, term.lower, term.upper, duals))


class _Work(NamedTuple):
    x: Array
    duals: Duals
    equalities: tuple[Linear | None, ...]


class _Corrected(Stage):
    def init(self, task: Task, progress: Progress) -> _Work:
        x = task.start
        for term, dual in zip(task.terms, progress.duals, strict=True):
            x -= term.pull(x, dual)
        return _Work(x, progress.duals, prepare_equalities(task))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        x, duals, witnesses = work.x, [], []
        for term, dual, linear in zip(task.terms, work.duals, work.equalities, strict=True):
            witness = None
            if linear is not None and linear.hull is not None:
                x, before = x + linear.to_equalities(x), x
                dual = dual + linear.hull.multipliers(before - x)
            elif isinstance(term, RowTerm):
                x, dual = _row_by_row(term, x, dual)
            else:
                x, dual, witness = correct(term, x, dual)
            duals.append(dual)
            witnesses.append(witness)
        residual = task.residual(x, tuple(duals), witnesses)
        # x may stand still for many sweeps while the corrections move, so only they can stall.
        still = jnp.all(jnp.concatenate(duals) == jnp.concatenate(work.duals))
        status = verdict(
            (residual <= task.tolerance(x) / 2, Status.CONVERGED), (still, Status.STALLED)
        )
        return work._replace(x=x, duals=tuple(duals)), Report(x, status, residual, tuple(duals))


@dataclasses.dataclass(frozen=True)
class _Alternating(Stage):
    unroll: bool

    def init(self, task: Task, progress: Progress) -> _Work:
        return _Work(progress.x, (), prepare_equalities(task))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        x = work.x
        for term, linear in zip(task.terms, work.equalities, strict=True):
            if linear is not None:
                x = onto_equalities(task, term, linear, x, self.unroll)
            elif isinstance(term, RowTerm):
                x, _ = _row_by_row(term, x, jnp.zeros_like(term.upper))
            else:
                x = _onto_pieces(term, x)
        inside = task.violation(x) <= task.tolerance(x)
        status = verdict((inside, Status.CONVERGED), (jnp.all(x == work.x), Status.STALLED))
        return work._replace(x=x), Report(x, status)


def _onto_pieces(term: Term, x: Array) -> Array:
    """Projects onto the deepest cut, which for a single set is its projection."""
    cut = term.cuts(x).deepest()
    return x - jnp.maximum(cut.excess, 0) @ cut.normals
