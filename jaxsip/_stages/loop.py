"""The one loop: step limit, finiteness, escape, history, and the test of each claim."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import certificate as evidence
from jaxsip._linalg.arithmetic import epsilon, folded_dot, largest, norm
from jaxsip._problem.implied_bounds import implies_bounds
from jaxsip._problem.kinds import Duals
from jaxsip._problem.masks import Tamed, unmoved_by_masks
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, Violations
from jaxsip._solution import Certificate, History, Status
from jaxsip._tracing.instances import any_instance, select
from jaxsip._tracing.loops import in_blocks
from jaxsip._tracing.rare import rarely, where_needed

RUNNING = -1
# A point found by cuts alone counts up to eps to minus this power times the problem's size.
_TRUSTED_POWER = 0.6


class Progress(NamedTuple):
    """What is known of an instance between stages. In the history, NaN marks unwritten steps."""

    x: Array
    duals: Duals
    status: Array
    steps: Array
    violation: Array
    residual: Array
    # Whether the last step gave NaN. The instance stalls, since the next stage may avoid it.
    met_nan: Array
    certificate: Certificate
    history: History | None


class Report(NamedTuple):
    """What a step tells the loop. A `CONVERGED` here is a claim, which the loop checks."""

    x: Array
    status: Array
    residual: Array | None = None
    duals: Duals | None = None
    steps: Array | int = 1
    violation: Array | None = None


class _Attempt(NamedTuple):
    start: Array
    scale: Array
    progress: Progress
    needed: Array


class Stage:
    """An algorithm as an init and a step. A solver is one stage or a few in a row.

    Each stage takes over the instances that the one before left stalled or diverging.
    """

    # Whether `finish` needs the workspace as it was at an instance's last step. Otherwise the
    # workspace runs on unmasked, which saves copying it.
    keeps_workspace: ClassVar[bool] = False
    # Whether to run instances in turn on a CPU, which suits rare and heavy stages.
    heavy: ClassVar[bool] = False
    # Whether a step is so brief that an accelerator should take several between tests.
    brief: ClassVar[bool] = False
    # Whether it is sure to end, so that it may go far out on the way.
    finite: ClassVar[bool] = False
    # Whether it tests its claims in full and reports the violation, so that the loop need not.
    judges: ClassVar[bool] = False

    def prepare(self, problem: Problem) -> Any:
        """Does the work of a heavy stage that instances may share, for `problem.prepared`."""
        return None

    def init(self, problem: Problem, progress: Progress) -> Any:
        raise NotImplementedError

    def step(self, problem: Problem, work: Any, steps_left: Array) -> tuple[Any, Report]:
        """Takes a step. `steps_left` is zero for an instance that has finished."""
        raise NotImplementedError

    def finish(self, problem: Problem, work: Any, progress: Progress) -> Progress:
        return progress


def verdict(*cases: tuple[Any, Status]) -> Array:
    """Returns the status of the first case that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value), status)
    return status


def begin(
    problem: Problem, violations: list[Violations], empty: Array, invalid: Array, history: bool
) -> Progress:
    """Settles the instances that need no step. `violations` are those of the start."""
    x = problem.start
    infeasible, certificate = evidence.at_outset(problem, empty)
    violation = (
        problem.violation(x) if problem.soft else largest((g.distances for g in violations), x)
    )
    inside = jnp.array(True) if problem.nearest else problem.feasibility(x).inside
    for term, (distances, scales) in zip(
        problem.terms, violations if problem.nearest else (), strict=False
    ):
        # Next to a thin intersection, or along a chain, a small violation can hide a long way.
        exact = term.chained or term is problem.terms.box
        noise = (
            0
            if exact
            else jnp.minimum(NOISE_ROUNDINGS * epsilon(x) * scales, problem.allowed(scales))
        )
        inside &= jnp.all(distances <= noise)
    status = verdict(
        (invalid, Status.INVALID_INPUT),
        (infeasible, Status.INFEASIBLE),
        (~jnp.isfinite(problem.scale), Status.INVALID_INPUT),
        (inside, Status.CONVERGED),
    )
    violation = jnp.where(invalid, jnp.inf, violation)
    path = None
    if history:
        each = jnp.full(problem.max_steps + 1, jnp.nan, x.dtype).at[0].set(violation)
        path = History(
            jnp.tile(problem.given if problem.nearest else x, (problem.max_steps + 1, 1)), each
        )
    progress = fresh(problem, status, violation)._replace(certificate=certificate, history=path)
    if problem.soft:
        progress = progress._replace(
            residual=jnp.where(status == RUNNING, problem.scale, violation)
        )
    return progress


def fresh(problem: Problem, status: Array, violation: Array) -> Progress:
    """Returns the state at x0."""
    duals, steps, blank = problem.zero_duals(), jnp.int32(0), evidence.blank(problem)
    return Progress(
        problem.start, duals, status, steps, violation, violation, jnp.array(False), blank, None
    )


def run(
    stages: Sequence[Stage], problem: Problem, progress: Progress, *, unroll: bool
) -> tuple[Problem, Progress]:
    """Runs the stages in turn. Returns the problem as last solved, and the final state."""
    for index, stage in enumerate(stages):
        stuck = (progress.status == Status.STALLED.value) | (
            progress.status == Status.DIVERGED.value
        )
        attempt = _Attempt(
            problem.start, problem.scale, progress, stuck if index else progress.status == RUNNING
        )
        attempted = functools.partial(_attempted, stage, problem, index > 0, unroll)
        if len(stages) == 1 and stage.finite and problem.nearest and implies_bounds(problem.terms):
            # No later stage would take the given x0, where tamed masks turn out to matter.
            attempt = lax.while_loop(lambda a: any_instance(a.needed), attempted, attempt)
        else:
            attempt = attempted(attempt)
        problem = dataclasses.replace(problem, start=attempt.start, scale=attempt.scale)
        progress = attempt.progress
    return problem, progress


def _attempted(
    stage: Stage, problem: Problem, rare: bool, unroll: bool, attempt: _Attempt
) -> _Attempt:
    problem = dataclasses.replace(problem, start=attempt.start, scale=attempt.scale)
    progress, needed = attempt.progress, attempt.needed
    if stage.heavy:
        in_turn = functools.partial(_in_turn, stage, problem, progress, needed)
        progress = rarely(needed, in_turn, progress) if rare else in_turn()
    else:
        progress = _run_stage(stage, problem, progress, needed, unroll)
    if not problem.nearest:
        return attempt._replace(progress=progress)
    holds = unmoved_by_masks(
        problem.terms, problem.given, Tamed(problem.start, problem.resting), progress.x
    )
    refuted = (progress.status == Status.CONVERGED.value) & ~holds
    problem = problem.untamed(refuted)
    progress = progress._replace(
        status=jnp.where(refuted, Status.STALLED.value, progress.status),
        residual=jnp.where(refuted, problem.scale, progress.residual),
    )
    return _Attempt(problem.start, problem.scale, progress, refuted)


def _in_turn(stage: Stage, problem: Problem, progress: Progress, needed: Array) -> Progress:
    def instance(problem: Problem, progress: Progress, needed: Array) -> Progress:
        return _run_stage(stage, problem, progress, needed, unroll=False)

    problem = dataclasses.replace(problem, prepared=stage.prepare(problem))
    return where_needed(instance)(problem, progress, needed)


def _run_stage(
    stage: Stage, problem: Problem, before: Progress, needed: Array, unroll: bool
) -> Progress:
    def step(carry: tuple[Any, Progress]) -> tuple[Any, Progress]:
        work, progress = carry
        active = progress.status == RUNNING
        advanced, report = stage.step(
            problem, work, jnp.where(active, problem.max_steps - progress.steps, 0)
        )
        work = select(active, advanced, work) if stage.keeps_workspace or unroll else advanced
        return work, _record(stage, problem, progress, report, active)

    def unfinished(carry: tuple[Any, Progress]) -> Array:
        return any_instance(carry[1].status == RUNNING)

    out_of_steps = verdict((before.steps >= problem.max_steps, Status.MAX_STEPS))
    progress = before._replace(status=jnp.where(needed, out_of_steps, before.status))
    carry = (stage.init(problem, progress), progress)
    if unroll:
        carry = lax.fori_loop(
            0, problem.max_steps, lambda _, c: lax.cond(unfinished(c), step, lambda c: c, c), carry
        )
    elif stage.brief:
        carry = in_blocks(lambda carry: carry[1].status == RUNNING, step, carry)
    else:
        carry = lax.while_loop(unfinished, step, carry)
    return select(needed, _verify(stage, problem, stage.finish(problem, *carry)), before)


def _record(
    stage: Stage, problem: Problem, progress: Progress, report: Report, active: Array
) -> Progress:
    finite = jnp.isfinite(folded_dot(report.x, report.x))
    steps = progress.steps + jnp.where(active, report.steps, 0).astype(jnp.int32)
    escaped = problem.escaped(report.x) & (not stage.finite)
    limits = verdict((escaped, Status.DIVERGED), (steps >= problem.max_steps, Status.MAX_STEPS))
    status = jnp.where(report.status == RUNNING, limits, report.status)
    status = jnp.where(finite, status, Status.STALLED.value)

    accept = active & finite
    x = jnp.where(accept, report.x, progress.x)
    progress = progress._replace(
        x=x,
        steps=steps,
        status=jnp.where(active, status, progress.status),
        met_nan=jnp.where(active, ~finite, progress.met_nan),
    )
    if report.residual is not None:
        progress = progress._replace(residual=select(accept, report.residual, progress.residual))
    if report.violation is not None:
        progress = progress._replace(violation=select(accept, report.violation, progress.violation))
    if report.duals is not None:
        progress = progress._replace(duals=select(accept, report.duals, progress.duals))
    return progress._replace(history=written(problem, progress))


def written(problem: Problem, progress: Progress) -> History | None:
    """Returns the history with the latest step in it."""
    if progress.history is None:
        return None
    violation = lax.stop_gradient(problem).violation(lax.stop_gradient(progress.x))
    return History(
        progress.history.x.at[progress.steps].set(progress.x),
        progress.history.violation.at[progress.steps].set(violation),
    )


def _verify(stage: Stage, problem: Problem, progress: Progress) -> Progress:
    """Measures the violation at the point itself, and withdraws a claim that it refutes."""
    problem, x = lax.stop_gradient((problem.coarsened(), progress.x))
    if stage.judges:
        violation, earned = progress.violation, jnp.array(True)
    else:
        feasibility = problem.feasibility(x)
        violation, earned = feasibility.violation, feasibility.inside
    residual = violation
    if problem.nearest:
        residual = jnp.maximum(progress.residual, violation)
        earned &= progress.residual <= problem.tolerance(x)
    elif not (stage.heavy or stage.finite):
        # So far out, rounding could hide a gap, and no multipliers are there to rule that out.
        earned &= norm(x - problem.start) <= epsilon(x) ** -_TRUSTED_POWER * problem.scale
    unearned = (progress.status == Status.CONVERGED.value) & ~earned
    status = jnp.where(unearned, Status.STALLED.value, progress.status)
    return progress._replace(
        status=status,
        violation=violation,
        residual=residual,
        met_nan=progress.met_nan | (violation == jnp.inf),
    )
