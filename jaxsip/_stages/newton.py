"""The sure stage for curved sets: semismooth Newton on the augmented Lagrangian.

For duals y, and a penalty s for each row, bound or block of a set, x minimises

    |x - x0|^2 / 2 + sum of s / 2 * distance(apply(x) + y / s, set)^2,

a convex function whose Hessian needs only the derivatives of the projections. Then y becomes s
times what the projections removed. This converges for any convex sets, and faster as s grows.
Equalities that were eliminated are met exactly throughout, so their conditioning does not count.

If the sets do not meet, y grows without bound while its pulls sum to x0 - x, which does not. So
y turns into a certificate. Scaling y to the best point of its own ray, which can only raise the
dual objective, gets there in a few steps.

The rounding in large duals can keep x from meeting a set of small scale. A point that is otherwise
optimal is then projected onto the sets once more, from zero duals, and may move only a little.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate as evidence
from jaxsip._linalg.arithmetic import dot, epsilon, largest, norm, probe
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.problem import Feasibility, Problem
from jaxsip._problem.terms import Term
from jaxsip._solution import Status
from jaxsip._stages import central_path, dual_update
from jaxsip._stages.directions import Iterative, Solve
from jaxsip._stages.lagrangian import Hessian, Lagrangian, Point, line_search
from jaxsip._stages.loop import RUNNING, Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import only_if, select

_FIRST_PENALTY = 10.0
# Newton steps before the duals are updated regardless, and updates without progress before
# giving up. The latter covers the dozen that it takes the penalty to reach its limit.
_MAX_INNER_STEPS = 40
_PATIENCE = 30
# Duals that grow by this factor are making progress too.
_GROWING = 1.5
# Updates without progress before the rounding of float32 data is forgiven, or x is restored.
_EXACT_PATIENCE = 2
# An optimal point may move this many tolerances on its way into the sets.
_RESTORING_MOVE = 20
# A point is tested in full once its misfit is within this many tolerances, or has stopped falling.
_NEAR = 30
# An estimate of the error itself may be this many times the tolerance for the residual.
_LENIENCE = 10


class _Optimal(NamedTuple):
    """The point of least residual. Once `found`, it has met all but the test of feasibility."""

    found: Array
    x: Array
    duals: Duals
    residual: Array


class _Candidate(NamedTuple):
    """The end of a full Newton step, and how good an answer it is."""

    x: Array
    duals: Duals
    residual: Array
    feasibility: Feasibility
    converged: Array


class _Work(NamedTuple):
    function: Lagrangian
    point: Point
    # Of each entry's block, at the last update.
    misfits: Array
    inner_steps: Array
    patience: Patience
    optimal: _Optimal


@dataclasses.dataclass(frozen=True)
class Newton(Stage):
    """Its directions come from `method`. With `cones` it starts from their central path."""

    method: Iterative
    cones: bool = False

    heavy = True
    judges = True
    keeps_workspace = True

    def prepare(self, problem: Problem) -> Any:
        return self.method.prepare(problem)

    def init(self, problem: Problem, progress: Progress) -> _Work:
        target = problem.fallback_target(progress.x, progress.violation)
        # What the fast stage left is a good start only if it was getting somewhere.
        promising = problem.nearest & (progress.residual < problem.scale / 100)
        x, duals = select(promising, (progress.x, progress.duals), (target, problem.zero_duals()))
        for term in problem.terms:
            if isinstance(term, LevelTerm) and term.domain is not None:
                # From the edge of a domain, Newton's steps only double.
                x, duals = select(
                    term.domain.needed, (term.domain.center, problem.zero_duals()), (x, duals)
                )
        error = jnp.full_like(problem.scale, jnp.inf)
        if self.cones:
            basis = problem.prepared[: x.size - problem.terms.polyhedral[0].size]
            # Dependent equalities leave a freedom that this basis lacks.
            cold = ~promising & jnp.all(problem.prepared[len(basis)] == 0)
            warm = x, duals, jnp.where(promising, progress.residual + problem.atol, error)
            x, duals, error = only_if(
                cold, lambda _: central_path.follow(problem, target, basis), warm
            )
        optimal = _Optimal(jnp.array(False), x, duals, problem.scale)
        return _started(problem, target, optimal, duals, error)

    def step(self, problem: Problem, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        if problem.data_precision:
            problem = select(work.patience.waited > _EXACT_PATIENCE, problem.coarsened(), problem)
        x, met = _on_equalities(problem, work.point.x)
        function = work.function._replace(met=met)
        work, point = work._replace(function=function), function.at(x)
        hessian = Hessian(function, point)
        # Beside large duals, even a misfit far below the tolerance may have to be mended.
        negligible = jnp.where(work.patience.waited > 0, 0, problem.tolerance(x))
        solve = self.method.solver(hessian, problem.prepared, negligible)
        direction = solve(-point.gradient)
        # A wrong derivative of a user's projection can spoil the Hessian, but not the gradient.
        downhill = -point.gradient / largest(function.penalties, x)
        direction = jnp.where(dot(direction, point.gradient) <= 0, direction, downhill)
        reached = line_search(function, point, direction)

        misfit = norm(joined(function.misfits(reached), x))
        near = (misfit <= _NEAR * problem.tolerance(reached.x)) | (work.patience.waited > 1)
        rough = Feasibility(misfit, jnp.full_like(misfit, jnp.inf), jnp.array(False))
        untested = _Candidate(reached.x, reached.estimates, misfit, rough, jnp.array(False))
        error = None
        if problem.soft or self.cones:
            # Their forces can be so large that rounding alone unbalances them.
            error = only_if(
                near & (problem.soft | (work.patience.waited > 0)),
                lambda _: _error(problem, work, hessian, solve, direction),
                jnp.full_like(misfit, jnp.inf),
            )
        candidate = only_if(
            near, lambda _: _tested(problem, work, hessian, direction, error), untested
        )

        due = dual_update.is_due(problem, function, point, direction, reached)
        # One short step may only have met a new constraint.
        due |= (norm(reached.x - x) <= problem.rounding(reached.x)) & (work.inner_steps > 1)
        due |= work.inner_steps >= _MAX_INNER_STEPS
        moved = work._replace(point=reached, inner_steps=work.inner_steps + 1)
        updated, proved = only_if(
            due, lambda _: _update(problem, moved, candidate.feasibility), (moved, jnp.array(False))
        )
        updated = _remembered(problem, work, updated, candidate, due, near)
        status = verdict(
            (candidate.converged, Status.CONVERGED),
            (proved, Status.INFEASIBLE),
            (problem.escaped(reached.x), Status.DIVERGED),
            (updated.patience.waited > _PATIENCE, Status.STALLED),
        )
        # `finish` reads the certificate from the terms that produced it.
        kept = select(status == RUNNING, updated.function.terms, function.terms)
        updated = updated._replace(function=updated.function._replace(terms=kept))
        return updated, _report(problem, hessian, reached.x, candidate, updated.optimal, status)

    def finish(self, problem: Problem, work: _Work, progress: Progress) -> Progress:
        point = work.point
        cuts, duals, weight = dual_update.hard_cuts(work.function, point)
        cuts = evidence.balanced(problem, point.x, cuts)
        status = evidence.confirmed(problem, progress.status, point.x, cuts, duals)
        certificate = evidence.from_cuts(problem, point.x, cuts, duals, weight)
        return progress._replace(status=status, certificate=certificate)


def _started(problem: Problem, target: Array, optimal: _Optimal, duals: Duals, error: Any) -> _Work:
    """The penalties are so high that the duals shift the sets by no more than `error`."""
    x, most = optimal.x, epsilon(target) ** -dual_update.PENALTY_POWER
    forces = problem.terms.map(Term.block_lengths, duals)
    penalties = forces.map(lambda force: jnp.clip(force / error, _FIRST_PENALTY, most))
    hull, met = problem.linear.hull, _on_equalities(problem, x)[1]
    function = Lagrangian(
        problem.terms_at(x), target, duals, penalties, hull, met, jnp.ones_like(problem.scale)
    )
    misfits, point = jnp.zeros_like(joined(duals, x)), Point(x, x, duals, duals)
    return _Work(function, point, misfits, jnp.int32(0), Patience.start(x), optimal)


def _on_equalities(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Moves x onto the rows that it does not meet. Rounding in the others would be magnified."""
    if problem.linear.hull is None:
        return x, jnp.array(False)
    ((distances, scales),) = problem.violations(x, problem.terms.polyhedral[:1])
    met = distances <= problem.allowed(scales) / 2
    return x + problem.linear.to_hull(x, met), met


def _rounding_in_pulls(terms: ByKind[Term], point: Point) -> Array:
    sizes = [
        jnp.abs(y) @ abs(t.matrix) if isinstance(t, RowTerm) else jnp.abs(t.pull(point.x, y))
        for t, y in zip(terms, point.estimates, strict=True)
    ]
    return epsilon(point.x) * sum(sizes) * probe(point.x.size, point.x.dtype)


def _update(problem: Problem, work: _Work, feasibility: Feasibility) -> tuple[_Work, Array]:
    """Updates the duals and the penalties, and says whether the duals prove the sets disjoint."""
    restoring = work.optimal.found | (not problem.nearest)
    may_settle = jnp.where(restoring, feasibility.inside, ~feasibility.hidden)
    stuck = (work.patience.waited > _PATIENCE // 2) & (feasibility.relative_violation > _NEAR)
    function, misfits = dual_update.with_penalties(
        problem, work.function, work.point, work.misfits, may_settle, work.patience.waited
    )
    function = dual_update.with_duals(problem, function, work.point, stuck)
    updated = work._replace(function=function, misfits=misfits, inner_steps=jnp.int32(0))
    return updated, dual_update.proves_empty(problem, work.function, work.point)


def _error(problem: Problem, work: _Work, hessian: Hessian, solve: Solve, step: Array) -> Array:
    """Estimates how far the unbalanced force and its rounding could move x."""
    function = work.function
    noise = solve(hessian.along(_rounding_in_pulls(function.terms, hessian.point)))
    # In search of a certificate, the function is no longer that of this problem.
    own = (function.softness > 0) & jnp.all(function.target == problem.start)
    return jnp.where(own, (norm(step) + norm(noise)) / _LENIENCE, jnp.inf)


def _tested(problem: Problem, work: _Work, hessian: Hessian, step: Array, error: Any) -> _Candidate:
    """Judges the end of a step by linearised duals, whose rounding no penalty magnifies."""
    x, terms, optimal = problem.clipped(hessian.point.x + step), work.function.terms, work.optimal
    duals = dual_update.rescaled(terms, problem.terms_at(x), hessian.predicted(step))
    feasibility = problem.feasibility(x)
    if not problem.nearest:
        return _Candidate(x, duals, feasibility.violation, feasibility, feasibility.inside)
    measured, tolerance = (duals, problem.residual(x, duals, error=error)), problem.tolerance(x)
    duals, residual = select(optimal.found, (optimal.duals, optimal.residual), measured)
    strayed = optimal.found & (norm(x - optimal.x) > _RESTORING_MOVE * tolerance)
    converged = feasibility.inside & (residual <= tolerance) & ~strayed
    return _Candidate(x, duals, residual, feasibility, converged)


def _remembered(
    problem: Problem,
    work: _Work,
    updated: _Work,
    candidate: _Candidate,
    minimised: Array,
    tested: Array,
) -> _Work:
    """Notes the progress and the best point, and starts to restore one that is optimal."""
    optimal, (x, duals, residual, feasibility, _) = work.optimal, candidate
    before, after = (norm(joined(w.function.duals, x)) for w in (work, updated))
    apart = feasibility.violation > _NEAR * problem.tolerance(x)
    idle = minimised & ~(apart & (after > _GROWING * before))
    patience = work.patience.after(
        jnp.where(optimal.found, feasibility.relative_violation, residual), idle
    )
    updated = updated._replace(patience=patience)
    if not problem.nearest:
        return updated
    new = tested & ~optimal.found
    ready = new & (residual <= problem.tolerance(x)) & (feasibility.relative_violation > 1)
    ready &= patience.waited > _EXACT_PATIENCE
    # Soft terms would pull on a point that is only to be restored.
    ready &= not problem.soft
    found = _Optimal(ready, x, duals, residual)
    best = select(new & (residual < optimal.residual), found, optimal)
    anew = _started(problem, x, found, problem.zero_duals(), 1)
    return select(ready, anew, updated._replace(optimal=best))


def _report(
    problem: Problem,
    hessian: Hessian,
    x: Array,
    candidate: _Candidate,
    best: _Optimal,
    status: Array,
) -> Report:
    x, duals, residual = select(candidate.converged, candidate.x, x), *candidate[1:3]
    if problem.nearest:
        # Rounding can drive the iterates away from a point that was all but the answer.
        close = best.residual <= problem.precision.accuracy * problem.moved_size(best.x)
        back = (status == Status.STALLED.value) & close
        x, duals, residual = select(back, (best.x, best.duals, best.residual), (x, duals, residual))
    else:
        # These iterates are not Fejér monotone, so only the last one is shown.
        x = select(status == RUNNING, hessian.function.target, x)
    # The line search steps around NaN, as it should for a function with a domain. But a projection
    # has none, and NaN at the point itself is on all sides.
    users = [t.distances(candidate.x) for t in problem.terms if t.linear and not t.trusted]
    x = jnp.where(jnp.isnan(joined([hessian.point.gradient, *users], x)).any(), jnp.nan, x)
    return Report(x, status, residual, duals, violation=candidate.feasibility.violation)
