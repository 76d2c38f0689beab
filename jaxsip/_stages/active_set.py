"""The dual active-set method as a stage, for problems with only rows and bounds."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, norm
from jaxsip._problem.kinds import Duals, joined, split
from jaxsip._problem.polyhedron import all_rows
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Cuts
from jaxsip._qp import active_set
from jaxsip._qp.active_set import Phase, Pool, State
from jaxsip._solution import Status
from jaxsip._stages import evidence
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._tracing.instances import only_if, select

# Violations are chased to this share of the tolerance. The method pays little for it, and next to
# a thin wedge a violation just inside the tolerance would leave x far from the answer.
_THRESHOLD_SHARE = 1e-3
# Without refinement, more steps than this per slot means that rounding has set up a cycle.
_STEPS_PER_SLOT = 10
# Steps between factorisations, which cost about as much as this many steps on large problems.
_REBUILD_EVERY = 100
# How often an ending may be overturned by a fresh factorisation.
_MAX_RETRIES = 6
# In a proof from exact rows, every entry of the summed normal must cancel at least this well.
# Otherwise a tiny coefficient, which tilts a row for real, could pass for rounding.
_ENTRY_CANCELLATION = 1e-3
# A gap must exceed the tolerance at up to this many times the problem's size from x0.
_PROOF_RADIUS = 1e4


class _Work(NamedTuple):
    pool: Pool
    state: State
    target: Array
    since_rebuild: Array
    retries: Array


@dataclasses.dataclass(frozen=True)
class ActiveSet(Stage):
    """The method at its cheapest, for batches of small problems. It leaves proofs to the next."""

    warm: bool

    def init(self, task: Task, progress: Progress) -> _Work:
        pool = Pool(all_rows(task.terms), task.linear.box)
        target = task.fallback_target(progress.x, progress.violation)
        state = active_set.start(pool, target, _threshold(task, target))
        if self.warm and task.nearest:
            guessed = active_set.guess(pool, state, joined(progress.duals, target))
            guessed = active_set.rebuild(pool, guessed, target)
            # Nearly dependent guesses can throw x anywhere.
            sound = jnp.isfinite(norm(guessed.x)) & ~task.escaped(guessed.x)
            state = select(sound, guessed, state)
        return _Work(pool, state, target, jnp.int32(0), jnp.int32(0))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        state = _advance(task, work, refine=False)
        work = work._replace(state=state, since_rebuild=work.since_rebuild + 1)
        cycling = work.since_rebuild > _STEPS_PER_SLOT * (len(state.dual_basis) + 1)
        status = verdict(
            (state.phase == Phase.SOLVED.value, Status.CONVERGED),
            ((state.phase == Phase.INCONSISTENT.value) | cycling, Status.STALLED),
        )
        return work, Report(state.x, status)

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        x = select(progress.status == Status.CONVERGED.value, task.clipped(progress.x), progress.x)
        if not task.nearest:
            return progress._replace(x=x)
        duals = split(task.terms, active_set.multipliers(work.pool, work.state))
        return progress._replace(x=x, duals=duals, residual=task.residual(x, duals))


@dataclasses.dataclass(frozen=True)
class RefinedActiveSet(ActiveSet):
    """The method with iterative refinement and fresh factorisations, for hard problems."""

    warm: bool = True

    heavy = True
    finite = True
    keeps_workspace = True

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        pool = work.pool
        state = _advance(task, work, refine=True)
        inconsistent = state.phase == Phase.INCONSISTENT.value
        proved = only_if(inconsistent, lambda _: _proves_empty(task, pool, state), jnp.array(False))

        # An ending reached through many updates stands only if a fresh factorisation agrees.
        ended = state.phase != Phase.RUNNING.value
        doubted = ended & ~proved & (work.retries < _MAX_RETRIES)
        overdue = ~ended & (work.since_rebuild >= _REBUILD_EVERY) & (state.entering.multiplier == 0)
        rebuild = (doubted | overdue) & (steps_left > 0)
        state = only_if(rebuild, lambda s: active_set.rebuild(pool, s, work.target), state)
        work = work._replace(
            state=state,
            since_rebuild=jnp.where(rebuild, 0, work.since_rebuild + 1),
            retries=work.retries + doubted.astype(jnp.int32),
        )
        status = verdict(
            (state.phase == Phase.SOLVED.value, Status.CONVERGED),
            (proved, Status.INFEASIBLE),
            (state.phase == Phase.INCONSISTENT.value, Status.STALLED),
        )
        return work, Report(state.x, status)

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        certificate = evidence.from_cuts(task, *_ray(task, work.pool, work.state))
        return super().finish(task, work, progress)._replace(certificate=certificate)


def _threshold(task: Task, x: Array) -> Array:
    tolerance = task.tolerance(x)
    return jnp.clip(task.rounding(x) / 2, _THRESHOLD_SHARE * tolerance, tolerance / 2)


def _advance(task: Task, work: _Work, *, refine: bool) -> State:
    # Rounding grows with x, and chasing less than rounding would cycle.
    x = work.state.x
    state = work.state._replace(threshold=jnp.maximum(work.state.threshold, _threshold(task, x)))
    return active_set.advance(work.pool, state, task.tolerance(x), refine=refine)


def _ray(task: Task, pool: Pool, state: State) -> tuple[Array, list[Cuts], Duals, Array]:
    """Returns a point, the ray's cuts relative to it, its duals and its total weight."""
    # Before it finds the ray, x can be thrown so far that its rounding would hide the gap.
    travelled = state.x - task.start
    x = task.start + travelled * jnp.minimum(divide(_PROOF_RADIUS * task.reach, norm(travelled)), 1)
    weights = active_set.ray(pool, state)
    duals = split(task.terms, weights)
    pairs = zip(task.terms, duals, strict=True)
    cuts = [term.supported(x, dual, evidence.pressed(term, dual)) for term, dual in pairs]
    return x, cuts, duals, jnp.sum(jnp.abs(weights))


def _proves_empty(task: Task, pool: Pool, state: State) -> Array:
    x, cuts, _, weight = _ray(task, pool, state)
    total = sum(jnp.sum(cut.normals, axis=0) for cut in cuts)
    sizes = sum(jnp.sum(jnp.abs(cut.normals), axis=0) for cut in cuts)
    cancels = jnp.all(jnp.abs(total) <= _ENTRY_CANCELLATION * sizes)
    return cancels & evidence.proves_empty(task, x, cuts, weight)
