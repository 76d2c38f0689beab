"""The stage for dense rows and bounds: rounds of the dual active-set method.

A round solves for the step from x, starting from the last round's multipliers. So it refines the
last, with a fresh factorisation, and an answer far smaller than x0 comes to hold at its own scale.
The first rounds work within the equalities that the batch shares, and the others as given.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._judge import certificate
from jaxsip._judge.certificate import Proof
from jaxsip._judge.residuals import ALLOWED_AMPLIFICATION, Candidate
from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm, quick_dot
from jaxsip._problem.kinds import joined, split
from jaxsip._problem.polyhedron import pool_of
from jaxsip._problem.problem import Problem
from jaxsip._problem.tolerances import Tolerances
from jaxsip._qp import active_set
from jaxsip._qp.active_set import ROUNDINGS, Ending, Result, Settings
from jaxsip._qp.pool import Pool
from jaxsip._qp.subspace import Subspace
from jaxsip._solution import Status
from jaxsip._stages.stage import Offers, Progress, Report, Stage, first_of
from jaxsip._tracing.instances import any_instance, only_if, select
from jaxsip._tracing.records import record, static

_SUBSPACE_ROUNDS = 2
_MAX_ROUNDS = 9
# After so many conflicts that prove nothing, the tiniest entries are taken for real, as those of
# mixed units are.
_CONFLICTS = 2
# A start or a proof of emptiness counts up to this many times the problem's size from x0.
_RADIUS = 1e4


class _State(NamedTuple):
    """The end of the last round.

    Attributes:
        multipliers: Or the ray, once that has proved the set empty.
        solved: Whether it ran to its end.
        refined: Whether the one before did too.
        error: Of x, if the round could tell.
        afresh: Whether its point is of no use.
    """

    x: Array
    multipliers: Array
    solved: Array
    refined: Array
    error: Array
    afresh: Array
    conflicts: Array
    rounds: Array


class Round(NamedTuple):
    """What a round found, and the `error` of its point if it can tell. See `Result`."""

    step: Array
    multipliers: Array
    ending: Array
    steps: Array
    ray: Array
    error: Array


@record
class ActiveSet(Stage):
    """It is `warm` if it starts from earlier duals."""

    warm: bool = static()

    offers = Offers.AT_EVERY_STEP
    proves = True
    finite = True

    def init(self, problem: Problem, progress: Progress) -> _State:
        x, multipliers = problem.start, joined(problem.zero_duals(), problem.start)
        if self.warm and problem.optimises:
            earlier = (
                progress.x,
                pool_of(problem.terms).limits.admissible(joined(progress.duals, x)),
            )
            x, multipliers = select(_is_near(problem, progress.x), earlier, (x, multipliers))
        no, none = jnp.array(False), jnp.int32(0)
        return _State(x, multipliers, no, no, jnp.full_like(problem.scale, jnp.inf), no, none, none)

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        problem = problem.coarsened(state.rounds > 0)
        # A huge penalty rounds the force on a warm start away, which a cold one never computes.
        afresh = state.afresh | (self.warm and problem.soft) & (
            state.rounds == _SUBSPACE_ROUNDS + 1
        )
        state = state._replace(
            x=jnp.where(afresh, problem.start, state.x),
            multipliers=jnp.where(afresh, 0, state.multipliers),
            solved=state.solved & ~afresh,
        )
        found = self._round(problem, pool_of(problem.terms), state, steps_left)
        x = on_bounds(problem, state.x + found.step, found.multipliers)
        conflict = (steps_left > 0) & (found.ending == Ending.INCONSISTENT.value)

        proved = proves_empty(problem, x, found.ray, conflict)
        multipliers = jnp.where(proved, found.ray, found.multipliers)
        sound = jnp.isfinite(quick_dot(x, x) + largest([jnp.abs(multipliers)], x))
        state = _State(
            x=jnp.where(sound, x, state.x),
            multipliers=multipliers,
            solved=(found.ending == Ending.SOLVED.value) & sound,
            refined=state.solved,
            error=found.error,
            afresh=conflict | ~sound,
            conflicts=state.conflicts + conflict.astype(jnp.int32),
            rounds=state.rounds + 1,
        )
        status = first_of(
            (proved, Status.INFEASIBLE), (state.rounds >= _MAX_ROUNDS, Status.STALLED)
        )
        return state, Report(None, status, jnp.maximum(found.steps, 1))

    def candidate(self, problem: Problem, state: _State, progress: Progress) -> Candidate:
        doubted = progress.status == Status.INFEASIBLE.value
        if not problem.optimises:
            # Far out, rounding could hide a gap, unless a refinement has nothing to mend.
            doubted |= ~(_is_near(problem, state.x) | state.solved & state.refined)
        return Candidate(
            state.x,
            split(problem.terms, state.multipliers),
            # Large multipliers overstate an error that a refinement could estimate itself. Without
            # this, 2 in 5 unstable plants stall in float32.
            sensitivity=jnp.where(state.refined, state.error, jnp.inf),
            force_sensitivity=state.error if problem.soft else None,
            lenient=state.rounds > 1,
            doubted=doubted,
        )

    def proof(self, problem: Problem, state: _State, progress: Progress) -> Proof:
        return certificate.of_ray(problem, problem.start, progress.duals)

    def _round(self, problem: Problem, pool: Pool, state: _State, steps_left: Array) -> Round:
        zeros, later = jnp.zeros_like(state.multipliers), state.rounds > 0
        force, scales = lax.cond(
            any_instance(later | self.warm),
            lambda: _measured(problem, pool, state),
            lambda: (jnp.zeros_like(state.x), zeros),
        )
        eps = epsilon(zeros)
        noise = active_set.noise_of(zeros, problem.tolerances.data_precision)
        settings = Settings(
            steps_left,
            Partial(Tolerances.allowed, problem.tolerances),
            jnp.where(state.solved, scales, problem.scale),
            jnp.where(state.conflicts > _CONFLICTS, eps * noise, noise).astype(zeros.dtype),
            jnp.where(state.solved, ROUNDINGS * eps * scales, 0),
            later,
        )
        early = (state.rounds < _SUBSPACE_ROUNDS) & (state.conflicts == 0)
        as_given = functools.partial(_as_given, problem, pool, state, force)
        given = pool, state.x, force, state.multipliers
        return either_way(problem.linear.subspace, early, given, settings, as_given)


def either_way(
    subspace: Subspace | None,
    early: Array,
    given: tuple[Pool, Array, Array, Array],
    settings: Settings,
    as_given: Callable[[Settings], Round],
) -> Round:
    """Runs a round within the subspace while it is `early`. `given` is for `Subspace.project`."""
    if subspace is None:
        return as_given(settings)
    pool, _, force, multipliers = given

    def within(blank: Round) -> Round:
        kept = subspace.leading
        own = settings._replace(
            steps=jnp.where(inside, settings.steps, 0),
            scales=subspace.gains * settings.scales[kept:],
            margins=subspace.gains * settings.margins[kept:],
            careful=None,
        )
        found = subspace.project(functools.partial(active_set.project, settings=own), *given)
        return Round(*found[:4], blank.ray, blank.error)

    inside = subspace.suits(pool.limits) & early & (settings.steps > 0)
    outside, zeros = ~inside & (settings.steps > 0), jnp.zeros_like(multipliers)
    blank = Round(force, zeros, jnp.int32(0), jnp.int32(0), zeros, jnp.inf + settings.noise)
    rest = settings._replace(steps=jnp.where(outside, settings.steps, 0))
    return only_if(outside, lambda _: as_given(rest), only_if(inside, within, blank))


def _measured(problem: Problem, pool: Pool, state: _State) -> tuple[Array, Array]:
    """Returns the force that the multipliers leave unbalanced, and each constraint's scale."""
    force = problem.start - state.x - pool.adjoint(state.multipliers)
    # Within its rounding, an entry of x0 has no more to say. A mask then harms no other.
    force = jnp.where(jnp.abs(force) <= epsilon(force) * jnp.abs(problem.start), 0, force)
    return force, pool.absolute().values(problem.sizes(next(iter(problem.terms)), state.x))


def _as_given(
    problem: Problem, pool: Pool, state: _State, force: Array, settings: Settings
) -> Round:
    limits = pool.limits.minus(pool.values(state.x))
    found = active_set.project(pool.normals(force), limits, force, state.multipliers, settings)
    solved, error = found.ending == Ending.SOLVED.value, jnp.inf + problem.scale
    if problem.optimises:
        if problem.soft:
            cold = jnp.all(state.multipliers == 0)
            error = jnp.where(cold & solved, epsilon(force) * found.drift, error)
        error = only_if(state.solved & solved, lambda _: _error(pool, state.x, found), error)
    return Round(*found[:4], found.ray, error / ALLOWED_AMPLIFICATION)


def _error(pool: Pool, x: Array, found: Result) -> Array:
    """Returns how far a refinement moved x, plus how far one more rounding of the rows would."""
    sizes = pool.absolute()
    # The entries of bounds, and of rows like them, are exact.
    inexact = sizes.values(jnp.ones_like(x)) > 1 + epsilon(x)
    misfits = jnp.where(inexact, sizes.values(jnp.abs(x)), 0)
    forces = sizes.adjoint(jnp.where(inexact, jnp.abs(found.multipliers), 0))
    freedom = jnp.where(found.freedom > 2 * ROUNDINGS * epsilon(x), found.freedom, 0)
    moves = dot(found.leverage, misfits**2) + dot(freedom, forces**2)
    return norm(found.point) + epsilon(x) / 2 * jnp.sqrt(moves)


def on_bounds(problem: Problem, x: Array, multipliers: Array) -> Array:
    """Returns x within its bounds, and exactly at those that push."""
    if (box := problem.terms.box) is None:
        return x
    pushes = multipliers[-len(x) :]
    return box.project(jnp.where(pushes == 0, x, jnp.copysign(jnp.inf, pushes)))


def _is_near(problem: Problem, x: Array) -> Array:
    return norm(x - problem.start) <= _RADIUS * problem.scale


def proves_empty(problem: Problem, x: Array, ray: Array, conflict: Array) -> Array:
    """Before it finds a ray, x can be thrown so far that its rounding would hide the gap."""

    def proves(_: Array) -> Array:
        share = jnp.minimum(divide(_RADIUS * problem.scale, norm(x - problem.start)), 1)
        near = problem.start + share * (x - problem.start)
        return certificate.ray_proves_empty(problem, near, split(problem.terms, ray))

    return only_if(conflict, proves, jnp.array(False))
