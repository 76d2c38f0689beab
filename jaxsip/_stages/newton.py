"""The sure stage for curved sets: semismooth Newton on the augmented Lagrangian.

For duals y, and a penalty s for each row, bound or block of a set, x minimises

    |x - x0|^2 / 2 + sum of s / 2 * distance(apply(x) + y / s, set)^2,

a convex function whose Hessian needs only the derivatives of the projections. Then y becomes s
times what the projections removed. This converges for any convex sets, and faster as s grows.
Equalities that were eliminated are met exactly throughout, so their conditioning does not count.

If the sets do not meet, y grows without bound while its pulls sum to x0 - x, which does not. So
y turns into a certificate. Scaling y to the best point of its own ray, which can only raise the
dual objective, gets there in a few steps.

Under a cost, that is added and the distance is only a damping, toward the last update's x. The
damping falls while it holds x back. This is the proximal method of multipliers.

The rounding in large duals can keep x from meeting a set of small scale. A point that is otherwise
optimal is then projected onto the sets once more, from zero duals, and may move only a little.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate
from jaxsip._judge.certificate import Proof
from jaxsip._judge.residuals import Candidate, Residuals
from jaxsip._linalg.arithmetic import dot, epsilon, largest, norm, probe
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import TRUSTED_GROWTH
from jaxsip._solution import Status
from jaxsip._stages import central_path, dual_update
from jaxsip._stages.directions import Iterative, Solve
from jaxsip._stages.lagrangian import Hessian, Lagrangian, Point, line_search
from jaxsip._stages.patience import Patience
from jaxsip._stages.stage import OFFERED, Offers, Progress, Report, Stage, first_of
from jaxsip._tracing.instances import only_if, select
from jaxsip._tracing.records import record, static

_FIRST_PENALTY = 10.0
_FIRST_DAMPING = 0.1
# Newton steps before the duals are updated regardless, and updates without progress before
# giving up. The latter covers the dozen that it takes the penalty to reach its limit.
_MAX_INNER_STEPS = 40
_PATIENCE = 30
# Duals that grow by this factor are making progress too.
_GROWING = 1.5
# Updates without progress before the rounding of float32 data is forgiven, or x is restored.
_EXACT_PATIENCE = 2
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


class _State(NamedTuple):
    """The state after a Newton step, whose consequences the next step begins with.

    Attributes:
        misfits: Of each entry's block, at the last update.
        due: Whether the step came close enough to the minimum to update the duals.
        end: The end of the full step with its linearised duals, whose rounding no penalty
            magnifies, and the error in the force there. These are known only if it is `near`.
        misfit: Of all the terms, at `point`.
        found: What the judge made of the end, or else a guess from the misfit.
    """

    function: Lagrangian
    point: Point
    misfits: Array
    inner_steps: Array
    patience: Patience
    optimal: _Optimal
    due: Array
    near: Array
    end: tuple[Array, Duals, Array]
    misfit: Array
    found: Residuals
    # Under a cost, the way between the last two updates if that was long.
    heading: Any = None


@record
class Newton(Stage):
    """Its directions come from `method`. With `cones` it starts from their central path."""

    method: Iterative = static()
    cones: bool = static(False)
    # Of what the equalities leave free.
    basis: Array | None = None

    offers = Offers.AT_TIMES
    proves = True
    sequential = True

    def prepared(self, problem: Problem) -> Self:
        return dataclasses.replace(self, basis=self.method.basis(problem.linear.hull))

    def init(self, problem: Problem, progress: Progress) -> _State:
        target = problem.start
        if not problem.optimises:
            # Going on from x keeps Fejér monotonicity, unless cuts that do not meet threw it out.
            sound = norm(progress.x - target) <= TRUSTED_GROWTH * problem.scale
            target = jnp.where(sound & (progress.violation <= problem.scale), progress.x, target)
        # What the fast stage left is a good start only if it was getting somewhere.
        promising = problem.optimises & (progress.residual < problem.scale / 100)
        x, duals = select(promising, (progress.x, progress.duals), (target, problem.zero_duals()))
        for term in problem.terms:
            if isinstance(term, LevelTerm) and term.domain is not None:
                # From the edge of a domain, Newton's steps only double.
                inside = term.domain.center, problem.zero_duals()
                x, duals = select(term.domain.needed, inside, (x, duals))
        error = jnp.full_like(problem.scale, jnp.inf)
        if self.cones and self.basis is not None:
            basis = self.basis[: x.size - problem.terms.polyhedral[0].size]
            # Dependent equalities leave a freedom that this basis lacks.
            cold = ~promising & jnp.all(self.basis[len(basis)] == 0)
            warm = (
                x,
                duals,
                jnp.where(promising, progress.residual + problem.tolerances.atol, error),
            )
            x, duals, error = only_if(
                cold, lambda _: central_path.follow(problem, target, basis), warm
            )
        return _started(
            problem, target, _Optimal(jnp.array(False), x, duals, problem.scale), duals, error
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        scale, problem = problem.scale, problem.coarsened(state.patience.waited > _EXACT_PATIENCE)
        problem = problem.around(state.point.x)
        updated, proved = only_if(
            state.due, lambda _: _update(problem, state, scale), (state, jnp.array(False))
        )
        updated = _remembered(problem, state, updated)
        ended = proved | (updated.patience.waited > _PATIENCE)
        # At the end the work stays as it was, since the proof is from before the update.
        advances = (steps_left > 0) & ~ended
        after, broken = only_if(
            advances, lambda _: self._advanced(problem, updated), (state, jnp.array(False))
        )
        status = first_of(
            (proved, Status.INFEASIBLE), (ended, Status.STALLED), (after.near, OFFERED)
        )
        # These iterates are not Fejér monotone, so `find_point` shows only the last.
        x = after.point.x
        x = x if problem.optimises else jnp.where(problem.escaped(x), x, after.function.target)
        return after, Report(jnp.where(broken, jnp.nan, x), status)

    def _advanced(self, problem: Problem, state: _State) -> tuple[_State, Array]:
        """Takes Newton's step, and says whether it met NaN."""
        x, met = _on_equalities(problem, state.point.x)
        function = state.function._replace(met=met)
        point, waited = function.at(x), state.patience.waited
        hessian = Hessian(function, point)
        # Beside large duals, even a misfit far below the tolerance may have to be mended.
        enough = jnp.where((waited > 0) | (problem.cost is not None), 0, problem.tolerance(x))
        solve = self.method.solver(hessian, self.basis, enough)
        direction = solve(-point.gradient)
        # A wrong derivative of a user's projection can spoil the Hessian, but not the gradient.
        downhill = -point.gradient / largest(function.penalties, x)
        direction = jnp.where(dot(direction, point.gradient) <= 0, direction, downhill)
        reached = line_search(function, point, direction)
        misfit = norm(joined(function.misfits(reached), x))
        near = (misfit <= _NEAR * problem.tolerance(reached.x)) | (waited > 1)
        error = jnp.full_like(misfit, jnp.inf)
        if problem.cost is None and (problem.soft or self.cones):
            # Their forces can be so large that rounding alone unbalances them.
            wanted = near & (problem.soft | (waited > 0))
            error = only_if(wanted, lambda _: _error(problem, hessian, solve, direction), error)
        end = only_if(
            near,
            lambda _: (problem.clipped(x + direction), hessian.predicted(direction), error),
            (reached.x, reached.estimates, error),
        )
        due = dual_update.is_due(problem, function, point, direction, reached)
        # One short step may only have met a new constraint.
        due |= (norm(reached.x - x) <= problem.rounding(reached.x)) & (state.inner_steps > 1)
        due |= state.inner_steps >= _MAX_INNER_STEPS
        # The line search steps around NaN, as it should for a function with a domain. But a
        # projection has none, and NaN at the point itself is on all sides.
        users = [t.distances(end[0]) for t in problem.terms if t.linear and not t.trusted]
        after = state._replace(function=function, point=reached, inner_steps=state.inner_steps + 1)
        after = after._replace(due=due, near=near, end=end, misfit=misfit, found=_guessed(misfit))
        return after, jnp.isnan(joined([point.gradient, *users], x)).any()

    def candidate(self, problem: Problem, state: _State, progress: Progress) -> Candidate:
        (x, duals, sensitivity), best, offered = (
            state.end,
            state.optimal,
            progress.status == OFFERED,
        )
        x = jnp.where(offered, x, state.point.x)
        duals = dual_update.rescaled(state.function.terms, problem.terms_at(x), duals)
        # Rounding can drive the iterates away from a point that was all but the answer.
        close = best.residual <= problem.precision.accuracy * problem.moved_size(best.x)
        back = (progress.status == Status.STALLED.value) & close & problem.optimises
        heading, escaped = state.heading, progress.status == Status.DIVERGED.value
        if heading is not None:
            heading = jnp.where(escaped, x - state.function.target, heading)
        return Candidate(
            jnp.where(back, best.x, x),
            select(back | best.found & offered, best.duals, duals),
            force_sensitivity=sensitivity if problem.soft or self.cones else None,
            unrestored=problem.clipped(jnp.where(back | best.found & offered, best.x, x)),
            lenient=state.patience.waited > _EXACT_PATIENCE,
            doubted=~offered,
            heading=heading,
        )

    def rejected(self, problem: Problem, state: _State, found: Residuals) -> _State:
        return state._replace(found=found)

    def proof(self, problem: Problem, state: _State, progress: Progress) -> Proof:
        return certificate.balanced(problem, dual_update.hard_cuts(state.function, state.point))


def _guessed(misfit: Array) -> Residuals:
    return Residuals(
        misfit, jnp.full_like(misfit, jnp.inf), jnp.array(False), misfit, jnp.array(False)
    )


def _started(
    problem: Problem, target: Array, optimal: _Optimal, duals: Duals, error: Any
) -> _State:
    """The penalties are so high that the duals shift the sets by no more than `error`."""
    x, most = optimal.x, epsilon(target) ** -dual_update.PENALTY_POWER
    forces = problem.terms.map(Term.block_lengths, duals)
    penalties = forces.map(lambda force: jnp.clip(force / error, _FIRST_PENALTY, most))
    hull, met = problem.linear.hull, _on_equalities(problem, x)[1]
    function = Lagrangian(
        problem.terms_at(x), target, duals, penalties, hull, met, jnp.ones_like(problem.scale)
    )
    heading = None
    if problem.cost is not None:
        damping = jnp.where(problem.cost.dropped, 1, _FIRST_DAMPING).astype(x.dtype)
        function, heading = function._replace(target=x, cost=problem.cost, damping=damping), 0 * x
    misfits, point = jnp.zeros_like(joined(duals, x)), Point(x, x, duals, duals)
    no, unknown = jnp.array(False), jnp.full_like(problem.scale, jnp.inf)
    last = no, no, (x, duals, unknown), unknown, _guessed(unknown)
    return _State(
        function, point, misfits, jnp.int32(0), Patience.start(x), optimal, *last, heading
    )


def _on_equalities(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Moves x onto the rows that it does not meet. Rounding in the others would be magnified."""
    if problem.linear.hull is None:
        return x, jnp.array(False)
    ((distances, scales),) = problem.violations(x, problem.terms.polyhedral[:1])
    met = distances <= problem.tolerances.allowed(scales) / 2
    return x + problem.linear.to_hull(x, met), met


def _rounding_in_pulls(terms: ByKind[Term], point: Point) -> Array:
    sizes = [
        jnp.abs(y) @ abs(t.matrix) if isinstance(t, RowTerm) else jnp.abs(t.adjoint(point.x, y))
        for t, y in zip(terms, point.estimates, strict=True)
    ]
    return epsilon(point.x) * sum(sizes) * probe(point.x.size, point.x.dtype)


def _update(problem: Problem, state: _State, scale: Array) -> tuple[_State, Array]:
    """Updates the duals and the penalties, and says whether the duals prove the sets disjoint."""
    restoring = state.optimal.found | (not problem.optimises)
    may_settle = jnp.where(restoring, state.found.inside, ~state.found.hidden)
    stuck = (state.patience.waited > _PATIENCE // 2) & (state.found.relative_violation > _NEAR)
    function, misfits = dual_update.with_penalties(
        problem, state.function, state.point, state.misfits, may_settle, state.patience.waited
    )
    function = dual_update.with_duals(problem, function, state.point, stuck)
    updated = state._replace(function=function, misfits=misfits, inner_steps=jnp.int32(0))
    if problem.cost is not None:
        way = state.point.x - state.function.target
        function = dual_update.recentred(problem, function, state.point.x)
        updated = updated._replace(function=function, heading=jnp.where(norm(way) > scale, way, 0))
    return updated, dual_update.proves_empty(problem, state.function, state.point)


def _error(problem: Problem, hessian: Hessian, solve: Solve, step: Array) -> Array:
    """Estimates how far the unbalanced force and its rounding could move x."""
    function = hessian.function
    noise = solve(hessian.along(_rounding_in_pulls(function.terms, hessian.point)))
    # In search of a certificate, the function is no longer that of this problem.
    own = (function.softness > 0) & jnp.all(function.target == problem.start)
    return jnp.where(own, (norm(step) + norm(noise)) / _LENIENCE, jnp.inf)


def _remembered(problem: Problem, state: _State, updated: _State) -> _State:
    """Notes the progress and the best point, and starts to restore one that is optimal."""
    optimal, (x, duals, _), found = state.optimal, state.end, state.found
    before, after = (norm(joined(w.function.duals, x)) for w in (state, updated))
    apart = found.violation > _NEAR * problem.tolerance(x)
    idle = state.due & ~(apart & (after > _GROWING * before))
    # Far from the sets, the residual may stand still for dozens of updates while the misfit falls.
    error = jnp.where(state.misfit > _NEAR * problem.tolerance(x), state.misfit, found.residual)
    error = jnp.where(optimal.found, found.relative_violation, error)
    updated = updated._replace(patience=state.patience.after(error, idle))
    if not problem.optimises:
        return updated
    # Soft terms would pull on a point that is only to be restored.
    ready = (
        found.optimal & (found.relative_violation > 1) & (not problem.soft and problem.cost is None)
    )
    ready &= updated.patience.waited > _EXACT_PATIENCE
    better = state.near & ~optimal.found & (ready | (found.residual < optimal.residual))

    def latest(_: _Optimal) -> _Optimal:
        scaled = dual_update.rescaled(state.function.terms, problem.terms_at(x), duals)
        return _Optimal(ready, x, scaled, found.residual)

    best = only_if(better, latest, optimal)
    updated = updated._replace(optimal=best)
    return only_if(
        better & ready, lambda _: _started(problem, x, best, problem.zero_duals(), 1), updated
    )
