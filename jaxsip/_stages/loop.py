"""The one loop. A stage takes steps until it offers a point, and the judge gives the status."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import certificate, gap, recession
from jaxsip._judge.residuals import Candidate, Residuals, measure
from jaxsip._linalg.arithmetic import quick_dot
from jaxsip._problem.problem import Problem
from jaxsip._solution import Certificate, History, Status
from jaxsip._stages.stage import OFFERED, RUNNING, Fall, Offers, Progress, Stage, first_of
from jaxsip._tracing.instances import any_instance, only_if, own, select
from jaxsip._tracing.rare import rarely, where_needed
from jaxsip._tracing.records import record, static

# A stalled point this many tolerances outside the sets leaves it open whether they meet.
_OUTSIDE = 100


@record
class Limits:
    """The most steps over all stages, and whether to `unroll` them for a derivative."""

    max_steps: Any = static()
    unroll: bool = static(False)


class _Carry(NamedTuple):
    state: Any
    progress: Progress


def run(stage: Stage, problem: Problem, progress: Progress, limits: Limits) -> Progress:
    """Runs a solver's first stage."""
    needed = progress.status == RUNNING
    if stage.sequential:
        return _run_sequentially(stage, problem, progress, needed, limits)
    return _run(limits, (stage.prepared(problem), problem), progress, needed)


def fall_back(
    stages: Sequence[Stage], problem: Problem, progress: Progress, limits: Limits
) -> Progress:
    """Hands each stage the instances that the one before left stalled or diverging."""
    for stage in stages:
        needed = is_stuck(progress.status)
        if progress.fall is not None:
            # The next stage takes the cost up again, unless that was seen to fall.
            needed &= progress.fall.status != Status.DIVERGED.value
            progress = progress._replace(
                fall=progress.fall._replace(status=jnp.where(needed, RUNNING, progress.fall.status))
            )
        taken = functools.partial(_run_sequentially, stage, problem, progress, needed, limits)
        progress = rarely(needed, taken, progress)
    return progress


def is_stuck(status: Any) -> Array:
    return (status == Status.STALLED.value) | (status == Status.DIVERGED.value)


def _run_sequentially(
    stage: Stage, problem: Problem, progress: Progress, needed: Array, limits: Limits
) -> Progress:
    instance = where_needed(functools.partial(_run, limits))
    return instance((stage.prepared(problem), problem), progress, needed)


def _run(limits: Limits, data: tuple[Stage, Problem], before: Progress, needed: Array) -> Progress:
    stage, problem = data
    resumes = stage.offers != Offers.ONCE

    def attempt(carry: _Carry) -> _Carry:
        running = carry.progress.status == RUNNING
        current = _current(problem, carry.progress)
        step = functools.partial(_step, stage, current, limits)
        if limits.unroll:
            carry = _unrolled(limits.max_steps, step, carry)
        else:
            carry = _repeated(stage.offers != Offers.AT_EVERY_STEP, step, carry)
        return _judged(stage, current, limits, carry, own(running) if resumes else running)

    out_of_steps = first_of((before.steps >= limits.max_steps, Status.MAX_STEPS))
    progress = before._replace(status=jnp.where(needed, out_of_steps, before.status))
    state = stage.init(_current(problem, progress), progress)
    state, progress = _repeated(resumes, attempt, _Carry(state, progress))
    return _certified(stage, _current(problem, progress), state, progress, needed)


def _current(problem: Problem, progress: Progress) -> Problem:
    """Returns the problem that the solve has come to work on."""
    if progress.fall is None:
        return problem.as_given(progress.as_given)
    stands = (progress.fall.status == RUNNING).astype(problem.start.dtype)
    return dataclasses.replace(problem, cost=problem.cost.weighted(stands))


def _any_runs(carry: _Carry) -> Array:
    return any_instance(carry.progress.status == RUNNING)


def _repeated(loops: bool, body: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    return lax.while_loop(_any_runs, body, carry) if loops else body(carry)


def _unrolled(turns: int, body: Callable[[_Carry], _Carry], carry: _Carry) -> _Carry:
    return lax.fori_loop(0, turns, lambda _, s: lax.cond(_any_runs(s), body, lambda s: s, s), carry)


def _step(stage: Stage, problem: Problem, limits: Limits, carry: _Carry) -> _Carry:
    """The workspace of an instance that has finished runs on, which saves copying it."""
    progress, active = carry.progress, own(carry.progress.status == RUNNING)
    steps_left = jnp.where(active, limits.max_steps - progress.steps, 0)
    state, (x, status, steps) = stage.step(problem, carry.state, steps_left)
    steps = progress.steps + jnp.where(active, steps, 0).astype(jnp.int32)
    escaped, broken = jnp.array(False), jnp.array(False)
    if x is not None and not stage.finite:
        escaped, broken = problem.escaped(x), ~jnp.isfinite(quick_dot(x, x))
    status = first_of(
        (broken, Status.STALLED),
        (escaped & (status < 0), Status.DIVERGED),
        (status != RUNNING, status),
        (steps >= limits.max_steps, Status.MAX_STEPS),
    )
    progress = progress._replace(
        x=progress.x if x is None else jnp.where(active & ~broken, x, progress.x),
        status=jnp.where(active, status, progress.status),
        steps=steps,
        met_nan=jnp.where(active, broken, progress.met_nan),
    )
    state = select(active, state, carry.state) if limits.unroll else state
    return _Carry(state, progress._replace(history=written(problem, progress, active)))


def _judged(stage: Stage, problem: Problem, limits: Limits, carry: _Carry, ran: Array) -> _Carry:
    """Gives each instance that `ran` its status, which is `RUNNING` if it may try again."""
    problem, (state, progress) = lax.stop_gradient((problem, carry))
    candidate = stage.candidate(problem, state, progress)
    if problem.cost is not None:
        candidate = candidate._replace(x=gap.snapped(problem, candidate.x, candidate.duals))
    candidate = candidate._replace(x=problem.clipped(candidate.x))
    if problem.cost is not None and candidate.cuts is None:
        # The duals of a candidate that is doubted may be a ray.
        noise = gap.duals_are_noise(problem, candidate.x) & jnp.logical_not(candidate.doubted)
        candidate = candidate._replace(duals=candidate.duals.map(lambda y: jnp.where(noise, 0, y)))
    residuals = measure(problem, candidate)
    converged, refuted = residuals.converged & ~progress.met_nan, jnp.array(False)
    if progress.as_given is not None:
        refuted = ran & converged & ~problem.big_m.hold(problem.terms, problem.start, candidate.x)
    may_go_on = (progress.status == OFFERED) | (progress.status == RUNNING) | refuted
    status = first_of(
        (converged & ~refuted, Status.CONVERGED),
        (~may_go_on, progress.status),
        (progress.steps >= limits.max_steps, Status.MAX_STEPS),
        # A finite stage starts again from the given x0. Any other leaves that to its fallback.
        ((stage.offers == Offers.ONCE) | refuted & (not stage.finite), Status.STALLED),
    )
    if progress.fall is not None:
        fall, warm, misled = progress.fall, progress.warm, jnp.array(False)
        if warm is not None:
            # A warm start must not decide the verdict, so a solve that it leaves stuck restarts.
            misled = ran & warm & is_stuck(status)
            warm, status = warm & ~misled, jnp.where(misled, RUNNING, status)
        fall, status, drops = _fallen(problem, fall, candidate, residuals, status, ran & ~misled)
        refuted = drops | misled
        carry = carry._replace(progress=carry.progress._replace(fall=fall, warm=warm))
    residual = jnp.maximum(residuals.residual, residuals.violation)
    ends, sound = ran & (status != RUNNING), residuals.violation < jnp.inf
    x = jnp.where(ends & sound, candidate.x, progress.x)
    # A ray holds even where its point has overflowed.
    duals = select(
        ends & (sound | (status == Status.INFEASIBLE.value)), candidate.duals, progress.duals
    )
    progress = carry.progress._replace(
        x=carry.progress.x if limits.unroll else x,
        duals=duals,
        status=jnp.where(ran, status, progress.status),
        violation=jnp.where(ends, residuals.violation, progress.violation),
        residual=jnp.where(ends, jnp.where(refuted, problem.scale, residual), progress.residual),
        met_nan=progress.met_nan | ends & ~sound,
        as_given=None if progress.as_given is None else progress.as_given | refuted,
    )
    state = stage.rejected(problem, carry.state, residuals)
    if progress.fall is not None:
        cold = progress._replace(x=problem.start, duals=problem.zero_duals())
        cold = cold._replace(residual=jnp.maximum(problem.scale, cold.residual))
        state = only_if(refuted, lambda _: stage.init(_current(problem, progress), cold), state)
    elif stage.finite and progress.as_given is not None:
        state = select(refuted, stage.init(problem.as_given(refuted), progress), state)
    return _Carry(state, progress)


def _fallen(
    problem: Problem, fall: Fall, candidate: Candidate, found: Residuals, status: Array, ran: Array
) -> tuple[Fall, Array, Array]:
    """Drops a cost that falls without end, or that is stuck far outside the sets.

    Returns:
        The new record, the status, and whether the stage must start again without the cost.
    """
    stands = fall.status == RUNNING
    open_ = ran & stands & ((status == RUNNING) | is_stuck(status))
    status = jnp.where((status == Status.CONVERGED.value) & ~stands, fall.status, status)

    def examined(_: Fall) -> Fall:
        direction = recession.cleaned(recession.within_bounds(problem, candidate.heading))
        escaped = status == Status.DIVERGED.value
        falls = recession.falls(problem, direction)
        ending = first_of(
            (falls & recession.is_proof(problem), Status.UNBOUNDED),
            (falls | escaped, Status.DIVERGED),
            (is_stuck(status) & (found.relative_violation > _OUTSIDE), Status.STALLED),
        )
        return Fall(ending, jnp.where(falls | escaped, direction, 0))

    suspect = open_ & (is_stuck(status) | jnp.any(candidate.heading != 0))
    fall = only_if(suspect, examined, fall)
    drops = stands & (fall.status != RUNNING)
    return fall, jnp.where(drops, RUNNING, status), drops


def _certified(
    stage: Stage, problem: Problem, state: Any, progress: Progress, ran: Array
) -> Progress:
    """Builds the certificate, and withdraws a claim of emptiness that the sets refute."""
    if not stage.proves:
        return progress

    def certify(_: Any) -> tuple[Certificate, Array]:
        proof = stage.proof(problem, state, progress)
        # The rays of a finite stage are exact.
        refuted = jnp.array(False) if stage.finite else certificate.has_a_way_out(problem, proof)
        return certificate.build(problem, proof), refuted

    claimed = ran & (progress.status == Status.INFEASIBLE.value)
    built, refuted = only_if(claimed, certify, (progress.certificate, jnp.array(False)))
    if not stage.finite:
        progress = progress._replace(
            status=jnp.where(refuted, Status.STALLED.value, progress.status)
        )
    return progress._replace(certificate=built)


def written(problem: Problem, progress: Progress, where: Array) -> History | None:
    """Returns the history with the latest step in it."""
    if progress.history is None:
        return None
    violation = lax.stop_gradient(problem).violation(lax.stop_gradient(progress.x))
    place = jnp.where(where, progress.steps, len(progress.history.violation))
    return History(
        progress.history.x.at[place].set(progress.x, mode="drop"),
        progress.history.violation.at[place].set(violation, mode="drop"),
    )
