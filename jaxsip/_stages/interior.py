"""The stage for the interior-point method of `_interior/`, on the conic forms of the sets."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsip._interior import path
from jaxsip._interior.state import State, Verdict, start
from jaxsip._judge import certificate, polish
from jaxsip._judge.candidate import Candidate
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import divide, epsilon, largest
from jaxsip._linalg.quasidefinite import MAX_ROWWISE_UPDATES
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.conic_program import ConicProgram
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.problem import Problem
from jaxsip._solution import Status
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._tracing.instances import only_if
from jaxsip._tracing.lanes import one_lane, only_lane
from jaxsip._tracing.records import record, static

# The slacks start at least eps to this power deep, since a thin intersection can lie much farther
# from x0 than any one set does. A path that must first grow to that distance loses digits.
_LEAST_DEPTH_POWER = 0.25


@record
class InteriorPoint(Stage):
    """The primal-dual interior-point method.

    Attributes:
        layout: Of the program.
        warm: Whether an earlier solve may have left multipliers, which are then tried first.
        conic: The program, once the stage is prepared.
    """

    layout: Layout = static()
    warm: bool = static()
    conic: Any = None

    offers = Offers.AT_TIMES
    proves = True
    has_farkas_proofs = True
    guards_own_iterates = True

    @property
    def name(self) -> str:
        return f"{'sparse' if self.layout.is_sparse else 'dense'} interior-point method"

    @property
    def sequential(self) -> bool:  # type: ignore[override]
        """A large factorisation fills the vector registers and the cache by itself."""
        return self.layout.work > MAX_ROWWISE_UPDATES

    def prepared(self, problem: Problem) -> Self:
        # A power of two changes no digit of x.
        unit = jnp.ldexp(jnp.ones_like(problem.scale), jnp.frexp(problem.scale)[1])
        cost = problem.quadratic_model(problem.start)
        conic, objective = (
            ConicProgram.of(problem.terms, cost, unit, self.layout),
            problem.objective,
        )
        if not objective.is_quadratic:
            conic = conic.with_objective(objective.function, problem.start.size)  # type: ignore[attr-defined]
        return dataclasses.replace(self, conic=conic)

    def init(self, problem: Problem, progress: Progress) -> State:
        conic: ConicProgram = self.conic
        program = one_lane(conic.program)
        x = one_lane(
            conic.variables(problem.terms, problem.clipped(problem.start), at_answer=False)
        )
        earlier = None
        if self.warm:
            useful = jnp.any(joined(progress.duals, x[:, 0]) != 0) | jnp.any(
                progress.x != problem.start
            )
            at = conic.variables(problem.terms, progress.x, at_answer=True)
            earlier = one_lane((useful, at, conic.row_duals(problem.terms, progress.duals)))
        return start(program, x, one_lane(self._depth(problem, progress)), earlier)

    def _depth(self, problem: Problem, progress: Progress) -> Array:
        """Returns how far inside the cones the slacks start, in the program's unit.

        A nearest point is seldom much farther from x0 than the farthest set is, and a path from
        that depth is up to half as long. A cost may lead anywhere within the problem's scale.
        """
        if not problem.objective.unit_hessian or problem.soft:
            return jnp.ones_like(self.conic.unit)
        least = epsilon(problem.start) ** _LEAST_DEPTH_POWER
        return jnp.clip(progress.violation / self.conic.unit, least, 1)

    def restarted(self, problem: Problem, progress: Progress) -> State:
        return dataclasses.replace(self, warm=False).init(problem, progress)

    def step(self, problem: Problem, state: State, steps_left: Array) -> tuple[State, Report]:
        weight = (jnp.asarray(problem.objective.weight) > 0).astype(problem.start.dtype)
        program = dataclasses.replace(self.conic.program, weight=weight)
        # An instance that waits for the judge keeps its verdict.
        verdict = jnp.where(steps_left > 0, Verdict.NOTHING.value, state.verdict)
        state = state._replace(verdict=verdict, steps_left=one_lane(steps_left.astype(jnp.int32)))
        state = path.follow(one_lane(program), one_lane(problem.tolerances.rtol), state)

        def is_proof(_: Array) -> Array:
            near = problem.clipped(problem.start)
            return certificate.is_farkas_certificate(
                problem, near, self._hard_duals(problem, state)
            )

        verdict = state.verdict[0]
        status = first_of(
            (
                only_if(
                    (steps_left > 0) & (verdict == Verdict.FARKAS.value), is_proof, jnp.array(False)
                ),
                Status.INFEASIBLE,
            ),
            (self._has_run_away(problem, state), Status.DIVERGED),
            (verdict == Verdict.STALLED.value, Status.STALLED),
            ((verdict == Verdict.OPTIMUM.value) | (verdict == Verdict.RAY.value), OFFERED),
        )
        return state, Report(None, status, steps_left - state.steps_left[0])

    def offer(self, problem: Problem, state: State, progress: Progress) -> Offer:
        x, verdict = self.conic.unit * state.shown.x[: problem.start.size, 0], state.verdict[0]
        is_certificate = (verdict == Verdict.RAY.value) | (verdict == Verdict.FARKAS.value)
        duals = self.conic.term_duals(problem.terms, only_lane(state.shown.duals))
        if problem.objective.unit_hessian:
            # A cost does this for every stage.
            x = polish.snapped(problem, x, duals)
        ray = problem.objective.possible_ray(x, is_long=verdict == Verdict.RAY.value)
        if ray is not None and not problem.objective.is_quadratic:
            on_path = self._on_path(problem, state)
            ray = jnp.where(problem.escaped(on_path), on_path, ray)
        return Offer(
            Candidate(jnp.where(is_certificate, problem.start, x), duals),
            eligible=~is_certificate,
            ray=ray,
        )

    def proof(self, problem: Problem, state: State, progress: Progress) -> Proof:
        near = problem.clipped(problem.start)
        return certificate.of_farkas(problem, near, self._hard_duals(problem, state))

    def _on_path(self, problem: Problem, state: State) -> Array:
        return self.conic.unit * state.point.x[: problem.start.size, 0]

    def _has_run_away(self, problem: Problem, state: State) -> Array:
        """A cost such as a logarithm falls without end, but along no ray of its quadratic model."""
        if problem.objective.is_quadratic:
            return jnp.array(False)
        stalled = state.verdict[0] == Verdict.STALLED.value
        return stalled & problem.escaped(self._on_path(problem, state))

    def _hard_duals(self, problem: Problem, state: State) -> Duals:
        duals = self.conic.term_duals(problem.terms, only_lane(state.shown.duals))
        duals = problem.terms.map(
            lambda term, y: jnp.where(term.hard, y, 0) if term.soft else y, duals
        )
        # Tiny duals would seem to cancel once their squares underflow.
        peak = largest(map(jnp.abs, duals), problem.start)
        return duals.map(lambda dual: divide(dual, peak))
