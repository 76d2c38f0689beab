"""The fast stage for rows and bounds alone, where one QP is the whole problem.

A step measures the rows at x and moves by the change in the multipliers. So a second step refines
the first, and an answer far smaller than x0 comes to hold at its own scale.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._problem.polyhedron import to_duals, to_multipliers
from jaxsip._problem.task import Task
from jaxsip._problem.terms import join
from jaxsip._qp import window
from jaxsip._solution import Status
from jaxsip._stages.loop import Progress, Report, Stage, verdict

# Past this many iterations, plus one a row, the QP is so ill-conditioned that the fallback is faster.
_ITERATIONS = 200
_MAX_ROUNDS = 4
# The QP's violations are taken to this share of the tolerance for the residual. Each row's own
# tolerance is smaller than that, by as much as the root of the dimension.
_SHARE = 0.1
# A further step reduces them by this factor.
_REFINEMENT = 0.01


class _Work(NamedTuple):
    x: Array
    multipliers: Array
    # What a box that stays a clip has removed.
    clipped: Array | None
    tolerance: Array
    rounds: Array


@dataclasses.dataclass(frozen=True)
class Gradient(Stage):
    warm: bool

    keeps_workspace = True

    def init(self, task: Task, progress: Progress) -> _Work:
        linear, x = task.linear, task.start
        multipliers = to_multipliers(linear, progress.duals, x)
        if self.warm and linear.row_count:
            x -= window.pull_of(linear, multipliers)
        x += linear.to_equalities(x)
        held = x if linear.box is None else task.clipped(x)
        clipped = None if linear.box is None else x - held
        # Nothing has moved yet, so the rows that will move x give the scale.
        excess = linear.excess(held).slope(jnp.zeros_like(multipliers))
        scale = jnp.maximum(task.scale(held), norm(excess))
        return _Work(
            held, multipliers, clipped, _SHARE * (task.atol + task.rtol * scale), jnp.int32(0)
        )

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        limit = _ITERATIONS + task.linear.row_count
        found = window.project(
            task.linear,
            work.x,
            *join([], work.x),
            pull=task.linear.to_equalities(work.x) if work.clipped is None else work.clipped,
            start=work.multipliers,
            applied=True,
            tolerance=jnp.where(steps_left > 0, work.tolerance, jnp.inf),
            forcing=epsilon(work.x),
            limit=jnp.minimum(limit, steps_left),
        )
        moved = work.x + found.step
        x = task.clipped(moved)
        converged = task.within(task.gauges(x, task.terms)) & (
            norm(found.slope) <= task.tolerance(x) / 2
        )
        steps = jnp.maximum(found.iterations, 1)
        stuck = found.inconsistent | (found.iterations >= limit) | (work.rounds + 1 >= _MAX_ROUNDS)
        status = verdict(
            (converged, Status.CONVERGED), (stuck & (steps < steps_left), Status.STALLED)
        )
        tolerance = _REFINEMENT * jnp.minimum(work.tolerance, task.tolerance(x))
        following = _Work(moved, found.multipliers, found.clipped, tolerance, work.rounds + 1)
        return following, Report(x, status, steps=steps)

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        x = progress.x
        duals = to_duals(task.terms, task.linear, work.multipliers, work.clipped, task.start - x)
        return progress._replace(duals=duals, residual=task.residual(x, duals))
