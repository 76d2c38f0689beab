"""Chooses how an answer is differentiated: exactly, at a kink, or smoothed."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import kinks
from jaxsip._derivatives.context import Answer, Context
from jaxsip._derivatives.costs import least_value
from jaxsip._derivatives.deferred import deferred
from jaxsip._derivatives.implicit import attach, newton_step
from jaxsip._linalg.arithmetic import divide, epsilon, largest, norm, quick_norm, with_value
from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.barrier_term import BarrierTerm
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.polyhedron import clipped_form, eliminated_form
from jaxsip._problem.problem import LENIENCE, Problem
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._solution import Status
from jaxsip._solvers import routes
from jaxsip._stages import initialisation, loop
from jaxsip._stages.stage import RUNNING, Progress, Stage
from jaxsip._tracing.instances import any_instance, select

# The barrier problem is solved at most this often, each time with more limits held as equalities.
_MAX_ATTEMPTS = 6
# A missing slack counts from this many tolerances. Less may be too small for the solver to see.
_VISIBLE = 3
# Polishing ends once no dual changes by this share, or is given up after so many steps.
_SETTLED = 0.02
_MAX_POLISHING_STEPS = 30
# One of its steps takes at most this share off a dual.
_DEEPEST = 0.9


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


def least(solved: Solved, answer: Answer, value: Array) -> Array:
    """Returns the `value` of a cost at the answer, with the derivative of the least cost."""
    return deferred(_least, value, solved, answer, value)


def _least(solved: Solved, answer: Answer, value: Array) -> Array:
    _, scaled, context = _linearised(solved)
    return with_value(least_value(answer, solved.start, scaled, context), value)


def _point(solved: Solved) -> Array:
    return _attached(solved, with_duals=False).x


def _linearised(solved: Solved) -> tuple[Answer, ByKind[Term], Context]:
    """Returns what `attach` takes, besides the start."""
    problem, progress, _, terms, _, system = solved
    x, converged = progress.x, progress.status == Status.CONVERGED.value
    frozen = problem.terms_at(x)
    duals = frozen.map(lambda term, dual: term.with_constant_penalties(x, dual), progress.duals)
    duals = select(converged, duals, problem.zero_duals())
    scaled = terms.map(lambda term, like: term.scaled_as(like), frozen)
    saturated = frozen.map(lambda term, dual: term.saturated(x, dual), duals)

    data_precision = problem.tolerances.data_precision
    context = Context(problem.linear, converged, jnp.array(True), saturated, data_precision, system)
    if system is not None or not is_lone(terms):
        steps = frozen.map(functools.partial(_step, problem, x), duals, saturated)
        context = dataclasses.replace(context, steps=steps, units=problem.units)
    return Answer(x, duals), scaled, context


def _attached(solved: Solved, with_duals: bool) -> Answer:
    problem, _, start, terms, *_ = solved
    (x, duals), scaled, context = _linearised(solved)
    converged, saturated = context.solved, context.saturated
    if problem.soft or not any(term.geometry.has_kinks for term in terms):
        answer = attach(Answer(x, duals), start, scaled, context)
        return answer if with_duals else answer._replace(duals=ByKind())
    # The sides of a kink are one more term. It is idle unless it stands in for the functions.
    kinked = converged & kinks.on_kink(problem, x, duals)
    sides, complete = kinks.find_sides(problem, x, duals, kinked)
    others = terms.map(lambda term, y: y if term.linear else jnp.where(kinked, 0, y), duals)
    extra = kinks.as_term(sides, scaled, x, problem.scale)
    flags = saturated.plus(extra.saturated(x, sides.multipliers))
    more = context.steps and context.steps.plus(1)
    context = dataclasses.replace(context, reliable=complete, saturated=flags, steps=more)
    answer = attach(Answer(x, others.plus(sides.multipliers)), start, scaled.plus(extra), context)
    return answer._replace(
        duals=kinks.by_output(sides, terms, answer.duals) if with_duals else ByKind()
    )


def _step(problem: Problem, x: Array, term: Term, dual: Array, saturated: Array) -> Any:
    """Scales a dual so that neither it nor the values to which it is added hide the other.

    It is too long under heavy weights, or if it is only the noise of a far x0 beside a slack set.
    Under a cost it is too short if it holds only light entries.
    """
    if term is problem.terms.equalities or (
        problem.cost is None and not problem.terms.nonpolyhedral
    ):
        return 1
    lengths, eps = term.block_lengths(dual), epsilon(x)
    size = problem.strictness(x) * problem.moved_size(x) / LENIENCE
    size = jnp.maximum(term.block_lengths(term.apply(x)), size)
    whole = jnp.where(size > 0, divide(size, lengths, 1), 1)
    if problem.cost is not None:
        step = jnp.clip(problem.precision.accuracy * whole, 1, eps**-2)
        return step if term.caps is None else jnp.where(saturated, 1, step)
    faint = (lengths > 0) & (lengths < problem.tolerance(x))
    nearness = jnp.clip(divide(quick_norm(x), problem.moved_size(x), 1), eps**0.5, 1)
    return jnp.where(faint, nearness, 1 if term.entrywise else jnp.minimum(whole, 1))


def _smoothed(solved: Solved, whole: ByKind[Term], weight: Array) -> Array:
    exact_problem, ended = solved.problem, solved.progress
    others = dataclasses.replace(whole, equalities=None)
    cost = exact_problem.cost
    curvature = 1.0 if cost is None else jnp.minimum(jnp.min(cost.diagonal), 1)
    barriers = tuple(BarrierTerm.on(term, weight, curvature) for term in others)
    terms = ByKind(whole.equalities, nonpolyhedral=barriers)
    frozen, sparse = lax.stop_gradient(terms), has_sparse(whole.polyhedral)
    tolerances = exact_problem.tolerances
    data_precision = tolerances.data_precision
    linear = clipped_form(frozen) if sparse else eliminated_form(frozen, data_precision)
    scale = jnp.maximum(exact_problem.scale, jnp.sqrt(weight))
    # The slacks decide the derivative. They are of the size of x, however far off x0 is.
    size = norm(ended.x) + weight / (
        norm(exact_problem.negative_gradient(ended.x)) + jnp.sqrt(weight)
    )
    rtol = tolerances.rtol * jnp.minimum(divide(size, exact_problem.moved_size(ended.x), 1), 1)
    atol = tolerances.atol * jnp.minimum(scale, 1)
    tolerances = dataclasses.replace(tolerances, rtol=rtol, atol=atol, scale=scale)
    problem = dataclasses.replace(
        exact_problem, terms=frozen, restated=(), linear=linear, tolerances=tolerances
    )
    stage = routes.newton(routes.Sizes.of(frozen, problem.start.size)._replace(sparse=sparse))
    frozen, progress, pending, _ = _attempted(stage, problem, ended, solved.limits, size)
    close = progress.residual <= problem.precision.accuracy * size
    reached = ~pending & ((progress.status == Status.CONVERGED.value) | close)

    barrier = solved._replace(
        problem=dataclasses.replace(problem, terms=frozen),
        progress=progress._replace(status=ended.status),
        terms=terms,
    )
    answer, scaled, context = _linearised(barrier)
    answer, sound = _polished(*lax.stop_gradient((answer, solved.start, scaled, context)))
    context = dataclasses.replace(context, reliable=reached & sound)
    x = attach(answer, solved.start, scaled, context).x
    # The derivative of the way back from a metric's variables must be taken at the barrier's point.
    # The caller puts in the answer after that.
    return with_value(x, ended.x) if problem.units is None else x


class _Attempt(NamedTuple):
    """`terms` are those that gave `progress`, unless the instance is `pending`."""

    terms: ByKind[Term]
    progress: Progress
    pending: Array
    turns: Array


def _attempted(
    stage: Stage, problem: Problem, ended: Progress, limits: loop.Limits, size: Array
) -> _Attempt:
    """Solves a barrier problem. Limits that turn out to leave no room become equalities."""
    status = jnp.where(ended.status == Status.CONVERGED.value, RUNNING, ended.status)
    fresh = initialisation.fresh(problem, status, ended.violation)._replace(
        x=ended.x, residual=0 * size
    )

    def attempt(last: _Attempt) -> _Attempt:
        own = dataclasses.replace(problem, terms=last.terms)
        start = fresh._replace(status=jnp.where(last.pending, status, Status.STALLED.value))
        progress = select(last.pending, loop.run(stage, own, start, limits), last.progress)
        failed = last.pending & (progress.status != Status.CONVERGED.value)
        least = jnp.where(failed, _VISIBLE * problem.tolerance(progress.x), jnp.inf)
        pending, closed = jnp.array(False), []
        each = last.terms, own.terms_at(progress.x), progress.duals
        for term, scaled, dual in zip(*each, strict=True):
            if isinstance(term, BarrierTerm) and isinstance(scaled, BarrierTerm):
                shut = scaled.without_room(dual, least, size, (progress.x, ended.x))
                term = dataclasses.replace(term, equal=term.equal | shut)
                pending |= jnp.any(shut)
            closed.append(term)
        return _Attempt(last.terms.like(closed), progress, pending, last.turns + 1)

    return lax.while_loop(
        lambda last: any_instance(last.pending) & (last.turns < _MAX_ATTEMPTS),
        attempt,
        _Attempt(problem.terms, fresh, status == RUNNING, jnp.int32(0)),
    )


class _Polishing(NamedTuple):
    """`change` is the largest share by which the last step changed a barrier's dual."""

    answer: Answer
    change: Array
    turns: Array


def _polished(
    answer: Answer, start: Any, terms: ByKind[Term], context: Context
) -> tuple[Answer, Array]:
    """Gets each slack right at its own scale, which a tolerance for all of x does not ask.

    Slacks that are lost in rounding never settle, and `answer` stands if the others are right.
    The flag says whether those of the result are.
    """

    def improve(last: _Polishing) -> _Polishing:
        step = newton_step(last.answer, start, terms, context)
        each = zip(terms, last.answer.duals, step.duals, strict=True)
        shares = [t.shares(y, less) for t, y, less in each if isinstance(t, BarrierTerm)]
        length = _DEEPEST / jnp.maximum(largest(shares, answer.x), _DEEPEST)
        after = jax.tree.map(lambda own, less: own - length * less, last.answer, step)
        change = jnp.where(unsettled(last), largest(map(jnp.abs, shares), answer.x), last.change)
        after = select(unsettled(last) & jnp.isfinite(norm(step.x)), after, last.answer)
        return _Polishing(after, change, last.turns + 1)

    def unsettled(last: _Polishing) -> Array:
        return (last.change > _SETTLED) & (last.change < jnp.inf)

    def is_off(point: Answer) -> Array:
        each = zip(terms, point.duals, strict=True)
        flags = [t.is_off(point.x, y) for t, y in each if isinstance(t, BarrierTerm)]
        return jnp.any(jnp.array(flags, bool))

    polished, change, _ = lax.while_loop(
        lambda last: any_instance(unsettled(last)) & (last.turns < _MAX_POLISHING_STEPS),
        improve,
        _Polishing(answer, context.solved.astype(answer.x.dtype), jnp.int32(0)),
    )
    settled = change <= _SETTLED
    answer = select(settled | is_off(answer), polished, answer)
    return answer, settled | ~is_off(answer)
