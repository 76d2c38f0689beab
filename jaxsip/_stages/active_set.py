"""The dual active-set method as a stage, for problems with only rows and bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._problem.kinds import joined, split
from jaxsip._problem.polyhedron import all_rows
from jaxsip._problem.task import ALLOWED_AMPLIFICATION, Task
from jaxsip._qp import active_set
from jaxsip._qp.active_set import Phase, State
from jaxsip._qp.constraints import Bounds
from jaxsip._qp.pool import Pool
from jaxsip._solution import Status
from jaxsip._stages import evidence
from jaxsip._stages.loop import RUNNING, Progress, Report, Stage, verdict
from jaxsip._tracing.instances import only_if, select
from jaxsip._tracing.loops import while_running

# Violations are chased down to this many roundings of the step. The method pays little for it, and
# next to a thin wedge or along a chain a small violation would leave x far from the answer.
_THRESHOLD_ROUNDINGS = 4
# Without refinement, more steps than this per slot means that rounding has set up a cycle.
_STEPS_PER_SLOT = 10
# Steps between factorisations, which cost about as much as this many steps on large problems.
_REBUILD_EVERY = 100
# How often an ending may be overturned by a fresh factorisation.
_MAX_RETRIES = 6
# A gap must exceed the tolerance at up to this many times the problem's size from x0.
_PROOF_RADIUS = 1e4


class _Work(NamedTuple):
    """The pool, the state and the target are all relative to the anchor."""

    anchor: Array
    pool: Pool
    state: State
    target: Array
    since_rebuild: Array
    retries: Array
    # Whether this is the last try, after inconsistent endings that proved nothing.
    fine: Array
    # Weights on the constraints, which may prove them inconsistent.
    ray: Array

    @property
    def x(self) -> Array:
        return self.anchor + self.state.x


@dataclasses.dataclass(frozen=True)
class ActiveSet(Stage):
    """The method at its cheapest, for batches of small problems. It leaves proofs to the next."""

    warm: bool

    brief = True
    finite = True

    def init(self, task: Task, progress: Progress) -> _Work:
        target = task.fallback_target(progress.x, progress.violation)
        anchor = task.clipped(target)
        pool, target = _pool(task).around(anchor), target - anchor
        state = active_set.start(pool, target, jnp.zeros_like(task.atol), clipped=self.heavy)
        state = self._first(task, progress, pool, state, target)
        zero = jnp.int32(0)
        return _Work(anchor, pool, state, target, zero, zero, jnp.array(False), target[:0])

    def _first(
        self, task: Task, progress: Progress, pool: Pool, state: State, target: Array
    ) -> State:
        if self.warm and task.nearest:
            return guessed(task, pool, state, target, joined(progress.duals, target))
        return state

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        def advance(state: State) -> State:
            return _advance(task, work._replace(state=state), refine=False)

        if task.soft:
            # A conflict takes ten times the steps, and must not hold up its batch.
            state, steps, status = in_one_step(advance, work.state, work.pool, steps_left)
            return work._replace(state=state), Report(work.anchor + state.x, status, steps=steps)
        work = work._replace(state=advance(work.state), since_rebuild=work.since_rebuild + 1)
        return work, Report(work.x, _verdict(work.state, work.pool, work.since_rebuild))

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        x = select(progress.status == Status.CONVERGED.value, task.clipped(progress.x), progress.x)
        if not task.nearest:
            return progress._replace(x=x)
        duals = split(task.terms, active_set.multipliers(work.pool, work.state))
        error = None
        if task.soft:
            correction, sensitivity = active_set.error(work.pool, work.state, work.target, work.x)
            error = correction + sensitivity / ALLOWED_AMPLIFICATION
        return progress._replace(x=x, duals=duals, residual=task.residual(x, duals, error=error))


@dataclasses.dataclass(frozen=True)
class RefinedActiveSet(ActiveSet):
    """The method with iterative refinement and fresh factorisations, for hard problems."""

    warm: bool = True

    brief = False
    heavy = True
    keeps_workspace = True

    def init(self, task: Task, progress: Progress) -> _Work:
        work = super().init(task, progress)
        zeros = jnp.zeros(work.pool.size, work.x.dtype)
        return work._replace(pool=work.pool._replace(margins=zeros), ray=zeros)

    def _first(
        self, task: Task, progress: Progress, pool: Pool, state: State, target: Array
    ) -> State:
        if not task.nearest:
            return state
        earlier = joined(progress.duals, target)
        guessed = active_set.guess(pool, state, earlier)._replace(phase=jnp.int32(Phase.GUESSED))
        return select(jnp.any(earlier != 0), guessed, state)

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        state = _advance(task.coarsened(), work, refine=True)
        work = work._replace(state=state, since_rebuild=work.since_rebuild + 1)
        inconsistent = state.phase == Phase.INCONSISTENT.value

        def prove(_: tuple[Array, Array]) -> tuple[Array, Array]:
            ray = active_set.ray(work.pool, state)
            return ray, evidence.ray_proves_empty(task, _proof_point(task, work), ray)

        ray, proved = only_if(inconsistent, prove, (work.ray, jnp.array(False)))
        work = work._replace(ray=ray)

        # An ending reached through many updates stands only if a fresh factorisation agrees.
        ended = state.phase != Phase.RUNNING.value
        doubted = ended & ~proved & (work.retries < _MAX_RETRIES)
        overdue = ~ended & (work.since_rebuild > _REBUILD_EVERY) & (state.entering.multiplier == 0)
        rebuild = (doubted | overdue) & (steps_left > 0)
        work = only_if(rebuild, lambda old: _rebuilt(task, old, doubted), work)
        work = work._replace(fine=work.fine | inconsistent & (work.retries == _MAX_RETRIES))

        # After a long step from the anchor, x has lost digits that another round restores.
        was_solved = state.phase == Phase.SOLVED.value
        short = was_solved & (norm(work.state.x) <= norm(work.x) + task.atol)
        state = work.state
        status = verdict(
            ((state.phase == Phase.SOLVED.value) & (short | ~rebuild), Status.CONVERGED),
            (proved, Status.INFEASIBLE),
            (state.phase == Phase.INCONSISTENT.value, Status.STALLED),
        )
        return work, Report(work.x, status)

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        ray = evidence.ray_cuts(task, _proof_point(task, work), work.ray)
        x = select(progress.status == Status.CONVERGED.value, task.clipped(progress.x), progress.x)
        progress = progress._replace(x=x, certificate=evidence.from_cuts(task, *ray))
        if not task.nearest:
            return progress
        # Here the error itself can be estimated, which large multipliers would only overstate.
        error = jnp.add(*active_set.error(work.pool, work.state, work.target, work.x))
        duals = split(task.terms, active_set.multipliers(work.pool, work.state))
        return progress._replace(duals=duals, residual=error / ALLOWED_AMPLIFICATION)


def guessed(task: Task, pool: Pool, state: State, target: Array, earlier: Array) -> State:
    """Returns the state in which the constraints with `earlier` multipliers are active."""
    guess = active_set.rebuild(pool, active_set.guess(pool, state, earlier), target)
    # Nearly dependent guesses can throw x anywhere.
    sound = norm(guess.x) <= _PROOF_RADIUS * task.reach
    return select(sound & jnp.any(earlier != 0), guess, state)


def in_one_step(
    advance: Callable[[State], State], state: State, pool: Pool, limit: Array
) -> tuple[State, Array, Array]:
    """Runs the method to its end. Returns the state, the steps taken and the status."""

    def running(carry: tuple[State, Array, Array]) -> Array:
        return carry[2] > 0

    def iterate(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, steps, left = carry
        state, steps = advance(state), steps + running(carry).astype(jnp.int32)
        return state, steps, jnp.where(_verdict(state, pool, steps) == RUNNING, left - 1, 0)

    state, steps, _ = while_running(running, iterate, (state, jnp.int32(0), limit))
    return state, steps, _verdict(state, pool, steps)


def _verdict(state: State, pool: Pool, steps: Array) -> Array:
    soft_rows = 0 if state.held is None else pool.row_count
    cycling = steps > _STEPS_PER_SLOT * (len(state.dual_basis) + 1 + soft_rows)
    return verdict(
        (state.phase == Phase.SOLVED.value, Status.CONVERGED),
        ((state.phase == Phase.INCONSISTENT.value) | cycling, Status.STALLED),
    )


def _pool(task: Task) -> Pool:
    box: Any = task.terms.box
    return Pool(all_rows(task.terms), None if box is None else Bounds(box.lower, box.upper))


def _advance(task: Task, work: _Work, *, refine: bool) -> State:
    # Rounding grows with the step, and chasing less than rounding would cycle.
    state, step = work.state, norm(work.state.x)
    noise = _THRESHOLD_ROUNDINGS * epsilon(step) * (jnp.max(jnp.abs(state.x)) if refine else step)
    state = state._replace(threshold=jnp.maximum(state.threshold, noise))
    scale, fine = task.reach, None
    if refine:
        sizes = task.sizes(next(iter(task.terms)), work.x)
        scale, fine = jnp.maximum(dot(jnp.abs(state.entering.normal), sizes), step), work.fine
    return active_set.advance(
        work.pool, state, task.allowed(scale), refine=refine, grain=task.grain, fine=fine
    )


def _rebuilt(task: Task, work: _Work, ended: Array) -> _Work:
    """Factorises afresh. After an ending, x becomes the anchor, and each row is measured anew."""
    work = work._replace(since_rebuild=jnp.int32(0), retries=work.retries + ended.astype(jnp.int32))
    moved = select(ended & (work.state.phase == Phase.SOLVED.value), _anchored(task, work), work)
    state = active_set.rebuild(moved.pool, moved.state, moved.target)
    # Nearly dependent guesses can throw x anywhere.
    near = norm(state.x) <= _PROOF_RADIUS * task.reach
    wild = (work.state.phase == Phase.GUESSED.value) & ~near
    cold = active_set.start(work.pool, work.target, work.state.threshold, clipped=True)
    return moved._replace(state=select(wild, cold, state))


def _anchored(task: Task, work: _Work) -> _Work:
    anchor, state = work.x, work.state
    pool = _pool(task).around(anchor)
    sizes = task.sizes(next(iter(task.terms)), anchor)
    rows = [] if pool.rows is None else [jnp.abs(pool.rows.matrix) @ sizes]
    scales = jnp.concatenate(rows + ([] if pool.box is None else [sizes]))
    # What was let pass so far may still pass, if it is within the row's own tolerance.
    margins = jnp.minimum(state.threshold + work.pool.margins, task.allowed(scales) / 4)
    pool = pool._replace(
        margins=jnp.maximum(margins, _THRESHOLD_ROUNDINGS * epsilon(anchor) * scales)
    )
    (lower, upper), active = pool.limits(state.held), state.active
    offsets = jnp.where(active.sign > 0, upper[active.number], -lower[active.number])
    active = active._replace(offset=jnp.where(active.sign == 0, 0, offsets))
    target = task.start - anchor if task.nearest else work.target - state.x
    state = state._replace(x=0 * anchor, active=active, threshold=0 * state.threshold)
    return work._replace(anchor=anchor, pool=pool, state=state, target=target)


def _proof_point(task: Task, work: _Work) -> Array:
    """Before it finds a ray, x can be thrown so far that its rounding would hide the gap."""
    travelled = work.state.x
    share = jnp.minimum(divide(_PROOF_RADIUS * task.reach, norm(travelled)), 1)
    return work.anchor + share * travelled
