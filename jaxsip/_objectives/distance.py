"""The objective of `nearest_point`: half the squared distance to x0."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import solved as derivative
from jaxsip._derivatives.solved import Solved
from jaxsip._judge import divergence, nearness
from jaxsip._judge.candidate import Candidate, Optimality
from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._objectives.base import Objective, Outputs
from jaxsip._problem import big_m, warm_start
from jaxsip._problem.big_m import BigM
from jaxsip._problem.implied_bounds import implies_bounds
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.regularised import SquaredDistance
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term, Violations
from jaxsip._problem.warm_start import Earlier, Remembered
from jaxsip._solution import Status
from jaxsip._stages.phase import Measurement, Phase, PhaseDecision
from jaxsip._stages.stage import Progress
from jaxsip._stages.status import RUNNING, first_of, is_stuck
from jaxsip._tracing.instances import select
from jaxsip._tracing.rare import rarely
from jaxsip._tracing.records import record, static


@record
class Distance(Objective):
    """norm(x - x0)^2 / 2. The point x0 is the problem's `start`.

    Attributes:
        with_multipliers: Whether the user wants them, which limits how x0 may be clamped.
    """

    with_multipliers: bool = static(False)

    unit_hessian = True

    @property
    def is_distance(self) -> bool:
        return True

    @property
    def weight(self) -> float:
        return 1.0

    @property
    def is_quadratic(self) -> bool:
        return True

    def negative_gradient(self, x0: Array, x: Array) -> Array:
        return x0 - x

    def quadratic_model(self, x0: Array, x: Array) -> QuadraticFunction:
        return QuadraticFunction(linear=-x0, matrix=jnp.ones_like(x0))

    def regularised(self, x0: Array, x: Array, damping: float) -> SquaredDistance:
        return SquaredDistance(x0)

    def possible_ray(self, step: Array, is_long: Array | bool) -> None:
        return None

    def scale_at(self, scale: Array, x: Array) -> Array:
        return scale

    def residual_sizes(self, problem: Problem, x: Array) -> Array:
        """Only entries that moved count, at the larger of their sizes in x and in x0."""
        start, resting = problem.start, problem.big_m.resting
        before = jnp.abs(start)
        if implies_bounds(problem.terms):
            # An entry that rests on a bound is not computed from x0, so it has none of its error.
            beyond = jnp.minimum(jnp.abs(start - resting), jnp.abs(resting) + 1)
            rests = jnp.abs(x - resting) < problem.precision.accuracy * beyond
            before = jnp.where(rests, 0, before)
        return jnp.where(x == start, 0, jnp.maximum(jnp.abs(x), before))

    def clamped(self, terms: ByKind[Term], x0: Array) -> tuple[Array, BigM]:
        """What is clamped off an entry must be added to the multiplier of the set that stops it.

        That set is known only for bounds and for a lone set.
        """
        known = is_lone(terms) or not self.with_multipliers
        return big_m.clamped(terms if known else ByKind(box=terms.box), x0)

    def accepts_start(
        self, problem: Problem, x: Array, measured: list[tuple[Term, Violations]]
    ) -> Array:
        """x0 must be feasible to within rounding, and exactly so for scalar constraints.

        The tolerance would not do. Next to a thin intersection, or along a chain of differences, a
        small violation can leave x0 far from its projection.
        """
        inside = jnp.array(True)
        for term, (distances, scales) in measured[: len(problem.terms)]:
            rounding = NOISE_ROUNDINGS * epsilon(x) * scales
            allowed = jnp.minimum(rounding, problem.tolerances.allowed(scales))
            exact = term.geometry.scalar_constraints or term is problem.terms.box
            inside &= jnp.all(distances <= (0 if exact else allowed))
        return inside

    def initialised(self, problem: Problem, progress: Progress) -> tuple[Problem, Progress]:
        if not implies_bounds(problem.terms):
            return problem, progress
        return problem, progress._replace(phase=BigMPhase(unclamped=jnp.array(False)))

    def warm_started(self, problem: Problem, progress: Progress, earlier: Earlier) -> Progress:
        """Takes the earlier solution, or the point that its trend predicts, if that beats x0."""
        ahead = earlier.state + earlier.trend
        # A multiplier that would change its sign has become inactive instead.
        is_x = jnp.arange(ahead.size) < problem.start.size
        ahead = jnp.where((ahead * earlier.state > 0) | is_x, ahead, 0)

        def residual_of(state: Array) -> Array:
            return nearness.kkt_residual(problem, Candidate(*warm_start.unpacked(problem, state)))

        as_it_was, predicted = lax.map(residual_of, jnp.stack([earlier.state, ahead]))
        best = jnp.where(predicted < as_it_was, ahead, earlier.state)
        (x, duals), residual = warm_start.unpacked(problem, best), jnp.minimum(as_it_was, predicted)
        useful = earlier.converged & (progress.status == RUNNING) & (residual < progress.residual)
        return select(useful, progress._replace(x=x, duals=duals, residual=residual), progress)

    def optimality(self, problem: Problem, candidate: Candidate, violation: Array) -> Optimality:
        residual = nearness.residual(problem, candidate)
        return Optimality(residual, optimal=residual <= problem.tolerance(candidate.x))

    def final_status(
        self, problem: Problem, progress: Progress, final: bool
    ) -> tuple[Array, Array | None]:
        """The iterates can diverge only toward sets that approach each other at infinity."""
        status = progress.status
        if not divergence.sets_may_meet_at_infinity(problem):
            return jnp.where(status == Status.DIVERGED.value, Status.STALLED.value, status), None
        if not final:
            return status, None
        stuck, usual = is_stuck(status), (status, jnp.zeros_like(progress.x))

        def examined() -> tuple[Array, Array]:
            diverges, direction = divergence.of_iterates(
                problem,
                Candidate(progress.x, progress.duals),
                progress.violation,
                escaped=status == Status.DIVERGED.value,
            )
            found = jnp.where(diverges, jnp.int32(Status.DIVERGED), Status.STALLED.value)
            return select(stuck, (found, jnp.where(diverges, direction, 0)), usual)

        return rarely(stuck, examined, usual)

    def remembered(self, progress: Progress, earlier: Earlier | None) -> Remembered | None:
        return Remembered(progress.duals, since=earlier)

    def outputs(self, solved: Solved, *, with_x: bool, with_duals: bool) -> Outputs:
        if with_duals:
            return Outputs(*derivative.exact(solved))
        return Outputs(derivative.exact_point(solved) if with_x else None)


@record
class BigMPhase(Phase):
    """The solve starts from x0 with its big-M entries clamped; see `_problem/big_m.py`.

    Attributes:
        unclamped: Whether the clamping turned out to change the answer, and has been undone.
    """

    unclamped: Array

    def current(self, problem: Problem) -> Problem:
        given = problem.big_m.given
        scale = jnp.where(self.unclamped, jnp.maximum(problem.scale, norm(given)), problem.scale)
        start = jnp.where(self.unclamped, given, problem.start)
        return dataclasses.replace(problem.with_scale(scale), start=start)

    def decide(self, problem: Problem, measurement: Measurement) -> PhaseDecision:
        """An answer stands only if each clamped entry rests on its bound.

        Otherwise the stage starts again from the given x0. One that cannot do so stalls, which
        leaves that to its fallback.
        """
        converged = measurement.judged & (measurement.status == Status.CONVERGED.value)
        harmless = problem.big_m.is_harmless(problem.terms, problem.start, measurement.x)
        wrong = converged & ~harmless
        instead = first_of(
            (measurement.out_of_steps, Status.MAX_STEPS),
            (not measurement.can_restart, Status.STALLED),
        )
        return PhaseDecision(
            phase=BigMPhase(unclamped=self.unclamped | wrong),
            status=jnp.where(wrong, instead, measurement.status),
            obsolete=wrong,
            restarts=measurement.can_restart and wrong,
        )
