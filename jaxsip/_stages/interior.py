"""The stage for sparse rows and bounds: an interior-point method, with an exact finish.

Every step factorises one system. Most steps follow the central path. Once that shows which
constraints press, a *trial* holds those as equalities, drops the ones that pull inward and adds
those that are violated, a few times over. If the multipliers grow into a ray instead, the trial
makes their pulls cancel exactly, for a certificate. A trial that fails leaves the path as it was.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import certificate
from jaxsip._judge.certificate import Proof
from jaxsip._judge.residuals import Candidate
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._problem.kinds import Duals, joined, split
from jaxsip._problem.polyhedron import all_rows, curvature_of
from jaxsip._problem.problem import Problem
from jaxsip._qp import interior
from jaxsip._qp.interior import Iterate, Polyhedron
from jaxsip._qp.saddle import Curvature, Saddle, adjoint_of, values_of
from jaxsip._solution import Status
from jaxsip._stages.patience import Patience
from jaxsip._stages.stage import OFFERED, Offers, Progress, Report, Stage, first_of
from jaxsip._tracing.instances import only_if, select
from jaxsip._tracing.records import record, static

# A trial is due when the path's error is this share of the first violation, and then whenever it
# has fallen by as much again. It starts earlier by the second factor once the guess is steady.
_TRIAL_SHARE = 1e-4
_EARLY = 1e3
# A ray is tried when it puts every common point this many times the problem's size away.
_RAY_DISTANCE = 30.0
_TRIAL_STEPS = 4
_REFINEMENTS = 8
# Steps along the path without halving its error before the stage gives up.
_PATIENCE = 30
# After every so many of those, it makes a trial regardless.
_IDLE_STEPS = 5
# Multipliers below eps to this power of the largest are no part of a ray.
_RAY_POWER = 0.7
# Under a cost, eps to these powers keeps the system definite, on the path and in a trial.
_DAMPING_POWER = 0.6
_TRIAL_DAMPING_POWER = 0.45
# A step of this many times the problem's size may be one along which a cost falls without end.
_LONG_STEP = 100.0
_MOST_WIDENING = 1e6


class _Trial(NamedTuple):
    """A guess at the constraints that press.

    Attributes:
        sides: 1 where the upper limit is held, -1 where the lower is, and 0 elsewhere.
        ray: Whether it looks for a certificate.
        left: Its remaining steps. With none, the path goes on.
    """

    x: Array
    multipliers: Array
    sides: Array
    ray: Array
    left: Array


class _State(NamedTuple):
    point: Iterate
    trial: _Trial
    # The error of the path below which the next trial starts, and the same for a ray's distance.
    due: Array
    ray_due: Array
    patience: Patience
    # Of the multipliers' growth, which is progress too where the sets do not meet.
    growth: Patience
    # Under a cost, the last step of the path if that was a long one.
    heading: Array | None
    # The least slack at the start.
    size: Array


@record
class InteriorPoint(Stage):
    warm: bool = static()

    offers = Offers.AT_TIMES
    proves = True
    sequential = True
    finite = True

    def init(self, problem: Problem, progress: Progress) -> _State:
        polyhedron, x = _polyhedron(problem), problem.clipped(problem.start)
        violations = jnp.maximum(-jnp.min(polyhedron.room(problem.start), axis=0), 0)
        size = jnp.maximum(jnp.max(violations), problem.tolerances.atol)
        if problem.cost is not None:
            size = jnp.maximum(size, problem.scale)
        point = interior.start(polyhedron, x, size)
        earlier = joined(progress.duals, x)
        earlier = jnp.pad(earlier, (0, len(violations) - len(earlier)))
        known = jnp.any(earlier != 0) if self.warm else False
        # With equalities alone, a trial is the whole solve.
        left = jnp.where(known | ~jnp.any(polyhedron.sides), _TRIAL_STEPS, 0).astype(jnp.int32)
        trial = _Trial(
            progress.x, earlier, _held(polyhedron, jnp.sign(earlier)), jnp.array(False), left
        )
        return _State(
            point,
            trial,
            _TRIAL_SHARE * size,
            _RAY_DISTANCE * problem.scale,
            Patience.start(x),
            Patience.start(x),
            None if problem.cost is None else jnp.zeros_like(x),
            size,
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        polyhedron, trying = _polyhedron(problem), state.trial.left > 0
        held = jnp.where(state.trial.sides != 0, 0, jnp.inf).astype(problem.start.dtype)
        softness = jnp.where(trying, held, interior.softness(polyhedron, state.point))
        system = Saddle.of(polyhedron.matrix, softness, _curvature(problem, polyhedron, state))
        after, status = lax.cond(trying, _try, _follow, problem, polyhedron, state, system)
        # The path is not Fejér monotone, so `find_point` shows only its end.
        shown = problem.clipped(after.point.x) if problem.optimises else None
        return select(steps_left > 0, after, state), Report(shown, status)

    def candidate(self, problem: Problem, state: _State, progress: Progress) -> Candidate:
        tried = progress.status == OFFERED
        x, revised = (
            jnp.where(tried, state.trial.x, progress.x),
            state.trial.left < _TRIAL_STEPS - 1,
        )
        return Candidate(
            x, _duals(problem, state.trial), lenient=revised, doubted=~tried, heading=state.heading
        )

    def proof(self, problem: Problem, state: _State, progress: Progress) -> Proof:
        return certificate.of_ray(
            problem, problem.clipped(problem.start), _duals(problem, state.trial)
        )


def _duals(problem: Problem, trial: _Trial) -> Duals:
    return split(problem.terms, trial.multipliers)


def _curvature(problem: Problem, polyhedron: Polyhedron, state: _State) -> Curvature | None:
    """The damping keeps the barrier from driving x far out along a face where the cost is level.

    A ray is sought as for a projection, since the cost has no part in it.
    """
    if problem.cost is None:
        return None
    trying, eps = state.trial.left > 0, epsilon(problem.start)
    plain = problem.cost.dropped | trying & state.trial.ray
    drift = state.point.gap(polyhedron.sides) / (_LONG_STEP * state.size) ** 2
    damping = jnp.where(trying, eps**_TRIAL_DAMPING_POWER, jnp.clip(drift, eps**_DAMPING_POWER, 1))
    damping *= jnp.sqrt(problem.cost.gradient_shares(state.point.x) + eps)
    curvature = curvature_of(problem.cost.weighted(~plain), jnp.where(plain, 0, damping))
    return curvature._replace(diagonal=curvature.diagonal + plain)


def _polyhedron(problem: Problem) -> Polyhedron:
    rows: Any = all_rows(problem.terms)
    box: Any = problem.terms.box
    free = jnp.full_like(problem.start, jnp.inf)
    lower = jnp.full_like(rows.upper, -jnp.inf) if rows.lower is None else rows.lower
    return Polyhedron(
        rows.matrix,
        jnp.append(lower, -free if box is None else box.lower),
        jnp.append(rows.upper, free if box is None else box.upper),
    )


def _held(polyhedron: Polyhedron, sides: Array) -> Array:
    finite = jnp.isfinite(jnp.where(sides > 0, polyhedron.upper, polyhedron.lower))
    return jnp.where(polyhedron.equal, 1, jnp.where(finite, sides, 0))


def _few(sides: Array) -> Array:
    """Returns how many wrong guesses a trial can be expected to mend."""
    return 10 + jnp.sum(sides != 0) // 100


def _follow(
    problem: Problem, polyhedron: Polyhedron, state: _State, system: Saddle
) -> tuple[_State, Array]:
    """Takes a step along the path, and starts a trial if one is due."""
    point = interior.advance(
        polyhedron, problem.negative_gradient(state.point.x), state.point, system
    )
    sound = jnp.isfinite(norm(point.x) + jnp.sum(point.multipliers) + jnp.max(point.slacks))
    point = select(sound, point, state.point)
    signed, room = point.signed, polyhedron.room(point.x)
    violation = jnp.max(jnp.maximum(-room, 0))
    error = violation + jnp.sqrt(point.gap(polyhedron.sides))
    pull, heading, far = adjoint_of(polyhedron.matrix, signed), None, jnp.array(False)
    if problem.cost is not None:
        error += jnp.max(jnp.abs(problem.negative_gradient(point.x) - pull))
        far = norm(point.x - state.point.x) > _LONG_STEP * problem.scale
        heading = jnp.where(far, point.x - state.point.x, 0)

    limits = jnp.where(signed > 0, polyhedron.upper, polyhedron.lower)
    depth = dot(pull, problem.clipped(problem.start)) - jnp.sum(
        jnp.where(signed == 0, 0, signed * limits)
    )
    distance = divide(depth, norm(pull))

    patience = state.patience.after(error)
    growth = state.growth.after(1 / norm(signed))
    exhausted = ~sound | (patience.waited >= _PATIENCE) & (growth.waited >= _PATIENCE // 3)
    # When the path has stopped improving, rounding may keep it from ever being due.
    stuck = (patience.waited % _IDLE_STEPS == 0) & (patience.waited > 0) & (growth.waited > 1)
    ray = (distance > state.ray_due) | stuck & (distance > _RAY_DISTANCE * problem.scale)
    # A side presses if its slack is falling faster than its multiplier.
    presses = point.slacks * state.point.multipliers < point.multipliers * state.point.slacks
    sides = jnp.where(jnp.where(signed > 0, presses[0], presses[1]), jnp.sign(signed), 0)
    in_ray = jnp.abs(signed) > epsilon(signed) ** 0.5 * jnp.max(jnp.abs(signed))
    sides = _held(polyhedron, jnp.where(ray, jnp.where(in_ray, jnp.sign(signed), 0), sides))
    steady = jnp.sum(sides != state.trial.sides) <= _few(sides) // 4
    due = ray | (error < state.due) | (steady | stuck) & (error < _EARLY * state.due)
    due |= stuck & (patience.waited > 2 * _IDLE_STEPS)
    left = jnp.where(due, _TRIAL_STEPS, 0).astype(jnp.int32)
    state = _State(
        point,
        _Trial(point.x, jnp.where(sides == 0, 0, signed), sides, ray, left),
        jnp.where(due & ~ray, _TRIAL_SHARE * error, state.due),
        jnp.where(ray, jnp.maximum(_RAY_DISTANCE * distance, state.ray_due), state.ray_due),
        patience,
        growth,
        heading,
        state.size,
    )
    if problem.cost is not None:
        # A cost may lead far beyond all that was known, and that blocks a path from nearby.
        size = jnp.maximum(_LONG_STEP * state.size, norm(point.x))
        blocked = (patience.waited >= _IDLE_STEPS) & (error > _TRIAL_SHARE * state.size) & ~due
        blocked &= (state.size < _MOST_WIDENING * problem.scale) & ~problem.cost.dropped
        point = interior.start(polyhedron, problem.clipped(problem.start), size)
        wider = state._replace(
            point=point, due=_TRIAL_SHARE * size, size=size, patience=Patience.start(size)
        )
        state = select(blocked, wider, state)
    return state, first_of((exhausted, Status.STALLED), (far, OFFERED))


def _try(
    problem: Problem, polyhedron: Polyhedron, state: _State, system: Saddle
) -> tuple[_State, Array]:
    """Solves with the held constraints as equalities, and revises them."""
    trial, matrix = state.trial, polyhedron.matrix
    held = trial.sides != 0
    limits = jnp.where(trial.sides > 0, polyhedron.upper, polyhedron.lower)
    force = jnp.where(trial.ray, 0, problem.negative_gradient(trial.x)) - adjoint_of(
        matrix, trial.multipliers
    )
    gap = jnp.where(held & ~trial.ray, limits - values_of(matrix, trial.x), 0)
    step, change, _ = system.refined(held, force, gap, _REFINEMENTS)
    x, multipliers = jnp.where(trial.ray, trial.x, trial.x + step), trial.multipliers + change

    negligible = jnp.where(trial.ray, epsilon(x) ** _RAY_POWER * jnp.max(jnp.abs(multipliers)), 0)
    # In a ray a multiplier may change sides, wherever the other limit is finite too.
    either = polyhedron.equal | trial.ray & jnp.all(polyhedron.sides, axis=0)
    kept = jnp.where(either, jnp.abs(multipliers), trial.sides * multipliers) > negligible
    multipliers = jnp.where(kept, multipliers, 0)
    room = polyhedron.room(x)
    noise = 4 * epsilon(x) * values_of(abs(matrix), jnp.abs(x)) + problem.tolerances.atol / 4
    violated = jnp.where(room[0] < -noise, 1, jnp.where(room[1] < -noise, -1, 0)).astype(x.dtype)
    sides = _held(
        polyhedron, jnp.where(held, kept * trial.sides, jnp.where(trial.ray, 0, violated))
    )

    # Revising goes on only while the changes are few; otherwise the path is the faster way.
    changes = jnp.sum(sides != trial.sides)
    hopeless = ~trial.ray & (changes > _few(trial.sides)) | ~jnp.isfinite(norm(x))
    left = jnp.where(hopeless, 0, trial.left - 1).astype(jnp.int32)
    trial = _Trial(x, multipliers, sides, trial.ray, left)

    def empty(_: Array) -> Array:
        near = problem.clipped(problem.start)
        return certificate.ray_proves_empty(problem, near, _duals(problem, trial))

    proved = only_if(trial.ray, empty, jnp.array(False))
    return state._replace(trial=trial), first_of((proved, Status.INFEASIBLE), (~trial.ray, OFFERED))
