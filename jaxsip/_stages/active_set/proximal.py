"""The stage for a cost on dense rows and bounds: a short loop of warm projections.

With M the cost's Hessian plus a ridge, a round projects x - length inv(M) gradient in the metric M,
from the last round's multipliers. Without a ridge the first round is the answer, and later ones
refine it. Where the cost is flat, the length grows as the last step's curvature allows (Barzilai
and Borwein), so a linear program ends after a few rounds too. A singular Hessian's first round has
a wide ridge, which keeps its start near the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._judge import certificate
from jaxsip._judge.certificate import Proof
from jaxsip._judge.residuals import Candidate, Residuals
from jaxsip._linalg.arithmetic import divide, epsilon, largest, quick_dot, quick_norm
from jaxsip._problem.kinds import joined, split
from jaxsip._problem.polyhedron import pool_of
from jaxsip._problem.problem import Problem
from jaxsip._qp import active_set, whitened
from jaxsip._qp.active_set import ROUNDINGS, Ending, Settings
from jaxsip._qp.pool import Pool
from jaxsip._qp.whitened import Whitened
from jaxsip._solution import Status
from jaxsip._stages.active_set.stage import Round, either_way, on_bounds, proves_empty
from jaxsip._stages.stage import Offers, Progress, Report, Stage, first_of
from jaxsip._tracing.instances import any_instance, only_if, select
from jaxsip._tracing.records import record, static

# A linear cost's first step is eps to minus this power times the problem's size, so that its
# rounding is still within the tolerance.
_FIRST_POWER = 0.3
# A round's length is at most this many times the last, and a conflict shortens it as much.
_GROWTH = 100.0
_SUBSPACE_ROUNDS = 8
_CAREFUL_FROM = 3
_MAX_ROUNDS = 300
# It gives up after so many rounds that gain no more than rounding, or conflicts that prove nothing.
_MAX_IDLE = 8
_MAX_CONFLICTS = 4
# A fit is refined until its step is this share of the promised accuracy.
_FIT_SHARE = 0.1
# A singular Q is refined for at most this many rounds, since its rounding alone can keep x moving.
_MAX_REFINING_ROUNDS = 6


class _State(NamedTuple):
    """The end of the last round.

    Attributes:
        multipliers: Or the ray, once that has proved the set empty.
        solved: Whether it ran to its end, so that x lies in the sets.
        length: Of the next round.
        step: The last, if the cost was flat along it.
        moved: How far that went.
        refining: Whether the next round should still improve the answer of an ill-conditioned cost.
    """

    x: Array
    multipliers: Array
    solved: Array
    length: Array
    step: Array
    moved: Array
    refining: Array
    conflicts: Array
    idle: Array
    rounds: Array


@record
class Proximal(Stage):
    """It is `warm` if it starts from earlier duals."""

    warm: bool = static()

    offers = Offers.AT_EVERY_STEP
    proves = True
    finite = True

    def init(self, problem: Problem, progress: Progress) -> _State:
        cost, x = problem.cost, problem.clipped(progress.x)
        multipliers = joined(progress.duals, x)
        if self.warm:
            multipliers = pool_of(problem.terms).limits.admissible(multipliers)
        # In a long step, each soft row that is missed would throw x far beyond the others.
        length = jnp.full_like(problem.scale, 1 if problem.soft else epsilon(x) ** -_FIRST_POWER)
        if cost.has_hessian:
            length = jnp.where(jnp.any(cost.diagonal > 0), divide(1, cost.weight), length)
        no, none = jnp.array(False), jnp.int32(0)
        length = jnp.where(cost.dropped, 1, length)
        return _State(x, multipliers, no, length, 0 * x, jnp.inf + length, no, none, none, none)

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        # Emptiness is proved on the rows as given. While some instances do that, the others wait.
        plain = any_instance(problem.cost.dropped & (steps_left > 0))
        steps_left = jnp.where(plain == problem.cost.dropped, steps_left, 0)
        problem = problem.coarsened(state.rounds > 0)
        found, squared = self._round(problem.around(state.x), state, plain, steps_left)
        after, proved = _advanced(problem, state, found, squared, steps_left > 0)
        stuck = (after.idle >= _MAX_IDLE) | (after.conflicts >= _MAX_CONFLICTS)
        status = first_of(
            (proved, Status.INFEASIBLE),
            ((stuck | (after.rounds >= _MAX_ROUNDS)) & (steps_left > 0), Status.STALLED),
        )
        steps = jnp.where(steps_left > 0, jnp.maximum(found.steps, 1), 0)
        return select(steps_left > 0, after, state), Report(None, status, steps)

    def candidate(self, problem: Problem, state: _State, progress: Progress) -> Candidate:
        return Candidate(
            state.x,
            split(problem.terms, state.multipliers),
            lenient=state.rounds > 1,
            doubted=(progress.status == Status.INFEASIBLE.value)
            | state.refining
            | (state.rounds == 0),
            heading=state.step,
        )

    def rejected(self, problem: Problem, state: _State, found: Residuals) -> _State:
        """A long step magnifies rounding, so a point that only misses the sets gets a short one."""
        shorter = jnp.minimum(state.length, jnp.maximum(state.length / _GROWTH**2, 1))
        return state._replace(length=jnp.where(found.optimal, shorter, state.length))

    def proof(self, problem: Problem, state: _State, progress: Progress) -> Proof:
        return certificate.of_ray(problem, problem.start, progress.duals)

    def _round(
        self, problem: Problem, state: _State, plain: Array, steps_left: Array
    ) -> tuple[Round, Array]:
        """Returns the round in the problem's units, and its step's squared length under M."""
        pool, tolerances = pool_of(problem.terms), problem.tolerances
        force, scales = lax.cond(
            any_instance((state.rounds > 0) | self.warm),
            lambda: _measured(problem, pool, state),
            lambda: (problem.negative_gradient(state.x), jnp.zeros_like(state.multipliers)),
        )
        cold = (state.rounds == 0) & (not self.warm or jnp.all(state.multipliers == 0))
        frame, usual = _frame(problem, pool, plain, cold & (steps_left > 0))
        gains = frame.gains
        forces = state.length / gains
        limits = whitened.scaled(pool.limits.minus(pool.values(state.x)), gains, forces)
        own = Pool(frame.matrices, limits)
        force = state.length * frame.force(force)
        multipliers, eps = forces * state.multipliers, epsilon(force)
        noise = active_set.noise_of(force, tolerances.data_precision)
        floor = divide(tolerances.atol, tolerances.rtol)
        settings = Settings(
            steps_left,
            Partial(jnp.multiply, tolerances.rtol),
            gains * (jnp.where(state.solved, scales, problem.scale) + floor),
            jnp.where(state.conflicts > _MAX_CONFLICTS // 2, eps * noise, noise),
            jnp.where(state.solved, ROUNDINGS * eps * gains * scales, 0),
            (state.rounds >= _CAREFUL_FROM) | (state.conflicts > 0),
        )

        def as_given(settings: Settings) -> Round:
            found = active_set.project(own.normals(force), limits, force, multipliers, settings)
            return Round(*found[:4], found.ray, jnp.inf + noise)

        early = (state.rounds < _SUBSPACE_ROUNDS) & (state.conflicts + state.idle == 0) & usual
        given = own, jnp.zeros_like(force), force, multipliers
        found = either_way(problem.linear.subspace, early, given, settings, as_given)
        multipliers = found.multipliers / forces
        if pool.limits.caps is not None:
            saturated = jnp.abs(found.multipliers) >= forces * pool.limits.caps
            multipliers = jnp.where(
                saturated, jnp.sign(multipliers) * pool.limits.caps, multipliers
            )
        step = frame.step(found.step)
        converted = found._replace(step=step, multipliers=multipliers, ray=gains * found.ray)
        return converted, quick_dot(found.step, found.step)


def _frame(problem: Problem, pool: Pool, plain: Array, first: Array) -> tuple[Whitened, Array]:
    """Returns the variables of this round, and whether they are the usual ones."""
    frame, factor = problem.linear.whitened, problem.cost.factor  # type: ignore[attr-defined]
    if factor is None:
        return frame, ~plain
    usual = ~plain & ~any_instance(first & factor.singular)
    identity = jnp.eye(len(factor.basis), dtype=factor.basis.dtype) if factor.basis.ndim == 2 else 1

    def other() -> Whitened:
        return Whitened.of(pool, jnp.where(plain, identity, factor.rough))

    return lax.cond(usual, lambda: frame, other), usual


def _measured(problem: Problem, pool: Pool, state: _State) -> tuple[Array, Array]:
    """Returns the force that the multipliers leave unbalanced, and each constraint's scale."""
    pull = pool.adjoint(state.multipliers)
    force = problem.negative_gradient(state.x) - pull
    # A long step would magnify what is only rounding.
    force = jnp.where(jnp.abs(force) <= epsilon(force) * jnp.abs(pull), 0, force)
    return force, pool.absolute().values(problem.sizes(next(iter(problem.terms)), state.x))


def _advanced(
    problem: Problem, state: _State, found: Round, squared: Array, live: Array
) -> tuple[_State, Array]:
    """Takes the round's step, and says whether its ray proves the sets disjoint."""
    cost, step = problem.cost, found.step
    sound = jnp.isfinite(
        quick_dot(step, step) + squared + largest([jnp.abs(found.multipliers)], step)
    )
    conflict = live & (found.ending == Ending.INCONSISTENT.value)
    solved, failed = (found.ending == Ending.SOLVED.value) & sound, conflict | ~sound
    # The length at which this step would have ended where the cost stops falling.
    best = divide(squared, cost.curvature(step), jnp.inf) if cost.has_hessian else jnp.inf
    best = jnp.where(cost.dropped, 1, jnp.where(squared > 0, best, state.length))
    overshot = state.solved & (state.length > 2 * best)
    x = on_bounds(problem, state.x + step, found.multipliers)
    x = jnp.where(overshot, state.x + best / state.length * step, x)
    proved = proves_empty(problem, jnp.where(cost.dropped, x, state.x), found.ray, conflict)
    multipliers = jnp.where(failed, 0, jnp.where(overshot, state.multipliers, found.multipliers))

    def gains_nothing(_: Array) -> Array:
        noise = cost.rounding(x) + epsilon(x) * jnp.abs(cost.value(x))
        return cost.dropped | (
            jnp.minimum(best / state.length, 1) * squared <= noise * state.length
        )

    idle = only_if(live & (state.rounds >= _CAREFUL_FROM), gains_nothing, jnp.array(False))
    longest = jnp.where(state.solved & (~idle | (best < jnp.inf)), _GROWTH, 1) * state.length
    moved, refining = quick_norm(step), state.refining
    enough = _FIT_SHARE * problem.precision.accuracy
    if cost.rows is not None:
        # A round under the wide ridge leaves most of the way to the next.
        shrinking = (moved < state.moved / 2) | (state.rounds == 1)
        refining = (moved > enough * quick_norm(x)) & shrinking & ~cost.dropped
        refining &= epsilon(x) * cost.factor.condition > enough
    elif cost.factor is not None:
        # A ridge holds x back along the flattest directions, by a force that the judge has to
        # forgive as rounding. So rounds go on while they lower the cost noticeably.
        gain, size = squared / state.length, cost.weight * jnp.abs(quick_dot(cost.linear, x))
        refining = cost.factor.singular & (gain > enough * size) & (size > 0)
        refining &= state.rounds < _MAX_REFINING_ROUNDS
    after = _State(
        x=jnp.where(failed, state.x, x),
        multipliers=jnp.where(proved, found.ray, multipliers),
        solved=solved,
        length=jnp.where(
            failed & ~cost.dropped, state.length / _GROWTH, jnp.minimum(best, longest)
        ),
        step=jnp.where(solved & state.solved & (best > 2 * state.length), step, 0),
        moved=moved,
        refining=refining,
        conflicts=state.conflicts + failed.astype(jnp.int32),
        idle=state.idle + idle.astype(jnp.int32),
        rounds=state.rounds + 1,
    )
    return after, proved
