"""The driver of the active-set method.

Each call of `step` runs one round, and counts the pivots of that round against `max_steps`.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate
from jaxsip._judge.candidate import Candidate, Residuals
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import divide, largest, norm, quick_dot
from jaxsip._problem.kinds import joined, split
from jaxsip._problem.polyhedron import pool_of
from jaxsip._problem.problem import Problem
from jaxsip._qp.active_set import Ending
from jaxsip._solution import Status
from jaxsip._stages.active_set import round as one_round
from jaxsip._stages.active_set.refinement import TRUSTED_RADIUS, is_near_start
from jaxsip._stages.active_set.rule import State, StepRule
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import first_of
from jaxsip._tracing.instances import only_if, select
from jaxsip._tracing.records import record, static


@record
class ActiveSet(Stage):
    """Rounds of the dual active-set method.

    Attributes:
        rule: Chooses each round's QP.
        warm: Whether an earlier solve or stage may have left a point and multipliers.
    """

    rule: StepRule = static()
    warm: bool = static()

    offers = Offers.AT_EVERY_STEP
    proves = True
    has_farkas_proofs = True
    guards_own_iterates = True

    @property
    def name(self) -> str:
        return self.rule.name

    def init(self, problem: Problem, progress: Progress) -> State:
        x, multipliers = self._first_point(problem, progress)
        return State(
            x=x,
            multipliers=multipliers,
            solved=jnp.array(False),
            failed=jnp.array(False),
            failures=jnp.int32(0),
            rounds=jnp.int32(0),
            memory=self.rule.first_memory(problem, x),
        )

    def step(self, problem: Problem, state: State, steps_left: Array) -> tuple[State, Report]:
        # The first round aims at the full tolerance, and is judged by it.
        problem, pool = problem.with_float32_slack(state.rounds > 0), pool_of(problem.terms)
        state, qp = self.rule.before_round(problem, pool, state, steps_left, self.warm)
        found = one_round.solve(problem.around(state.x), pool, state, self.rule, qp, self.warm)
        runs, x = found.ran, _on_bounds(problem, state.x + found.displacement, found.multipliers)

        inconsistent = runs & (found.ending == Ending.INCONSISTENT.value)
        # A cost's step may be arbitrarily long, so its certificate is tested where the round began.
        at = select(problem.objective.is_distance, x, state.x)
        infeasible = _is_primal_infeasible(problem, at, found.farkas, inconsistent)
        sizes = quick_dot(x, x) + found.squared_length + largest([jnp.abs(found.multipliers)], x)
        finite = jnp.isfinite(sizes)
        failed = inconsistent | ~finite
        after = State(
            x=jnp.where(finite, x, state.x),
            multipliers=found.multipliers,
            solved=(found.ending == Ending.SOLVED.value) & finite,
            failed=failed,
            failures=state.failures + failed.astype(jnp.int32),
            rounds=state.rounds + 1,
            memory=state.memory,
        )
        after = self.rule.after_round(problem, state, after, found)
        after = after._replace(multipliers=jnp.where(infeasible, found.farkas, after.multipliers))
        status = first_of(
            (infeasible, Status.INFEASIBLE), (runs & self.rule.gives_up(after), Status.STALLED)
        )
        steps = jnp.where(runs, jnp.maximum(found.pivots, 1), 0)
        return select(runs, after, state), Report(None, status, steps)

    def offer(self, problem: Problem, state: State, progress: Progress) -> Offer:
        offer = Offer(
            Candidate(state.x, split(problem.terms, state.multipliers)),
            eligible=progress.status != Status.INFEASIBLE.value,
            float32_slack=state.rounds > 1,
        )
        return self.rule.amended(problem, state, offer)

    def after_measurement(self, problem: Problem, state: State, residuals: Residuals) -> State:
        return self.rule.after_measurement(state, residuals)

    def proof(self, problem: Problem, state: State, progress: Progress) -> Proof:
        return certificate.of_farkas(problem, problem.start, progress.duals)

    def _first_point(self, problem: Problem, progress: Progress) -> tuple[Array, Array]:
        """Starts from x0 and zero multipliers, or from those of an earlier solve or stage.

        A projection ignores an earlier point that is far from x0, whose rounding it would inherit.
        A cost, for which x0 is only a guess, starts within the bounds.
        """
        is_distance = problem.objective.is_distance
        x, multipliers = problem.start, joined(problem.zero_duals(), problem.start)
        if self.warm and problem.optimises:
            earlier = pool_of(problem.terms).limits.admissible(joined(progress.duals, x))
            useful = select(is_distance, is_near_start(problem, progress.x), jnp.array(True))
            x, multipliers = select(useful, (progress.x, earlier), (x, multipliers))
        return x if problem.objective.unit_hessian else problem.clipped(x), multipliers


def _on_bounds(problem: Problem, x: Array, multipliers: Array) -> Array:
    """Returns x within its bounds, and exactly at those that have a multiplier."""
    if (box := problem.terms.box) is None:
        return x
    of_bounds = multipliers[-len(x) :]
    return box.project(jnp.where(of_bounds == 0, x, jnp.copysign(jnp.inf, of_bounds)))


def _is_primal_infeasible(problem: Problem, x: Array, farkas: Array, inconsistent: Array) -> Array:
    """Asks the judge whether the multipliers of an inconsistent round are a Farkas certificate.

    Before it finds them, the method can throw x so far that its rounding would hide the gap. So x
    is first drawn back toward x0.
    """

    def is_certificate(_: Array) -> Array:
        share = jnp.minimum(divide(TRUSTED_RADIUS * problem.scale, norm(x - problem.start)), 1)
        near = problem.start + share * (x - problem.start)
        return certificate.is_farkas_certificate(problem, near, split(problem.terms, farkas))

    return only_if(inconsistent, is_certificate, jnp.array(False))
