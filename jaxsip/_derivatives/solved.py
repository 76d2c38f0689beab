"""Gives a finished solve its exact derivative, also where the answer lies on a kink."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._derivatives import kinks
from jaxsip._derivatives.context import Answer, Context, WithCost
from jaxsip._derivatives.deferred import deferred, jvp_of_moving
from jaxsip._derivatives.implicit import Differentiable, attach
from jaxsip._linalg.arithmetic import divide, dot, epsilon, quick_norm
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.problem import METRIC_SLACK, Problem
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._solution import Status
from jaxsip._stages import loop
from jaxsip._stages.stage import Progress
from jaxsip._tracing.instances import select
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.rules import LastingJvp


class Solved(NamedTuple):
    """A finished solve. Only `function` and `terms` have derivatives.

    Attributes:
        problem: As it was solved.
        progress: How that ended.
        function: The objective, as a function of x and of the user's data.
        terms: The constraints, likewise.
        limits: On the steps of any further solve.
        cost: See `Context`.
    """

    problem: Problem
    progress: Progress
    function: Differentiable
    terms: ByKind[Term]
    limits: loop.StepLimits
    cost: WithCost | None = None


def exact(solved: Solved) -> Answer:
    """Returns x and the duals, as differentiable functions."""
    return _attached(solved, with_duals=True)


def exact_point(solved: Solved) -> Array:
    """Returns x alone. The search for kinks is then not even traced until it is needed."""
    if all(term.linear for term in solved.terms):
        return _point(solved)
    return deferred(_point, solved.progress.x, solved)


@LastingJvp
def least(solved: Solved, answer: Answer, value: Array) -> Array:
    """Returns the `value` of a cost at the answer, with the derivative of the least cost."""
    return value


def _least_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The Lagrangian is stationary in the answer, whose change is therefore left out. That needs no
    # linear solve. The answer still enters second derivatives, as the point where this is taken.
    solved, answer, _ = primals
    with exact_products():
        _, change = jvp_of_moving(functools.partial(_lagrangian, answer), (solved,), tangents[:1])
    return least(*primals), change


least.defjvp(_least_jvp, symbolic_zeros=True)


def _lagrangian(answer: Answer, solved: Solved) -> Array:
    _, scaled, context = linearised(solved)
    return _least_value(answer, solved.function, scaled, context)


def _least_value(answer: Answer, cost: Any, terms: ByKind[Term], context: Context) -> Array:
    """Returns the augmented Lagrangian, in the user's units.

    It equals the least cost and is stationary in x and the duals, so that neither a kink of a
    penalty nor a choice among answers reaches its derivative.
    """
    total = cost.value(answer.x)
    each = terms, answer.duals, context.saturated, context.steps_of(terms)
    for term, dual, flags, step in zip(*each, strict=True):
        values = term.apply(answer.x)
        support = term.proximal(values + step * dual, flags, step)
        total += dot(dual + (values - support) / (2 * step), values - support)
        if term.soft:
            total += term.penalty(support, flags)
    return total / cost.weight


def _point(solved: Solved) -> Array:
    return _attached(solved, with_duals=False).x


def linearised(solved: Solved) -> tuple[Answer, ByKind[Term], Context]:
    """Returns what `attach` takes, besides the objective."""
    problem, progress, _, terms, _, cost = solved
    x, converged = progress.x, progress.status == Status.CONVERGED.value
    frozen = problem.terms_at(x)
    duals = frozen.map(lambda term, dual: term.with_constant_penalties(x, dual), progress.duals)
    duals = select(converged, duals, problem.zero_duals())
    scaled = terms.map(lambda term, like: term.scaled_as(like), frozen)
    saturated = frozen.map(lambda term, dual: term.saturated(x, dual), duals)

    data_precision = problem.tolerances.data_precision
    context = Context(
        linear=problem.linear,
        solved=converged,
        reliable=jnp.array(True),
        saturated=saturated,
        data_precision=data_precision,
        cost=cost,
    )
    if cost is not None or not is_lone(terms):
        steps = frozen.map(functools.partial(_step, problem, x), duals, saturated)
        context = dataclasses.replace(context, steps=steps, units=problem.units)
    return Answer(x, duals), scaled, context


def _attached(solved: Solved, with_duals: bool) -> Answer:
    problem, _, function, terms, *_ = solved
    (x, duals), scaled, context = linearised(solved)
    converged, saturated = context.solved, context.saturated
    if problem.soft or not any(term.geometry.has_kinks for term in terms):
        answer = attach(Answer(x, duals), function, scaled, context)
        return answer if with_duals else answer._replace(duals=ByKind())
    # The sides of a kink are one more term. It is idle unless it stands in for the functions.
    kinked = converged & kinks.on_kink(problem, x, duals)
    sides, complete = kinks.find_sides(problem, x, duals, kinked)
    others = terms.map(lambda term, y: y if term.linear else jnp.where(kinked, 0, y), duals)
    extra = kinks.as_term(sides, scaled, x, problem.scale)
    flags = saturated.plus(extra.saturated(x, sides.multipliers))
    more = context.steps and context.steps.plus(1)
    context = dataclasses.replace(context, reliable=complete, saturated=flags, steps=more)
    answer = attach(
        Answer(x, others.plus(sides.multipliers)), function, scaled.plus(extra), context
    )
    return answer._replace(
        duals=kinks.by_output(sides, terms, answer.duals) if with_duals else ByKind()
    )


def _step(problem: Problem, x: Array, term: Term, dual: Array, saturated: Array) -> Any:
    """Returns the step h of `system.py`, at which neither h y nor the values drown the other.

    The dual y is too long under heavy weights, or if it is only the rounding of a distant x0 beside
    an inactive set. Under a cost it is too short if it acts only on entries with little curvature.
    """
    projects = problem.objective.unit_hessian
    if term is problem.terms.equalities or (projects and not problem.terms.nonpolyhedral):
        return 1
    lengths, eps = term.block_lengths(dual), epsilon(x)
    size = problem.strictness(x) * problem.residual_scale(x) / METRIC_SLACK
    size = jnp.maximum(term.block_lengths(term.apply(x)), size)
    whole = jnp.where(size > 0, divide(size, lengths, 1), 1)
    if not projects:
        step = jnp.clip(problem.precision.accuracy * whole, 1, eps**-2)
        return step if term.caps is None else jnp.where(saturated, 1, step)
    negligible = (lengths > 0) & (lengths < problem.tolerance(x))
    nearness = jnp.clip(divide(quick_norm(x), problem.residual_scale(x), 1), eps**0.5, 1)
    return jnp.where(negligible, nearness, 1 if term.entrywise else jnp.minimum(whole, 1))
