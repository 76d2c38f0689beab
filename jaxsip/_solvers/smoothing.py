"""The option `smoothing`: the exact answer, with the derivative of a barrier problem's answer.

The barrier problem is solved by Newton's method, and only when a derivative is asked for.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.context import Answer, Context
from jaxsip._derivatives.deferred import deferred
from jaxsip._derivatives.implicit import Differentiable, attach, newton_step
from jaxsip._derivatives.solved import Solved, linearised
from jaxsip._linalg.arithmetic import divide, largest, norm, with_value
from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.barrier_term import BarrierTerm
from jaxsip._problem.domain import with_domains
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.lowering import lower
from jaxsip._problem.polyhedron import clipped_form, eliminated_form
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._sets.space import Space
from jaxsip._solution import Status
from jaxsip._solvers import routes
from jaxsip._solvers.formulation import Formulation
from jaxsip._solvers.structure import Structure
from jaxsip._stages import initialisation, loop
from jaxsip._stages.stage import Progress, Stage
from jaxsip._stages.status import RUNNING
from jaxsip._tracing.instances import any_instance, select

# The barrier problem is solved at most this often, each time with more limits held as equalities.
# Each attempt finds all the limits that leave no room at one scale, so few are ever needed.
_MAX_ATTEMPTS = 6
# A missing slack counts from this many tolerances. Less may be too small for the solver to see.
_VISIBLE = 3
# Polishing ends once no dual changes by more than this share. Newton's next step would then change
# them by about its square.
_SETTLED = 0.02
# It is given up after this many steps, in which a dual could have changed by thirty digits.
_MAX_POLISHING_STEPS = 30
# One of its steps takes at most this share off a dual, which must stay positive.
_DEEPEST = 0.9


def smoothed_point(
    formulation: Formulation, solved: Solved, space: Space, smoothing: Array
) -> Array:
    """Returns the solver's x, with the derivative of the barrier problem."""
    problem, variables = solved.problem, formulation.variables
    groups = (source.group for source in formulation.lowered.sources)
    whole_sets = tuple(dataclasses.replace(own, sets=own.sets._whole()) for own in groups)
    costed = not problem.objective.unit_hessian
    lowering = functools.partial(lower, space=space, in_order=False, costed=costed)
    terms = variables.lowered(lowering, whole_sets).terms

    route = routes.newton(Structure(problem.objective, terms, problem.start))
    terms = with_domains(route.formatted(terms, problem.start), problem.start)
    weight = problem.objective.weight
    terms = terms.map(lambda term: term.weighted(weight))
    barrier_weight = lax.stop_gradient(weight * smoothing / variables.objective_unit)
    return deferred(_smoothed, solved.progress.x, route.stages[0], solved, terms, barrier_weight)


def _smoothed(stage: Stage, solved: Solved, whole: ByKind[Term], weight: Array) -> Array:
    exact_problem, ended = solved.problem, solved.progress
    others = dataclasses.replace(whole, equalities=None)
    curvature = jnp.minimum(jnp.min(exact_problem.quadratic_model(ended.x).diagonal), 1)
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
    rtol = tolerances.rtol * jnp.minimum(divide(size, exact_problem.residual_scale(ended.x), 1), 1)
    atol = tolerances.atol * jnp.minimum(scale, 1)
    tolerances = dataclasses.replace(tolerances, rtol=rtol, atol=atol, scale=scale)
    problem = dataclasses.replace(
        exact_problem, terms=frozen, restated=(), linear=linear, tolerances=tolerances
    )
    frozen, progress, pending, _ = _attempted(stage, problem, ended, solved.limits, size)
    close = progress.residual <= problem.precision.accuracy * size
    reached = ~pending & ((progress.status == Status.CONVERGED.value) | close)

    barrier = solved._replace(
        problem=dataclasses.replace(problem, terms=frozen),
        progress=progress._replace(status=ended.status),
        terms=terms,
    )
    answer, scaled, context = linearised(barrier)
    answer, sound = _polished(*lax.stop_gradient((answer, solved.function, scaled, context)))
    context = dataclasses.replace(context, reliable=reached & sound)
    x = attach(answer, solved.function, scaled, context).x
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
    stage: Stage, problem: Problem, ended: Progress, limits: loop.StepLimits, size: Array
) -> _Attempt:
    """Solves a barrier problem. Limits that turn out to leave no room become equalities."""
    status = jnp.where(ended.status == Status.CONVERGED.value, RUNNING, ended.status)
    fresh = initialisation.at_start(problem, status, ended.violation)._replace(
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
        return _Attempt(
            terms=last.terms.like(closed), progress=progress, pending=pending, turns=last.turns + 1
        )

    return lax.while_loop(
        lambda last: any_instance(last.pending) & (last.turns < _MAX_ATTEMPTS),
        attempt,
        _Attempt(
            terms=problem.terms, progress=fresh, pending=status == RUNNING, turns=jnp.int32(0)
        ),
    )


class _Polishing(NamedTuple):
    """`change` is the largest share by which the last step changed a barrier's dual."""

    answer: Answer
    change: Array
    turns: Array


def _polished(
    answer: Answer, function: Differentiable, terms: ByKind[Term], context: Context
) -> tuple[Answer, Array]:
    """Gets each slack right at its own scale, which a tolerance for all of x does not ask.

    Slacks that are lost in rounding never settle, and `answer` stands if the others are right.
    The flag says whether those of the result are.
    """

    def improve(last: _Polishing) -> _Polishing:
        step = newton_step(last.answer, function, terms, context)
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
        _Polishing(answer=answer, change=context.solved.astype(answer.x.dtype), turns=jnp.int32(0)),
    )
    settled = change <= _SETTLED
    answer = select(settled | is_off(answer), polished, answer)
    return answer, settled | ~is_off(answer)
