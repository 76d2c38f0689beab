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

from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm, probe, root
from jaxsip._problem.kinds import ByKind, Duals, joined, split
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.task import Feasibility, Task
from jaxsip._problem.terms import Cuts, Term
from jaxsip._solution import Status
from jaxsip._stages import central_path, evidence
from jaxsip._stages.directions import Dense, Iterative
from jaxsip._stages.lagrangian import Hessian, Lagrangian, Point, line_search
from jaxsip._stages.loop import RUNNING, Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import only_if, select

_FIRST_PENALTY = 10.0
_PENALTY_GROWTH = 10.0
# A penalty grows unless an update of the duals shrank its misfit by this factor. It grows in
# proportion to that misfit, since a constraint that is stiff before its time shortens every step.
_WANTED_RATE = 0.1
# A penalty stays below eps to minus the first power, so that the Hessian can be factorised. It may
# go so many times higher while y / s stays above so many roundings. And y / s stays below eps to
# minus the second power, times the problem's size, so that projections keep their digits.
_PENALTY_POWER = 0.8
_EXTRA_PENALTY = 20
_LEAST_ROUNDINGS = 1000
_REACH_POWER = 0.35
# Duals are scaled up only by at least this much; less is within what updates do anyway.
_LEAST_BOOST = 1.1
# Any common point is then at least this many times farther from x0 than x is.
_HOPELESS_BOOST = 100.0
# The duals are updated once Newton's decrement is this share of the misfit. A full step leaves at
# most the second share of the decrement.
_INNER_SHARE = 0.5
_LEFT_BY_FULL_STEP = 0.3
# Newton steps before the duals are updated regardless, and updates without progress before
# giving up. The latter covers the dozen that it takes the penalty to reach its limit.
_MAX_INNER_STEPS = 40
_PATIENCE = 30
_GROWING = 1.5
# Updates without progress before the rounding of float32 data is forgiven, or x is restored.
_EXACT_PATIENCE = 2
# An optimal point may move this many tolerances on its way into the sets.
_RESTORING_MOVE = 20
# A point is tested in full once its misfit is within this many tolerances, or has stopped falling.
_NEAR = 30
# An estimate of the error itself may be this many times the tolerance for the residual.
_LENIENCE = 10
# Without a matrix, an instance holds about this many vectors.
_VECTORS = 200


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

    def broken(self, task: Task) -> Array:
        """Says whether a user's projection gives NaN here."""
        users = [t.distances(self.x) for t in task.terms if t.linear and not t.trusted]
        return jnp.isnan(joined(users, self.x)).any()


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

    def workspace(self, size: int, variables: int) -> int:
        dense = isinstance(self.method, Dense)
        return _VECTORS * size + dense * super().workspace(size, variables)

    def prepare(self, task: Task) -> Any:
        return self.method.prepare(task)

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
        error = jnp.full_like(task.reach, jnp.inf)
        if self.cones:
            basis = task.prepared[: x.size - task.terms.polyhedral[0].size]
            # Dependent equalities leave a freedom that this basis lacks.
            cold = ~jnp.any(joined(duals, x) != 0) & jnp.all(task.prepared[len(basis)] == 0)
            x, duals, error = only_if(
                cold, lambda _: central_path.follow(task, target, basis), (x, duals, error)
            )
        return _started(
            task, target, _Optimal(jnp.array(False), x, duals, task.reach), duals, error
        )

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        function = work.function
        if task.grain:
            task = select(work.patience.waited > _EXACT_PATIENCE, task.coarsened(), task)
        x, met = _on_equalities(task, work.point.x)
        function = function._replace(met=met)
        work, point = work._replace(function=function), function.at(x)
        hessian = Hessian(function, point)
        solve = self.method.solver(hessian, task.prepared, task.tolerance(point.x))
        direction = solve(-point.gradient)
        # A wrong derivative of a user's projection can spoil the Hessian, but not the gradient.
        descends = dot(direction, point.gradient) <= 0
        direction = jnp.where(
            descends, direction, -point.gradient / largest(function.penalties, point.x)
        )
        reached = line_search(function, point, direction)
        misfit = norm(joined(function.misfits(reached), direction))
        minimised = _minimised(task, work, point, direction, reached)
        near = (misfit <= _NEAR * task.tolerance(reached.x)) | (work.patience.waited > 1)

        def tested(_: _Candidate) -> _Candidate:
            # The linearised duals are free of the rounding that the penalty magnifies.
            duals, error = hessian.predicted(direction), None
            if task.soft:
                noise = solve(hessian.along(_rounding_in_pulls(function.terms, point)))
                error = (norm(direction) + norm(noise)) / _LENIENCE
            return _tested(task, work, point.x + direction, duals, error)

        rough = Feasibility(misfit, jnp.full_like(misfit, jnp.inf), jnp.array(False))
        untested = _Candidate(reached.x, reached.estimates, misfit, rough, jnp.array(False))
        candidate = only_if(near, tested, untested)
        moved = work._replace(point=reached, inner_steps=work.inner_steps + 1)
        updated, proved = only_if(
            minimised, lambda _: _update(task, moved, misfit, candidate), (moved, jnp.array(False))
        )
        updated = _remembered(task, work, updated, candidate, minimised, near)
        status = verdict(
            (candidate.converged, Status.CONVERGED),
            (proved, Status.INFEASIBLE),
            (task.escaped(reached.x), Status.DIVERGED),
            (updated.patience.waited > _PATIENCE, Status.STALLED),
        )
        report = _report(task, candidate, reached.x, updated.optimal, status)
        # The line search steps around NaN, as it should for a function with a domain. But a
        # projection has none, and NaN at the point itself is on all sides.
        broken = jnp.isnan(point.gradient).any() | candidate.broken(task)
        x = jnp.where(broken, jnp.nan, report.x)
        if not task.nearest:
            # These iterates are not Fejér monotone, so only the last one is shown.
            x = select((status == RUNNING) & ~broken, function.target, x)
        # `finish` reads the certificate from the terms that produced it.
        kept = select(status == RUNNING, updated.function.terms, function.terms)
        return updated._replace(function=updated.function._replace(terms=kept)), report._replace(
            x=x
        )

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        point = work.point
        cuts, weight = _evidence_at(work.function, point)
        cuts = evidence.balanced(task, point.x, cuts)
        duals = _hard(task.terms, point.estimates)
        status = evidence.confirmed(task, progress.status, point.x, cuts, duals)
        certificate = evidence.from_cuts(task, point.x, cuts, duals, weight)
        return progress._replace(status=status, certificate=certificate)


def _started(task: Task, target: Array, optimal: _Optimal, duals: Duals, error: Any) -> _Work:
    """The penalties are so high that the duals shift the sets by no more than `error`."""
    x, most = optimal.x, epsilon(target) ** -_PENALTY_POWER
    forces = task.terms.map(Term.block_lengths, duals)
    penalties = forces.map(lambda force: jnp.clip(force / error, _FIRST_PENALTY, most))
    hull, met = task.linear.hull, _on_equalities(task, x)[1]
    function = Lagrangian(
        task.terms_at(x), target, duals, penalties, hull, met, jnp.ones_like(task.reach)
    )
    misfits, point = jnp.zeros_like(joined(duals, x)), Point(x, x, duals, duals)
    return _Work(function, point, misfits, jnp.int32(0), Patience.start(x), optimal)


def _on_equalities(task: Task, x: Array) -> tuple[Array, Array]:
    """Moves x onto the rows that it does not meet. Rounding in the others would be magnified."""
    if task.linear.hull is None:
        return x, jnp.array(False)
    ((distances, scales),) = task.gauges(x, task.terms.polyhedral[:1])
    met = distances <= task.allowed(scales) / 2
    return x + task.linear.to_hull(x, met), met


def _hard(terms: ByKind[Term], duals: Duals) -> Duals:
    return terms.map(lambda term, y: jnp.where(term.hard, y, 0) if term.soft else y, duals)


def _evidence_at(function: Lagrangian, point: Point) -> tuple[list[Cuts], Array]:
    point = point._replace(estimates=_hard(function.terms, point.estimates))
    parts = list(zip(function.terms, point.estimates, point.witnesses, strict=True))
    cuts = [term.supported(point.x, dual, witness) for term, dual, witness in parts]
    return cuts, _weight(function.terms, point.estimates)


def _rescaled(old: ByKind[Term], new: ByKind[Term], duals: Duals) -> Duals:
    return new.map(lambda after, before, dual: after.dual_from(before, dual), old, duals)


def _weight(terms: ByKind[Term], duals: Duals) -> Array:
    return jnp.sum(jnp.concatenate(list(terms.map(Term.lengths, duals))))


def _rounding_in_pulls(terms: ByKind[Term], point: Point) -> Array:
    sizes = [
        jnp.abs(y) @ abs(t.matrix) if isinstance(t, RowTerm) else jnp.abs(t.pull(point.x, y))
        for t, y in zip(terms, point.estimates, strict=True)
    ]
    return epsilon(point.x) * sum(sizes) * probe(point.x.size, point.x.dtype)


def _tested(task: Task, work: _Work, x: Array, duals: Duals, error: Array | None) -> _Candidate:
    x, optimal = task.clipped(x), work.optimal
    duals, feasibility = (
        _rescaled(work.function.terms, task.terms_at(x), duals),
        task.feasibility(x),
    )
    if not task.nearest:
        return _Candidate(x, duals, feasibility.violation, feasibility, feasibility.inside)
    measured, tolerance = (duals, task.residual(x, duals, error=error)), task.tolerance(x)
    duals, residual = select(optimal.found, (optimal.duals, optimal.residual), measured)
    strayed = optimal.found & (norm(x - optimal.x) > _RESTORING_MOVE * tolerance)
    converged = feasibility.inside & (residual <= tolerance) & ~strayed
    return _Candidate(x, duals, residual, feasibility, converged)


def _remembered(
    task: Task, work: _Work, updated: _Work, candidate: _Candidate, minimised: Array, tested: Array
) -> _Work:
    """Notes the progress and the best point, and starts to restore one that is optimal."""
    optimal, (x, duals, residual, feasibility, _) = work.optimal, candidate
    # Where the sets do not meet, progress shows as growth in the duals.
    before, after = (norm(joined(w.function.duals, x)) for w in (work, updated))
    idle = minimised & ~(
        (after > _GROWING * before) & (feasibility.violation > _NEAR * task.tolerance(x))
    )
    patience = work.patience.after(jnp.where(optimal.found, feasibility.strain, residual), idle)
    updated = updated._replace(patience=patience)
    if not task.nearest:
        return updated
    new = tested & ~optimal.found
    ready = (
        new
        & (residual <= task.tolerance(x))
        & (feasibility.strain > 1)
        & (patience.waited > _EXACT_PATIENCE)
    )
    # Soft terms would pull on a point that is only to be restored.
    ready &= not task.soft
    found = _Optimal(ready, x, duals, residual)
    best = select(new & (residual < optimal.residual), found, optimal)
    anew = _started(task, x, found, task.zero_duals(), 1)
    return select(ready, anew, updated._replace(optimal=best))


def _report(task: Task, candidate: _Candidate, x: Array, best: _Optimal, status: Array) -> Report:
    x, duals, residual = select(candidate.converged, candidate.x, x), *candidate[1:3]
    if task.nearest:
        # Rounding can drive the iterates away from a point that was all but the answer.
        close = best.residual <= task.precision.accuracy * task.scale(best.x)
        back = (status == Status.STALLED.value) & close
        x, duals, residual = select(back, (best.x, best.duals, best.residual), (x, duals, residual))
    return Report(x, status, residual, duals, violation=candidate.feasibility.violation)


def _minimised(task: Task, work: _Work, before: Point, direction: Array, point: Point) -> Array:
    """Says whether x is close enough to the minimum for an update of the duals."""
    function, x = work.function, point.x
    penalties, duals = joined(function.penalties, x), joined(point.estimates, x)
    roots, witnesses = jnp.sqrt(penalties), jnp.where(duals == 0, 0, joined(point.witnesses, x))
    weight, size = jnp.sum(jnp.abs(duals)), jnp.maximum(task.scale(x), task.reach)
    # These three are in the norm of the Hessian.
    decrement = root(-dot(before.gradient, direction))
    enough = _INNER_SHARE * norm(roots * joined(function.misfits(point), x))
    noise = 4 * epsilon(x) * norm(roots * witnesses)
    left = jnp.where(jnp.all(x == before.x + direction), _LEFT_BY_FULL_STEP, 1) * decrement
    # Only duals whose pulls are in balance can be scaled up, or turn into a certificate.
    balanced = norm(point.gradient) <= jnp.maximum(
        size, 4 * epsilon(x) * norm(penalties * witnesses)
    )
    return (
        ((left <= enough) & balanced)
        | (decrement <= noise)
        | (norm(point.gradient) <= epsilon(x) * weight)
        # One short step may only have met a new constraint.
        | ((norm(x - before.x) <= task.rounding(x)) & (work.inner_steps > 1))
        | (work.inner_steps >= _MAX_INNER_STEPS)
    )


def _update(task: Task, work: _Work, misfit: Array, candidate: _Candidate) -> tuple[_Work, Array]:
    """Updates the duals and the penalties, and says whether the duals prove the sets disjoint."""
    function, point = work.function, work.point
    x, eps, (cuts, weight) = point.x, epsilon(point.x), _evidence_at(function, point)

    def by_block(values: Any) -> Array:
        return joined(function.terms.map(Term.block_lengths, values), x)

    penalties, forces = joined(function.penalties, x), by_block(point.estimates)
    if function.hull is not None:
        # The equalities' duals are solved for, and need no projection from afar.
        forces = jnp.where(jnp.arange(len(forces)) < point.estimates.equalities.size, 0, forces)
    far = jnp.max(forces / penalties)
    proved = evidence.proves_empty(task, x, evidence.balanced(task, x, cuts), weight, far)

    misfits = by_block(function.misfits(point))
    most = divide(forces, _LEAST_ROUNDINGS * eps * by_block(point.witnesses), forces / eps**2)
    most = jnp.clip(most, eps**-_PENALTY_POWER, _EXTRA_PENALTY * eps**-_PENALTY_POWER)
    slow = jnp.where((misfits > _WANTED_RATE * work.misfits) & (penalties < most / 2), misfits, 0)
    growth = jnp.maximum(_PENALTY_GROWTH * divide(slow, jnp.max(slow)), 1)
    # Once the misfit is as small as it need or can be, a high penalty only magnifies rounding.
    settled = (
        task.combined(x, misfit, [], weight * misfit * task.share_of_start(x, point.estimates))
        <= task.tolerance(x) / 4
    )
    settled |= misfit <= task.rounding(x) / 4
    restoring, feasibility = work.optimal.found | (not task.nearest), candidate.feasibility
    settled &= jnp.where(restoring, feasibility.inside, ~feasibility.hidden)
    penalties = jnp.clip(penalties * jnp.where(settled, 1 / _PENALTY_GROWTH, growth), 1, most)

    total, excess = evidence.summed(cuts)
    hard = _hard(function.terms, point.estimates)
    soft = point.estimates.map(jnp.subtract, hard)
    aim = function.target - sum(
        t.pull(x, y) for t, y in zip(function.terms, soft, strict=True) if t.soft
    )
    best = divide(excess + dot(total, aim - x), dot(total, total), jnp.inf)
    size = jnp.maximum(task.scale(x), task.reach)
    farthest = jnp.minimum(eps**-_REACH_POWER * size, divide(excess, weight) / (100 * eps))
    boost = jnp.minimum(best, divide(farthest, jnp.max(forces / penalties), jnp.inf))
    boost = jnp.where((best > _LEAST_BOOST) & (boost > 1) & (boost < jnp.inf), boost, 1)
    # With any common point out of reach, the pull toward x0 only keeps the duals from cancelling.
    exhausted = (
        (jnp.max(penalties) >= eps**-_PENALTY_POWER) & (best > _HOPELESS_BOOST) & (weight > 0)
    )
    hopeless = exhausted | (best > eps**-0.5) & (weight > 0)
    if task.soft:
        hopeless |= (work.patience.waited > _PATIENCE // 2) & (feasibility.strain > _NEAR)
        function = function._replace(softness=jnp.where(hopeless, 0, function.softness))
    target = jnp.where(hopeless, x, function.target)

    terms = task.terms_at(x)
    duals = _rescaled(function.terms, terms, hard.map(lambda y, rest: boost * y + rest, soft))
    function = function._replace(terms=terms, target=target, duals=duals)
    function = function._replace(penalties=split(terms, penalties))
    return work._replace(function=function, misfits=misfits, inner_steps=jnp.int32(0)), proved
