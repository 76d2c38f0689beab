"""The sure stage for curved sets: semismooth Newton on the augmented Lagrangian.

For duals y and a penalty s, x minimises

    |x - x0|^2 / 2 + s / 2 * sum of distance(apply(x) + y / s, set)^2,

a convex function whose Hessian needs only the derivatives of the projections. Then y becomes s
times what the projections removed. This converges for any convex sets, and faster as s grows.

If the sets do not meet, y grows without bound while its pulls sum to x0 - x, which does not. So
y turns into a certificate. Scaling y to the best point of its own ray, which can only raise the
dual objective, gets there in a few steps.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm
from jaxsip._problem.kinds import ByKind, Duals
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
_PENALTY_POWER = 0.65
_REACH_POWER = 0.35
# Duals are scaled up only by at least this much; less is within what updates do anyway.
_LEAST_BOOST = 1.1
# Any common point is then at least this many times farther from x0 than x is.
_HOPELESS_BOOST = 100.0
# Newton steps before the duals are updated regardless, and updates without progress before
# giving up. The latter covers the dozen that it takes the penalty to reach its limit.
_MAX_INNER_STEPS = 40
_PATIENCE = 30


class _Work(NamedTuple):
    function: Lagrangian
    point: Point
    misfit: Array
    inner_steps: Array
    patience: Patience


@dataclasses.dataclass(frozen=True)
class Newton(Stage):
    """Its steps come from a `factorised` Hessian, or else from conjugate gradients."""

    factorised: bool

    heavy = True
    keeps_workspace = True

    def init(self, task: Task, progress: Progress) -> _Work:
        target = task.fallback_target(progress.x, progress.violation)
        # What the fast stage left is a good start only if it was getting somewhere.
        promising = task.nearest & (progress.residual < task.reach / 100)
        x, duals = select(promising, (progress.x, progress.duals), (target, task.zero_duals()))
        function = Lagrangian(
            task.terms_at(x), target, duals, jnp.full((), _FIRST_PENALTY, x.dtype)
        )
        zero = jnp.zeros_like(function.penalty)
        return _Work(function, Point(x, x, duals, duals), zero, jnp.int32(0), Patience.start(x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        function = work.function
        point = function.at(work.point.x)
        direction, predicted = newton_step(
            function, point, task.tolerance(point.x), self.factorised
        )
        # The linearised duals are free of the rounding that the penalty magnifies.
        candidate = task.clipped(point.x + direction)
        predicted = _rescaled(function.terms, task.terms_at(candidate), predicted)
        residual = violation = task.violation(candidate)
        if task.nearest:
            residual = jnp.maximum(violation, task.residual(candidate, predicted))
        converged = task.accepts(candidate, violation, residual)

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

        updated, minimised = _update(task, work, point, reached, cuts, weight)
        patience = work.patience.after(residual, minimised)
        status = verdict(
            (converged, Status.CONVERGED),
            (proved, Status.INFEASIBLE),
            (task.escaped(reached.x), Status.DIVERGED),
            (patience.waited > _PATIENCE, Status.STALLED),
        )
        # `finish` reads the certificate from the function that produced it.
        updated = select(status == RUNNING, updated, work._replace(point=reached))
        x = select(converged, candidate, reached.x)
        # The line search steps around NaN, as it should for a function with a domain. But a
        # projection has none, and NaN at the point itself is on all sides.
        projected = [t.distances(candidate) for t in task.terms if t.linear and not t.trusted]
        broken = jnp.isnan(jnp.concatenate([point.gradient, *projected])).any()
        x = jnp.where(broken, jnp.nan, x)
        if not task.nearest:
            # These iterates are not Fejér monotone, so only the last one is shown.
            x = select((status == RUNNING) & ~jnp.isnan(norm(x)), function.target, x)
        return updated._replace(patience=patience), Report(x, status, residual, predicted)

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        point = work.point
        cuts, weight = _evidence_at(work.function, point)
        cuts = evidence.balanced(task, point.x, cuts)
        status = evidence.unless_not_convex(
            task, progress.status, Status.INFEASIBLE, point.x, point.estimates
        )
        certificate = evidence.from_cuts(task, point.x, cuts, point.estimates, weight)
        return progress._replace(status=status, certificate=certificate)


def _evidence_at(function: Lagrangian, point: Point) -> tuple[list[Cuts], Array]:
    parts = list(zip(function.terms, point.estimates, point.witnesses, strict=True))
    cuts = [term.supported(point.x, dual, witness) for term, dual, witness in parts]
    return cuts, jnp.sum(jnp.concatenate([term.lengths(dual) for term, dual, _ in parts]))


def _rescaled(old: ByKind[Term], new: ByKind[Term], duals: Duals) -> Duals:
    return new.map(lambda after, before, dual: after.dual_from(before, dual), old, duals)


def _update(
    task: Task, work: _Work, before: Point, point: Point, cuts: list[Cuts], weight: Array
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
    growth = jnp.where(settled, 1 / _PENALTY_GROWTH, growth)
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
    )
    same = work._replace(point=point, inner_steps=work.inner_steps + 1)
    return select(minimised, updated, same), minimised
