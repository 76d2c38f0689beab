"""The fast stage for rows and bounds alone, where one QP is the whole problem.

A step measures the rows at x and moves by the change in the multipliers. So a second step refines
the first, and an answer far smaller than x0 comes to hold at its own scale.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._problem.polyhedron import to_duals, to_multipliers
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import join
from jaxsip._qp import window
from jaxsip._solution import Status
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._tracing.instances import select

# Past this many iterations for each row, and so many more, the fallback is faster.
_ITERATIONS_PER_ROW = 8
_ITERATIONS = 100
# On an empty set it may never end, so it leaves the fallback all but one in so many of the steps.
_SHARE_OF_STEPS = 5
_MAX_ROUNDS = 4
# The QP's violations are taken to this share of the tolerance for the residual, over the root of
# the dimension. Each row's own tolerance is smaller by that root.
_SHARE = 0.5
# A further step reduces them by this factor.
_REFINEMENT = 0.01


class _Work(NamedTuple):
    x: Array
    multipliers: Array
    # What a box that stays a clip has removed.
    clipped: Array | None
    rounds: Array


@dataclasses.dataclass(frozen=True)
class Gradient(Stage):
    warm: bool

    judges = True

    def init(self, problem: Problem, progress: Progress) -> _Work:
        linear, x = problem.linear, problem.start
        multipliers = to_multipliers(linear, progress.duals, x)
        if self.warm and linear.row_count:
            x -= linear.pull(multipliers)
        if linear.box is None:
            return _Work(x, multipliers, None, jnp.int32(0))
        return _Work(problem.clipped(x), multipliers, x - problem.clipped(x), jnp.int32(0))

    def step(self, problem: Problem, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        linear, first = problem.linear, work.rounds == 0
        limit = _ITERATIONS + min(
            _ITERATIONS_PER_ROW * linear.row_count, problem.max_steps // _SHARE_OF_STEPS
        )
        onto = linear.to_equalities(work.x)
        share = _SHARE / onto.size**0.5 * _REFINEMENT ** work.rounds.astype(onto.dtype)
        found = window.project(
            linear,
            work.x,
            *join([], work.x),
            pull=onto if work.clipped is None else work.clipped,
            start=work.multipliers,
            applied=True,
            tolerance=jnp.where(steps_left > 0, share * problem.tolerance(work.x + onto), jnp.inf),
            # At first little or nothing has moved, so the violations give the scale.
            forcing=jnp.maximum(jnp.where(first, share * problem.rtol, 0), epsilon(onto)),
            limit=jnp.minimum(limit, steps_left),
        )
        moved = work.x + found.step
        x = problem.clipped(moved)
        duals = to_duals(problem.terms, linear, found.multipliers, found.clipped, problem.start - x)
        if problem.data_precision:
            problem = select(first, problem, problem.coarsened())
        feasibility, residual = problem.feasibility(x), problem.residual(x, duals)
        steps = jnp.maximum(found.iterations, 1)
        stuck = found.inconsistent | (found.iterations >= limit) | (work.rounds + 1 >= _MAX_ROUNDS)
        status = verdict(
            (feasibility.inside & (residual <= problem.tolerance(x)), Status.CONVERGED),
            (stuck & (steps < steps_left), Status.STALLED),
        )
        following = _Work(moved, found.multipliers, found.clipped, work.rounds + 1)
        return following, Report(x, status, residual, duals, steps, feasibility.violation)
