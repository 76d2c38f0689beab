"""The sure stage for curved sets: semismooth Newton on the augmented Lagrangian.

For duals y and a penalty s, x minimises

    |x - x0|^2 / 2 + s / 2 * sum of distance(apply(x) + y / s, set)^2,

a convex function whose Hessian needs only the derivatives of the projections. Then y becomes s
times what the projections removed. This converges for any convex sets, and faster as s grows.

If the sets do not meet, y grows without bound while its pulls sum to x0 - x, which does not. So
y turns into a certificate. Scaling y to the best point of its own ray, which can only raise the
dual objective, gets there in a few steps.

The rounding in large duals can keep x from meeting a set of small scale. A point that is otherwise
optimal is then projected onto the sets once more, from zero duals, and may move only a little.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Cuts, Term
from jaxsip._solution import Status
from jaxsip._stages import evidence
from jaxsip._stages.lagrangian import Lagrangian, Point, line_search, newton_step
from jaxsip._stages.loop import RUNNING, Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import select

_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 10.0
# The penalty grows unless an update of the duals shrank the misfit by this factor.
_WANTED_RATE = 0.03
# The penalty stays below eps to minus the first power, so that the Hessian can be factorised.
# y / s stays below eps to minus the second, times the problem's size, so that projections keep
# their digits.
_PENALTY_POWER = 0.8
_REACH_POWER = 0.35
# Duals are scaled up only by at least this much; less is within what updates do anyway.
_LEAST_BOOST = 1.1
# Any common point is then at least this many times farther from x0 than x is.
_HOPELESS_BOOST = 100.0
# Newton steps before the duals are updated regardless, and updates without progress before
# giving up. The latter covers the dozen that it takes the penalty to reach its limit.
_MAX_INNER_STEPS = 40
_PATIENCE = 30
# Updates without progress before the rounding of float32 data is forgiven.
_EXACT_PATIENCE = 2
# An optimal point may move this many tolerances on its way into the sets.
_RESTORING_MOVE = 20


class _Optimal(NamedTuple):
    """The point of least residual. Once `found`, it has met all but the test of feasibility."""

    found: Array
    x: Array
    duals: Duals
    residual: Array


class _Work(NamedTuple):
    function: Lagrangian
    point: Point
    misfit: Array
    inner_steps: Array
    patience: Patience
    optimal: _Optimal


@dataclasses.dataclass(frozen=True)
class Newton(Stage):
    """Its steps come from a `factorised` Hessian, or else from conjugate gradients."""

    factorised: bool

    heavy = True
    judges = True
    keeps_workspace = True

    def init(self, task: Task, progress: Progress) -> _Work:
        target = task.fallback_target(progress.x, progress.violation)
        # What the fast stage left is a good start only if it was getting somewhere.
        promising = task.nearest & (progress.residual < task.reach / 100)
        x, duals = select(promising, (progress.x, progress.duals), (target, task.zero_duals()))
        for term in task.terms:
            if isinstance(term, LevelTerm) and term.domain is not None:
                # From the edge of a domain, Newton's steps only double.
                x, duals = select(
                    term.domain.needed, (term.domain.center, task.zero_duals()), (x, duals)
                )
        return _started(task, target, _Optimal(jnp.array(False), x, duals, task.reach), duals)

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        function = work.function
        if task.grain:
            task = select(work.patience.waited > _EXACT_PATIENCE, task.coarsened(), task)
        point = function.at(work.point.x)
        direction, predicted = newton_step(
            function, point, task.tolerance(point.x), self.factorised
        )
        # The linearised duals are free of the rounding that the penalty magnifies.
        candidate = task.clipped(point.x + direction)
        predicted = _rescaled(function.terms, task.terms_at(candidate), predicted)
        feasibility = task.feasibility(candidate)
        residual, converged = feasibility.violation, feasibility.inside
        tolerance, optimal = task.tolerance(candidate), work.optimal
        if task.nearest:
            measured = predicted, task.residual(candidate, predicted)
            predicted, residual = select(optimal.found, (optimal.duals, optimal.residual), measured)
            strayed = optimal.found & (norm(candidate - optimal.x) > _RESTORING_MOVE * tolerance)
            converged &= (residual <= tolerance) & ~strayed

        reached = line_search(function, point, direction)
        cuts, weight = _evidence_at(function, reached)
        far = (
            largest(
                (t.lengths(y) for t, y in zip(function.terms, reached.estimates, strict=True)),
                weight,
            )
            / function.penalty
        )
        balanced = evidence.balanced(task, reached.x, cuts)
        proved = evidence.proves_empty(task, reached.x, balanced, weight, far)

        restoring = optimal.found | (not task.nearest)
        may_settle = jnp.where(restoring, feasibility.inside, ~feasibility.hidden)
        updated, minimised = _update(task, work, point, reached, cuts, weight, may_settle)
        error = jnp.where(optimal.found, feasibility.strain, residual)
        patience = work.patience.after(error, minimised)
        updated = updated._replace(patience=patience)
        if task.nearest:
            ready = ~restoring & (residual <= tolerance) & (feasibility.strain > 1)
            found = _Optimal(jnp.array(True), candidate, predicted, residual)
            anew = _started(task, candidate, found, task.zero_duals())
            updated = select(ready & (patience.waited > 0), anew, updated)
        status = verdict(
            (converged, Status.CONVERGED),
            (proved, Status.INFEASIBLE),
            (task.escaped(reached.x), Status.DIVERGED),
            (patience.waited > _PATIENCE, Status.STALLED),
        )
        best = select(
            residual < optimal.residual,
            _Optimal(optimal.found, candidate, predicted, residual),
            optimal,
        )
        updated = updated._replace(optimal=select(updated.optimal.found, updated.optimal, best))
        # `finish` reads the certificate from the function that produced it.
        updated = select(status == RUNNING, updated, work._replace(point=reached))
        x = select(converged, candidate, reached.x)
        if task.nearest:
            # Rounding can drive the iterates away from a point that was all but the answer.
            close = best.residual <= task.precision.accuracy * task.scale(best.x)
            back = (status == Status.STALLED.value) & close
            x, predicted, residual = select(
                back, (best.x, best.duals, best.residual), (x, predicted, residual)
            )
        # The line search steps around NaN, as it should for a function with a domain. But a
        # projection has none, and NaN at the point itself is on all sides.
        projected = [t.distances(candidate) for t in task.terms if t.linear and not t.trusted]
        broken = jnp.isnan(jnp.concatenate([point.gradient, *projected])).any()
        x = jnp.where(broken, jnp.nan, x)
        if not task.nearest:
            # These iterates are not Fejér monotone, so only the last one is shown.
            x = select((status == RUNNING) & ~jnp.isnan(norm(x)), function.target, x)
        return updated, Report(x, status, residual, predicted, violation=feasibility.violation)

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        point = work.point
        cuts, weight = _evidence_at(work.function, point)
        cuts = evidence.balanced(task, point.x, cuts)
        status = evidence.confirmed(task, progress.status, point.x, cuts, point.estimates)
        certificate = evidence.from_cuts(task, point.x, cuts, point.estimates, weight)
        return progress._replace(status=status, certificate=certificate)


def _started(task: Task, target: Array, optimal: _Optimal, duals: Duals) -> _Work:
    x = optimal.x
    function = Lagrangian(task.terms_at(x), target, duals, jnp.full((), _FIRST_PENALTY, x.dtype))
    zero, point = jnp.zeros_like(function.penalty), Point(x, x, duals, duals)
    return _Work(function, point, zero, jnp.int32(0), Patience.start(x), optimal)


def _evidence_at(function: Lagrangian, point: Point) -> tuple[list[Cuts], Array]:
    parts = list(zip(function.terms, point.estimates, point.witnesses, strict=True))
    cuts = [term.supported(point.x, dual, witness) for term, dual, witness in parts]
    return cuts, jnp.sum(jnp.concatenate([term.lengths(dual) for term, dual, _ in parts]))


def _rescaled(old: ByKind[Term], new: ByKind[Term], duals: Duals) -> Duals:
    return new.map(lambda after, before, dual: after.dual_from(before, dual), old, duals)


def _update(
    task: Task,
    work: _Work,
    before: Point,
    point: Point,
    cuts: list[Cuts],
    weight: Array,
    may_settle: Array,
) -> tuple[_Work, Array]:
    """Updates the duals and the penalty if x is close enough to the minimum."""
    function, x, penalty = work.function, point.x, work.function.penalty
    eps = epsilon(x)
    changes = [new - old for new, old in zip(point.estimates, function.duals, strict=True)]
    misfit = norm(jnp.concatenate(changes)) / penalty
    size = jnp.maximum(task.scale(x), task.reach)
    noise = 4 * eps * (penalty * task.scale(x) + weight)
    # Duals this large are on their way to a certificate, which needs the exact minimum.
    enough = jnp.where(weight > penalty * size, 0, 0.1 * jnp.sqrt(penalty) * misfit)
    minimised = (
        (norm(point.gradient) <= jnp.maximum(enough, noise))
        | (norm(x - before.x) <= task.rounding(x))
        | (work.inner_steps >= _MAX_INNER_STEPS)
    )

    # Once the misfit is as small as it need or can be, a high penalty only magnifies rounding.
    settled = task.combined(x, misfit, [], weight * misfit) <= task.tolerance(x) / 4
    settled |= misfit <= task.rounding(x) / 4
    growth = jnp.where(misfit > _WANTED_RATE * work.misfit, _PENALTY_GROWTH, 1).astype(x.dtype)
    growth = jnp.where(settled & may_settle, 1 / _PENALTY_GROWTH, growth)
    penalty = jnp.clip(penalty * growth, 1, eps**-_PENALTY_POWER)

    total, excess = evidence.summed(cuts)
    best = divide(excess + dot(total, function.target - x), dot(total, total), jnp.inf)
    farthest = jnp.minimum(eps**-_REACH_POWER * size, divide(excess, weight) / (100 * eps))
    boost = jnp.minimum(best, divide(penalty * farthest, weight))
    boost = jnp.where((best > _LEAST_BOOST) & (boost > 1), boost, 1)

    # With any common point out of reach, the pull toward x0 only keeps the duals from cancelling.
    exhausted = (function.penalty == penalty) & (growth > 1) & (best > _HOPELESS_BOOST)
    target = jnp.where(exhausted | (best > eps**-0.5), x, function.target)

    terms = task.terms_at(x)
    duals = _rescaled(function.terms, terms, point.estimates.map(lambda dual: boost * dual))
    updated = _Work(
        Lagrangian(terms, target, duals, penalty),
        point,
        misfit,
        jnp.int32(0),
        work.patience,
        work.optimal,
    )
    same = work._replace(point=point, inner_steps=work.inner_steps + 1)
    return select(minimised, updated, same), minimised
