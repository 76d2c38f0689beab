"""Chooses how a nearest point is differentiated: exactly, at a kink, or smoothed."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import kinks
from jaxsip._derivatives.deferred import deferred
from jaxsip._derivatives.implicit import attach
from jaxsip._derivatives.systems import Answer, Context
from jaxsip._linalg.arithmetic import with_value
from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.barrier_term import BarrierTerm
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.polyhedron import clipped_form, eliminated_form
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._solution import Status
from jaxsip._solvers import method
from jaxsip._stages import loop, outset
from jaxsip._stages.stage import RUNNING, Progress
from jaxsip._tracing.instances import select
from jaxsip._tracing.rare import rarely


class Solved(NamedTuple):
    """A finished solve. Only `start` and `terms` have derivatives.

    Under a cost, that takes the place of `start`, and brings the `system` of `Context`.
    """

    problem: Problem
    progress: Progress
    start: Any
    terms: ByKind[Term]
    limits: loop.Limits
    system: Any = None


def exact(solved: Solved) -> Answer:
    """Returns x and the duals, as differentiable functions."""
    return _attached(solved, with_duals=True)


def exact_point(solved: Solved) -> Array:
    if all(term.linear for term in solved.terms):
        return _point(solved)
    return deferred(_point, solved.progress.x, solved)


def smoothed_point(solved: Solved, whole: ByKind[Term], weight: Array) -> Array:
    """Returns x with the derivative of the barrier problem on the terms `whole`."""
    return deferred(_smoothed, solved.progress.x, solved, whole, weight)


def _point(solved: Solved) -> Array:
    return _attached(solved, with_duals=False).x


def _attached(solved: Solved, with_duals: bool) -> Answer:
    problem, progress, start, terms, _, system = solved
    x, converged = progress.x, progress.status == Status.CONVERGED.value
    duals, frozen = select(converged, progress.duals, problem.zero_duals()), problem.terms_at(x)
    scaled = terms.map(lambda term, like: term.scaled_as(like), frozen)
    saturated = frozen.map(lambda term, dual: term.saturated(x, dual), duals)

    data_precision = problem.tolerances.data_precision
    context = Context(problem.linear, converged, jnp.array(True), saturated, data_precision, system)
    if problem.soft or not any(term.has_kinks for term in terms):
        answer = attach(Answer(x, duals), start, scaled, context)
        return answer if with_duals else answer._replace(duals=ByKind())
    # The sides of a kink are one more term. It is idle unless it stands in for the functions.
    kinked = converged & kinks.on_kink(problem, x, duals)
    sides, complete = kinks.find_sides(problem, x, duals, kinked)
    others = terms.map(lambda term, y: y if term.linear else jnp.where(kinked, 0, y), duals)
    extra = kinks.as_term(sides, scaled, x, problem.scale)
    flags = saturated.plus(extra.saturated(x, sides.multipliers))
    context = dataclasses.replace(context, reliable=complete, saturated=flags)
    answer = attach(Answer(x, others.plus(sides.multipliers)), start, scaled.plus(extra), context)
    return answer._replace(
        duals=kinks.by_output(sides, terms, answer.duals) if with_duals else ByKind()
    )


def _smoothed(solved: Solved, whole: ByKind[Term], weight: Array) -> Array:
    """Where the barrier problem has no answer, as without an interior, the exact rule stands."""
    exact_problem, ended = solved.problem, solved.progress
    others = dataclasses.replace(whole, equalities=None)
    terms = ByKind(whole.equalities, curved=tuple(BarrierTerm.on(t, weight) for t in others))
    frozen, sparse = lax.stop_gradient(terms), has_sparse(whole.polyhedral)
    data_precision = exact_problem.tolerances.data_precision
    linear = clipped_form(frozen) if sparse else eliminated_form(frozen, data_precision)
    scale = jnp.maximum(exact_problem.scale, jnp.sqrt(weight))
    problem = dataclasses.replace(
        exact_problem.with_scale(scale), terms=frozen, restated=(), linear=linear
    )

    status = jnp.where(ended.status == Status.CONVERGED.value, RUNNING, ended.status)
    fresh = outset.fresh(problem, status, ended.violation)._replace(x=ended.x, residual=0 * scale)
    stage = method.newton(method.Sizes.of(frozen, problem.start.size)._replace(sparse=sparse))
    progress = loop.run(stage, problem, fresh, solved.limits)
    x = _point(solved._replace(problem=problem, progress=progress, terms=terms))
    failed = (progress.status != Status.CONVERGED.value) & (status == RUNNING)
    return with_value(rarely(failed, lambda: jnp.where(failed, _point(solved), x), x), ended.x)
