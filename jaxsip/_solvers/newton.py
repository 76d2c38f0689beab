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
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxsip import _evidence
from jaxsip._krylov import conjugate_gradients
from jaxsip._loop import RUNNING, Progress, Report, Stage, verdict
from jaxsip._numerics import divide, dot, epsilon, largest, norm
from jaxsip._solution import Status
from jaxsip._solvers.patience import Patience
from jaxsip._task import Duals, Task
from jaxsip._terms import Cuts, Term
from jaxsip._tracing.instances import select

_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 10.0
# The penalty grows unless an update of the duals shrank the misfit by this factor.
_WANTED_RATE = 0.03
# The penalty stays below eps to minus the first power, so that the Hessian can be factorised.
# y / s stays below eps to minus the second, times the problem's size, so that projections keep
# their digits. Together they let the normals of a certificate cancel to rounding.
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
# Up to this size the Hessian is formed and factorised, which no conditioning can slow down.
_MAX_DENSE_SIZE = 512
_MAX_DENSE_WORK = 8_000_000
_MAX_CG_ITERATIONS = 2000
_MAX_SEARCH_STEPS = 40


class _Lagrangian(NamedTuple):
    """The function to minimise."""

    terms: tuple[Term, ...]
    target: Array
    duals: Duals
    penalty: Array

    def shifted(self, x: Array) -> list[Array]:
        pairs = zip(self.terms, self.duals, strict=True)
        return [term.apply(x) + dual / self.penalty for term, dual in pairs]

    def at(self, x: Array) -> "_Point":
        gradient, estimates, witnesses = x - self.target, [], []
        for term, values in zip(self.terms, self.shifted(x), strict=True):
            witnesses.append(term.project(values))
            estimates.append(self.penalty * (values - witnesses[-1]))
            gradient += term.pull(x, estimates[-1])
        return _Point(x, gradient, tuple(estimates), tuple(witnesses))


class _Point(NamedTuple):
    """A point, the gradient there, and the duals that it suggests with their witnesses."""

    x: Array
    gradient: Array
    estimates: Duals
    witnesses: Duals


class _Work(NamedTuple):
    function: _Lagrangian
    point: _Point
    misfit: Array
    inner_steps: Array
    patience: Patience


@dataclasses.dataclass(frozen=True)
class Newton(Stage):
    heavy = True
    keeps_workspace = True

    def init(self, task: Task, progress: Progress) -> _Work:
        target = task.fallback_target(progress.x, progress.violation)
        # What the fast stage left is a good start only if it was getting somewhere.
        promising = task.nearest & (progress.residual < task.reach / 100)
        x, duals = select(promising, (progress.x, progress.duals), (target, task.zero_duals()))
        function = _Lagrangian(
            task.terms_at(x), target, duals, jnp.full((), _FIRST_PENALTY, x.dtype)
        )
        zero = jnp.zeros_like(function.penalty)
        return _Work(function, _Point(x, x, duals, duals), zero, jnp.int32(0), Patience.start(x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        function = work.function
        point = function.at(work.point.x)
        direction, predicted = _newton_step(function, point, task.tolerance(point.x))
        # The linearised duals are free of the rounding that the penalty magnifies.
        candidate = task.clipped(point.x + direction)
        predicted = _rescaled(function.terms, task.terms_at(candidate), predicted)
        residual = violation = task.violation(candidate)
        if task.nearest:
            residual = jnp.maximum(violation, task.residual(candidate, predicted))
        converged = task.accepts(candidate, violation, residual)

        reached = _search(function, point, direction)
        cuts, weight = _evidence_at(function, reached)
        far = (
            largest(
                (t.lengths(y) for t, y in zip(function.terms, reached.estimates, strict=True)),
                weight,
            )
            / function.penalty
        )
        proved = _evidence.proves_empty(task, reached.x, cuts, weight, far)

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
        status = _evidence.unless_not_convex(
            task, progress.status, Status.INFEASIBLE, point.x, point.estimates
        )
        certificate = _evidence.from_cuts(task, point.x, cuts, point.estimates, weight)
        return progress._replace(status=status, certificate=certificate)


def _evidence_at(function: _Lagrangian, point: _Point) -> tuple[list[Cuts], Array]:
    parts = list(zip(function.terms, point.estimates, point.witnesses, strict=True))
    cuts = [term.supported(point.x, dual, witness) for term, dual, witness in parts]
    return cuts, jnp.sum(jnp.concatenate([term.lengths(dual) for term, dual, _ in parts]))


def _rescaled(old: tuple[Term, ...], new: tuple[Term, ...], duals: Duals) -> Duals:
    return tuple(
        after.dual_from(before, dual) for before, after, dual in zip(old, new, duals, strict=True)
    )


def _update(
    task: Task, work: _Work, before: _Point, point: _Point, cuts: list[Cuts], weight: Array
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

    total, excess = _evidence.summed(cuts)
    best = divide(excess + dot(total, function.target - x), dot(total, total), jnp.inf)
    farthest = jnp.minimum(eps**-_REACH_POWER * size, divide(excess, weight) / (100 * eps))
    boost = jnp.minimum(best, divide(penalty * farthest, weight))
    boost = jnp.where((best > _LEAST_BOOST) & (boost > 1), boost, 1)

    # When the duals can grow no more, the pull toward x0 is all that keeps them from cancelling.
    exhausted = (function.penalty == penalty) & (growth > 1) & (best > _HOPELESS_BOOST)
    target = jnp.where(exhausted, x, function.target)

    terms = task.terms_at(x)
    duals = _rescaled(function.terms, terms, tuple(boost * dual for dual in point.estimates))
    updated = _Work(
        _Lagrangian(terms, target, duals, penalty),
        point,
        misfit,
        jnp.int32(0),
        work.patience,
    )
    same = work._replace(point=point, inner_steps=work.inner_steps + 1)
    return select(minimised, updated, same), minimised


def _newton_step(function: _Lagrangian, point: _Point, tolerance: Array) -> tuple[Array, Duals]:
    """Returns the step, and the duals that the linear model predicts at its end."""
    x, penalty = point.x, function.penalty
    parts = list(zip(function.terms, point.estimates, strict=True))
    removals = [
        _removal(term, z, dual) for (term, dual), z in zip(parts, function.shifted(x), strict=True)
    ]
    # Keeps the Hessian definite beside the rounding in its penalty part.
    diagonal = 1 + 10 * epsilon(x) * penalty

    def dual_changes(vector: Array) -> list[Array]:
        pushed = (_finite(jax.jvp(term.apply, (x,), (vector,))[1]) for term, _ in parts)
        return [penalty * removal(v) for removal, v in zip(removals, pushed, strict=True)]

    def hessian(vector: Array) -> Array:
        result = diagonal * vector
        for (term, dual), change in zip(parts, dual_changes(vector), strict=True):
            result += _finite(Term.pull(term, x, change))
            if not term.linear:
                result += _finite(term.bend(x, dual, vector))
        return result

    if x.size <= _MAX_DENSE_SIZE and x.size * sum(t.size for t, _ in parts) <= _MAX_DENSE_WORK:
        factor = jnp.linalg.cholesky(jax.vmap(hessian)(jnp.eye(x.size, dtype=x.dtype)))
        direction = -jax.scipy.linalg.cho_solve((factor, True), point.gradient)
    else:
        wanted = jnp.maximum(1e-3 * norm(point.gradient), tolerance / 10)
        direction = conjugate_gradients(hessian, -point.gradient, wanted, _MAX_CG_ITERATIONS)
    # A wrong derivative of a user's projection can spoil the Hessian; the gradient still descends.
    direction = jnp.where(dot(direction, point.gradient) <= 0, direction, -point.gradient / penalty)
    changes = dual_changes(direction)
    return direction, tuple(dual + change for (_, dual), change in zip(parts, changes, strict=True))


def _finite(vector: Array) -> Array:
    return jnp.where(jnp.isfinite(vector), vector, 0)


def _removal(term: Term, values: Array, dual: Array) -> Callable[[Array], Array]:
    """Returns the derivative of what the projection removes from `values`."""
    if term.trusted or not term.linear:
        derivative = jax.linearize(term.project, values)[1]
        return lambda vector: vector - derivative(vector)

    normal = term.scaled(divide(1, term.lengths(dual)), dual)

    def as_halfspace(vector: Array) -> Array:
        return term.scaled(dot(term.by_piece(normal), term.by_piece(vector)), normal)

    users = _users_derivative(term, values)
    if users is None:
        return as_halfspace

    def removal(vector: Array) -> Array:
        kept = users(vector)
        return jnp.where(jnp.all(jnp.isfinite(kept)), vector - kept, as_halfspace(vector))

    return removal


def _users_derivative(term: Term, values: Array) -> Callable[[Array], Array] | None:
    """A projection's derivative is symmetric, so whichever mode the function allows will do."""

    def reverse() -> Callable[[Array], Array]:
        pullback = jax.vjp(term.project, values)[1]
        return lambda vector: pullback(vector)[0]

    for mode in (reverse, lambda: jax.linearize(term.project, values)[1]):
        try:
            derivative = mode()
            jax.eval_shape(derivative, values)
        except (NotImplementedError, TypeError, ValueError):
            continue
        return derivative
    return None


class _Bracket(NamedTuple):
    low: Array
    high: Array
    low_slope: Array
    high_slope: Array
    length: Array
    point: _Point
    done: Array
    trials: Array


def _search(function: _Lagrangian, point: _Point, direction: Array) -> _Point:
    """Finds where the function is nearly level along the step.

    It reads slopes alone, because near the minimum values differ by less than their rounding.
    """
    first = dot(point.gradient, direction)

    def narrow(bracket: _Bracket) -> _Bracket:
        trial = function.at(point.x + bracket.length * direction)
        slope = dot(trial.gradient, direction)
        # NaN, as outside a function's domain, counts as too far.
        short = slope <= 0
        done = (jnp.abs(slope) <= -0.1 * first) | (short & (bracket.trials == 0))
        low, low_slope = select(short, (bracket.length, slope), (bracket.low, bracket.low_slope))
        high, high_slope = select(
            short, (bracket.high, bracket.high_slope), (bracket.length, slope)
        )
        # The secant alone creeps toward a kink, so every other trial is the midpoint.
        secant = jnp.clip(_finite(divide(-low_slope, high_slope - low_slope)), 1e-3, 0.9)
        length = low + jnp.where(bracket.trials % 2 == 0, secant, 0.5) * (high - low)
        best = select(short | done, trial, bracket.point)
        return _Bracket(low, high, low_slope, high_slope, length, best, done, bracket.trials + 1)

    one = jnp.ones_like(first)
    bracket = _Bracket(0 * one, one, first, first, one, point, ~(first < 0), jnp.int32(0))
    return lax.while_loop(lambda b: ~b.done & (b.trials < _MAX_SEARCH_STEPS), narrow, bracket).point
