"""The stage for sparse rows and bounds: an interior-point method, with an exact finish.

Every step factorises one system. Most steps follow the central path. Once that shows which
constraints are active, a *trial* polishes the point: it holds those as equalities, drops the ones
whose multipliers have the wrong sign and adds those that are violated, a few times over. If the
multipliers grow without bound instead, the trial makes A' y vanish exactly, for a certificate.
A trial that fails leaves the path as it was.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import certificate
from jaxsip._judge.candidate import Candidate
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._problem.kinds import Duals, joined, split
from jaxsip._problem.polyhedron import all_rows, curvature_of
from jaxsip._problem.problem import Problem
from jaxsip._qp import interior
from jaxsip._qp.interior import Iterate, Polyhedron
from jaxsip._qp.saddle import Curvature, Saddle, adjoint_of, values_of
from jaxsip._solution import Status
from jaxsip._stages.patience import Patience
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._tracing.instances import only_if, select
from jaxsip._tracing.records import record, static

# A trial is due when the path's error is this share of the first violation, and then whenever it
# has fallen by as much again. Sooner, the active set is seldom right.
_TRIAL_SHARE = 1e-4
# A trial may come at an error this many times larger, once the guess of the active set is steady.
_EARLY = 1e3
# The multipliers are tried as a Farkas certificate once they put every common point this many times
# the problem's size away.
_FARKAS_DISTANCE = 30.0
# A trial revises its guess at most this often. A guess that needs more is mended faster by the
# path.
_TRIAL_STEPS = 4
# Each of its solves is refined this often at most, to take out the factorisation's regularisation.
_REFINEMENTS = 8
# The stage gives up after this many steps along the path that do not halve its error.
_PATIENCE = 30
# After every so many of those it makes a trial regardless, since rounding may keep one from ever
# being due.
_IDLE_STEPS = 5
# Multipliers below eps to this power of the largest are rounding, and no part of a certificate.
_FARKAS_POWER = 0.7
# On the path, a cost's Hessian is damped by at least eps to this power, to keep the system
# definite.
_DAMPING_POWER = 0.6
# A trial has no barrier to add curvature, so it is damped by eps to this lower power.
_TRIAL_DAMPING_POWER = 0.45
# A step of this many times the problem's size is offered as a ray along which a cost may be
# unbounded. A path that is blocked starts again with slacks this many times wider.
_LONG_STEP = 100.0
# The slacks are widened up to this many times the problem's scale, which is three such restarts.
_MOST_WIDENING = 1e6


class _Trial(NamedTuple):
    """A guess at the active constraints.

    Attributes:
        sides: 1 where the upper limit is held, -1 where the lower is, and 0 elsewhere.
        farkas: Whether it looks for a certificate.
        left: Its remaining steps. With none, the path goes on.
    """

    x: Array
    multipliers: Array
    sides: Array
    farkas: Array
    left: Array


class _State(NamedTuple):
    point: Iterate
    trial: _Trial
    # The error of the path below which the next trial starts, and the same for a certificate's
    # distance.
    due: Array
    farkas_due: Array
    patience: Patience
    # Of the multipliers' growth, which is progress too where the sets do not meet.
    growth: Patience
    # The last step of the path; see `Objective.possible_ray`.
    long_step: Array | None
    # The least slack at the start.
    size: Array


@record
class InteriorPoint(Stage):
    """Mehrotra's method.

    Attributes:
        warm: Whether an earlier solve may have left multipliers, which are then tried first.
        sparse: Whether the rows are sparse. Dense ones are factorised by their Schur complement.
    """

    warm: bool = static()
    sparse: bool = static(True)

    offers = Offers.AT_TIMES
    proves = True
    has_farkas_proofs = True
    sequential = True
    guards_own_iterates = True

    @property
    def name(self) -> str:
        return f"{'sparse' if self.sparse else 'dense'} interior-point method"

    def init(self, problem: Problem, progress: Progress) -> _State:
        polyhedron, x = _polyhedron(problem), problem.clipped(problem.start)
        violations = jnp.maximum(-jnp.min(polyhedron.room(problem.start), axis=0), 0)
        size = jnp.maximum(jnp.max(violations), problem.tolerances.atol)
        # A cost may lead far from x0 even where that is feasible.
        size = select(problem.objective.is_distance, size, jnp.maximum(size, problem.scale))
        point = interior.start(polyhedron, x, size)
        earlier = joined(progress.duals, x)
        earlier = jnp.pad(earlier, (0, len(violations) - len(earlier)))
        known = jnp.any(earlier != 0) if self.warm else False
        # With equalities alone, a trial is the whole solve.
        left = jnp.where(known | ~jnp.any(polyhedron.sides), _TRIAL_STEPS, 0).astype(jnp.int32)
        sides = _held(polyhedron, jnp.sign(earlier))
        return _State(
            point=point,
            trial=_Trial(progress.x, earlier, sides, farkas=jnp.array(False), left=left),
            due=_TRIAL_SHARE * size,
            farkas_due=_FARKAS_DISTANCE * problem.scale,
            patience=Patience.start(x),
            growth=Patience.start(x),
            long_step=problem.objective.possible_ray(x, is_long=False),
            size=size,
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

    def offer(self, problem: Problem, state: _State, progress: Progress) -> Offer:
        tried = progress.status == OFFERED
        x, revised = (
            jnp.where(tried, state.trial.x, progress.x),
            state.trial.left < _TRIAL_STEPS - 1,
        )
        candidate = Candidate(x, _duals(problem, state.trial))
        return Offer(candidate, eligible=tried, float32_slack=revised, ray=state.long_step)

    def proof(self, problem: Problem, state: _State, progress: Progress) -> Proof:
        return certificate.of_farkas(
            problem, problem.clipped(problem.start), _duals(problem, state.trial)
        )


def _duals(problem: Problem, trial: _Trial) -> Duals:
    return split(problem.terms, trial.multipliers)


def _curvature(problem: Problem, polyhedron: Polyhedron, state: _State) -> Curvature | None:
    """Returns the Hessian for the factorisation, or None for the identity.

    The damping keeps the barrier from driving x far out along a face where the cost is level. A
    certificate is sought as for a projection, since the cost has no part in it.
    """
    if problem.objective.unit_hessian:
        return None
    trying, eps = state.trial.left > 0, epsilon(problem.start)
    cost = problem.quadratic_model(state.point.x)
    plain = cost.dropped | trying & state.trial.farkas
    drift = state.point.gap(polyhedron.sides) / (_LONG_STEP * state.size) ** 2
    damping = jnp.where(trying, eps**_TRIAL_DAMPING_POWER, jnp.clip(drift, eps**_DAMPING_POWER, 1))
    damping *= jnp.sqrt(cost.gradient_shares(state.point.x) + eps)
    curvature = curvature_of(cost.weighted(~plain), jnp.where(plain, 0, damping))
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
    normal, step = adjoint_of(polyhedron.matrix, signed), point.x - state.point.x
    # A projection's dual residual falls with the primal one, and its steps are bounded.
    is_distance = problem.objective.is_distance
    dual_residual = jnp.max(jnp.abs(problem.negative_gradient(point.x) - normal))
    error = select(is_distance, error, error + dual_residual)
    far = select(is_distance, jnp.array(False), norm(step) > _LONG_STEP * problem.scale)

    limits = jnp.where(signed > 0, polyhedron.upper, polyhedron.lower)
    depth = dot(normal, problem.clipped(problem.start)) - jnp.sum(
        jnp.where(signed == 0, 0, signed * limits)
    )
    distance = divide(depth, norm(normal))

    patience = state.patience.after(error)
    growth = state.growth.after(1 / norm(signed))
    exhausted = ~sound | (patience.waited >= _PATIENCE) & (growth.waited >= _PATIENCE // 3)
    # When the path has stopped improving, rounding may keep it from ever being due.
    stuck = (patience.waited % _IDLE_STEPS == 0) & (patience.waited > 0) & (growth.waited > 1)
    farkas = (distance > state.farkas_due) | stuck & (distance > _FARKAS_DISTANCE * problem.scale)
    # A side is active if its slack is falling faster than its multiplier.
    active = point.slacks * state.point.multipliers < point.multipliers * state.point.slacks
    sides = jnp.where(jnp.where(signed > 0, active[0], active[1]), jnp.sign(signed), 0)
    in_farkas = jnp.abs(signed) > epsilon(signed) ** 0.5 * jnp.max(jnp.abs(signed))
    sides = _held(polyhedron, jnp.where(farkas, jnp.where(in_farkas, jnp.sign(signed), 0), sides))
    steady = jnp.sum(sides != state.trial.sides) <= _few(sides) // 4
    due = farkas | (error < state.due) | (steady | stuck) & (error < _EARLY * state.due)
    due |= stuck & (patience.waited > 2 * _IDLE_STEPS)
    left = jnp.where(due, _TRIAL_STEPS, 0).astype(jnp.int32)
    state = _State(
        point=point,
        trial=_Trial(point.x, jnp.where(sides == 0, 0, signed), sides, farkas=farkas, left=left),
        due=jnp.where(due & ~farkas, _TRIAL_SHARE * error, state.due),
        farkas_due=jnp.where(
            farkas, jnp.maximum(_FARKAS_DISTANCE * distance, state.farkas_due), state.farkas_due
        ),
        patience=patience,
        growth=growth,
        long_step=problem.objective.possible_ray(step, is_long=far),
        size=state.size,
    )
    widened = select(
        _is_blocked(problem, state, error) & ~due, _widened(problem, polyhedron, state), state
    )
    state = select(is_distance, state, widened)
    return state, first_of((exhausted, Status.STALLED), (far, OFFERED))


def _is_blocked(problem: Problem, state: _State, error: Array) -> Array:
    """A cost may lead far beyond all that was known, which blocks a path that started nearby."""
    idle = (state.patience.waited >= _IDLE_STEPS) & (error > _TRIAL_SHARE * state.size)
    return idle & (state.size < _MOST_WIDENING * problem.scale)


def _widened(problem: Problem, polyhedron: Polyhedron, state: _State) -> _State:
    """Starts the path again, with much wider slacks."""
    size = jnp.maximum(_LONG_STEP * state.size, norm(state.point.x))
    point = interior.start(polyhedron, problem.clipped(problem.start), size)
    return state._replace(
        point=point, due=_TRIAL_SHARE * size, size=size, patience=Patience.start(size)
    )


def _try(
    problem: Problem, polyhedron: Polyhedron, state: _State, system: Saddle
) -> tuple[_State, Array]:
    """Solves with the held constraints as equalities, and revises them."""
    trial, matrix = state.trial, polyhedron.matrix
    held = trial.sides != 0
    limits = jnp.where(trial.sides > 0, polyhedron.upper, polyhedron.lower)
    descent = jnp.where(trial.farkas, 0, problem.negative_gradient(trial.x)) - adjoint_of(
        matrix, trial.multipliers
    )
    gap = jnp.where(held & ~trial.farkas, limits - values_of(matrix, trial.x), 0)
    step, change, _ = system.refined(held, descent, gap, _REFINEMENTS)
    x, multipliers = jnp.where(trial.farkas, trial.x, trial.x + step), trial.multipliers + change

    negligible = jnp.where(
        trial.farkas, epsilon(x) ** _FARKAS_POWER * jnp.max(jnp.abs(multipliers)), 0
    )
    # In a certificate a multiplier may change sides, wherever the other limit is finite too.
    either = polyhedron.equal | trial.farkas & jnp.all(polyhedron.sides, axis=0)
    kept = jnp.where(either, jnp.abs(multipliers), trial.sides * multipliers) > negligible
    multipliers = jnp.where(kept, multipliers, 0)
    room = polyhedron.room(x)
    noise = 4 * epsilon(x) * values_of(abs(matrix), jnp.abs(x)) + problem.tolerances.atol / 4
    violated = jnp.where(room[0] < -noise, 1, jnp.where(room[1] < -noise, -1, 0)).astype(x.dtype)
    sides = _held(
        polyhedron, jnp.where(held, kept * trial.sides, jnp.where(trial.farkas, 0, violated))
    )

    # Revising goes on only while the changes are few; otherwise the path is the faster way.
    changes = jnp.sum(sides != trial.sides)
    abandoned = ~trial.farkas & (changes > _few(trial.sides)) | ~jnp.isfinite(norm(x))
    left = jnp.where(abandoned, 0, trial.left - 1).astype(jnp.int32)
    trial = trial._replace(x=x, multipliers=multipliers, sides=sides, left=left)

    def empty(_: Array) -> Array:
        near = problem.clipped(problem.start)
        return certificate.is_farkas_certificate(problem, near, _duals(problem, trial))

    proved = only_if(trial.farkas, empty, jnp.array(False))
    return state._replace(trial=trial), first_of(
        (proved, Status.INFEASIBLE), (~trial.farkas, OFFERED)
    )
