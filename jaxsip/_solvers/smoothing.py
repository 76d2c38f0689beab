"""The option `smoothing`: the exact answer, with the derivative of a barrier problem's answer.

The barrier problem is solved by Newton's method, and only when a derivative is asked for.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.context import Answer, Context, WithCost
from jaxsip._derivatives.deferred import deferred
from jaxsip._derivatives.implicit import Differentiable, attach, newton_step
from jaxsip._derivatives.solved import Solved, linearised
from jaxsip._linalg.arithmetic import divide, largest, norm, with_value
from jaxsip._linalg.sparse import has_sparse
from jaxsip._objectives.cost import CostObjective
from jaxsip._problem.barrier_term import BarrierTerm
from jaxsip._problem.domain import with_domains
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.lowering import lower
from jaxsip._problem.polyhedron import clipped_form, eliminated_form
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.regularised import SquaredDistance
from jaxsip._problem.terms import Term
from jaxsip._sets.space import Space
from jaxsip._solution import Status
from jaxsip._solvers import routes
from jaxsip._solvers.formulation import Formulation
from jaxsip._solvers.structure import Structure
from jaxsip._stages import initialisation, loop
from jaxsip._stages.newton import Newton
from jaxsip._stages.stage import Progress
from jaxsip._stages.status import RUNNING
from jaxsip._tracing.instances import any_instance, select

# The barrier problem is solved at most this often, each time with more limits held as equalities.
# Each attempt finds all the limits that leave no room at one scale, so few are ever needed.
_MAX_ATTEMPTS = 6
# A missing slack counts from this many tolerances. Less may be too small for the solver to see.
_VISIBLE = 3
# Polishing ends once neither x nor a dual changes by more than this share. Newton's next step would
# then change them by about its square.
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


def _smoothed(stage: Newton, solved: Solved, whole: ByKind[Term], weight: Array) -> Array:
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
    barrier = solved._replace(problem=problem, terms=terms)
    last = _attempted(stage, lax.stop_gradient(barrier), size)
    barrier = _at(stage, barrier, last.terms, last.progress, size)
    if not exact_problem.objective.is_quadratic:
        barrier = _modelled_at(stage, barrier, last.answer.x)
    _, scaled, context = linearised(barrier)
    context = dataclasses.replace(context, reliable=last.reliable & ~last.pending)
    x = attach(last.answer, barrier.function, scaled, context).x
    # The derivative of the way back from a metric's variables must be taken at the barrier's point.
    # The caller puts in the answer after that.
    return with_value(x, ended.x) if problem.units is None else x


def _at(
    stage: Newton, barrier: Solved, terms: ByKind[Term], progress: Progress, size: Array
) -> Solved:
    """Returns the barrier problem as one attempt has solved it, for the derivative rule.

    A distance becomes a cost, weighted so that its gradient has the `size` of x. From a distant x0
    the barrier has nearly all of the curvature, and a projection's system would round that away.
    """
    problem, exact, function = barrier.problem, barrier.progress, barrier.function
    problem = dataclasses.replace(problem, terms=terms)
    barrier = barrier._replace(problem=problem, progress=progress._replace(status=exact.status))
    if not isinstance(function, SquaredDistance):
        return _modelled_at(stage, barrier, progress.x)
    weight = jnp.minimum(divide(size, norm(exact.x - problem.start), 1), 1)

    def cost(x0: Array) -> QuadraticFunction:
        return QuadraticFunction(linear=-x0, matrix=jnp.ones_like(x0), weight=weight)

    def weighted(terms: ByKind[Term]) -> ByKind[Term]:
        return terms.map(lambda term: term.weighted(weight))

    objective = CostObjective(cost(problem.start))
    problem = dataclasses.replace(problem, objective=objective, terms=weighted(terms))
    return barrier._replace(
        problem=problem.with_scale(size),
        progress=barrier.progress._replace(duals=progress.duals.map(lambda y: weight * y)),
        function=cost(function.center),
        terms=weighted(barrier.terms),
        cost=WithCost(cost(problem.start), stage.linear_solver, None),
    )


def _modelled_at(stage: Newton, barrier: Solved, x: Array) -> Solved:
    """A barrier has no conic form, so its derivative is by Newton's system whatever the route."""
    model = barrier.problem.quadratic_model(x)
    return barrier._replace(cost=WithCost(model, stage.linear_solver, None))


class _Attempt(NamedTuple):
    """One solve of the barrier problem.

    Attributes:
        terms: Those that gave `progress`, unless the instance is `pending`.
        progress: How the solve ended.
        answer: Its result after polishing.
        reliable: Whether that is accurate enough for a derivative.
        pending: Whether limits have been closed since, so that another attempt is due.
        turns: The attempts so far.
    """

    terms: ByKind[Term]
    progress: Progress
    answer: Answer
    reliable: Array
    pending: Array
    turns: Array


def _attempted(stage: Newton, barrier: Solved, size: Array) -> _Attempt:
    """Solves a barrier problem. Limits that turn out to leave no room become equalities."""
    problem, ended = barrier.problem, barrier.progress
    status = jnp.where(ended.status == Status.CONVERGED.value, RUNNING, ended.status)
    fresh = initialisation.at_start(problem, status, ended.violation)._replace(
        x=ended.x, residual=0 * size
    )

    def attempt(last: _Attempt) -> _Attempt:
        own = dataclasses.replace(problem, terms=last.terms)
        start = fresh._replace(status=jnp.where(last.pending, status, Status.STALLED.value))
        progress = select(last.pending, loop.run(stage, own, start, barrier.limits), last.progress)
        converged = progress.status == Status.CONVERGED.value
        solved = _at(stage, barrier, last.terms, progress, size)
        answer, terms, context = linearised(solved)
        answer, settled, sound = _polished(answer, solved.function, terms, context, size)
        close = converged | (progress.residual <= problem.precision.accuracy * size)
        # Polishing says nothing of whether limits were rightly closed.
        reliable = settled & (last.turns == 0) | close & sound

        # Where polishing settles, every slack is positive however the solve has ended.
        failed = last.pending & ~converged & ~settled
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
            terms=last.terms.like(closed),
            progress=progress,
            answer=answer,
            reliable=jnp.where(last.pending, reliable, last.reliable),
            pending=pending,
            turns=last.turns + 1,
        )

    return lax.while_loop(
        lambda last: any_instance(last.pending) & (last.turns < _MAX_ATTEMPTS),
        attempt,
        _Attempt(
            terms=problem.terms,
            progress=fresh,
            answer=Answer(fresh.x, fresh.duals),
            reliable=jnp.array(False),
            pending=status == RUNNING,
            turns=jnp.int32(0),
        ),
    )


class _Polishing(NamedTuple):
    """`change` is the largest share by which the last step changed x or a barrier's dual."""

    answer: Answer
    change: Array
    turns: Array


def _polished(
    answer: Answer, function: Differentiable, terms: ByKind[Term], context: Context, size: Array
) -> tuple[Answer, Array, Array]:
    """Gets each slack right at its own scale, which a tolerance for all of x does not ask.

    Slacks that are lost in rounding never settle, and `answer` stands if the others are right.
    The flags say whether it has settled, and whether the result's slacks are right.
    """

    def improve(last: _Polishing) -> _Polishing:
        step = newton_step(last.answer, function, terms, context)
        each = zip(terms, last.answer.duals, step.duals, strict=True)
        shares = [t.shares(y, less) for t, y, less in each if isinstance(t, BarrierTerm)]
        length = _DEEPEST / jnp.maximum(largest(shares, answer.x), _DEEPEST)
        after = jax.tree.map(lambda own, less: own - length * less, last.answer, step)
        change = largest([*map(jnp.abs, shares), divide(norm(step.x), size)], answer.x)
        change = jnp.where(unsettled(last), change, last.change)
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
    return answer, settled, settled | ~is_off(answer)
