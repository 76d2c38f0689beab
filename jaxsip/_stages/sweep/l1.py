"""The sweep, with 1-norm balls inside its QP.

One cut a step finds the face of such a ball only slowly, since the face has as many normals as the
answer has entries at the center.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.polyhedron import clipped_form
from jaxsip._problem.problem import Problem
from jaxsip._qp.constraints import Bounds
from jaxsip._stages.stage import Progress, Report
from jaxsip._stages.sweep.stage import Sweep
from jaxsip._tracing.records import record


def is_l1_ball(term: Any) -> bool:
    return term.l1_bounds is not None and term.in_place


@record
class L1Sweep(Sweep):
    """The balls' multipliers follow those of the rows, and their normals count as the box's."""

    @property
    def name(self) -> str:
        return "Dykstra sweep with 1-norm balls"

    def init(self, problem: Problem, progress: Progress) -> Any:
        duals = progress.duals
        pairs = list(zip(problem.terms.nonpolyhedral, duals.nonpolyhedral, strict=True))
        peaks = [jnp.max(jnp.abs(t.by_piece(y)), axis=1) for t, y in pairs if is_l1_ball(t)]
        others = ByKind(
            equalities=duals.equalities,
            rows=joined([*([] if duals.rows is None else [duals.rows]), *peaks], progress.x),
            box=jnp.zeros_like(progress.x),
            nonpolyhedral=tuple(y for t, y in pairs if not is_l1_ball(t)),
        )
        return super().init(_inner(problem), progress._replace(duals=others))

    def step(self, problem: Problem, state: Any, steps_left: Array) -> tuple[Any, Report]:
        return super().step(_inner(problem), state, steps_left)

    def duals(
        self, problem: Problem, state: Any, x: Array
    ) -> tuple[Duals, tuple[Array | None, ...]]:
        inner: Any = _inner(problem)
        l1_bounds, latest, near = inner.linear.l1_bounds, state.latest, problem.rounding(x)
        rows, peaks = jnp.split(latest.rows, [len(latest.rows) - len(l1_bounds.radii)])
        found, known = super().duals(inner, state._replace(latest=latest._replace(rows=rows)), x)
        shares = l1_bounds.shares(peaks, x, latest.clipped, near)
        rest, box = latest.clipped - sum(shares), inner.linear.box
        at_bound = jnp.where(rest > 0, x >= box.upper - near, x <= box.lower + near)
        others, nonpolyhedral, supports = iter(zip(found.nonpolyhedral, known, strict=True)), [], []
        for term in problem.terms.nonpolyhedral:
            if is_l1_ball(term):
                dual, support, shares = shares[: term.pieces].ravel(), None, shares[term.pieces :]
            else:
                dual, support = next(others)
            nonpolyhedral.append(dual)
            supports.append(support)
        on_box = None if problem.terms.box is None else jnp.where(at_bound, rest, 0)
        return ByKind(
            equalities=found.equalities,
            rows=found.rows,
            box=on_box,
            nonpolyhedral=tuple(nonpolyhedral),
        ), tuple(supports)


def _inner(problem: Problem) -> Problem:
    """Returns the problem with the balls among its linear constraints."""
    balls: list[Any] = [term for term in problem.terms.nonpolyhedral if is_l1_ball(term)]
    l1_bounds = jax.tree.map(
        lambda *rows: jnp.concatenate(rows), *(term.l1_bounds for term in balls)
    )
    linear = clipped_form(problem.terms)
    free = jnp.full_like(problem.start, jnp.inf)
    linear = dataclasses.replace(linear, l1_bounds=l1_bounds, box=linear.box or Bounds(-free, free))
    nonpolyhedral = tuple(term for term in problem.terms.nonpolyhedral if not is_l1_ball(term))
    terms, restated = (
        dataclasses.replace(problem.terms, nonpolyhedral=nonpolyhedral),
        (*problem.restated, *balls),
    )
    return dataclasses.replace(problem, terms=terms, restated=restated, linear=linear)
