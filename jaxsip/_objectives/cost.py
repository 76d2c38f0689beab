"""The objective of `minimize`: a convex cost, for which x0 is only a first guess."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import solved as derivative
from jaxsip._derivatives.context import WithCost
from jaxsip._derivatives.solved import Solved
from jaxsip._judge import gap, polish, smooth
from jaxsip._judge.candidate import Candidate, Optimality
from jaxsip._linalg.arithmetic import norm
from jaxsip._objectives import hessian, weighting
from jaxsip._objectives.base import Objective, Outputs
from jaxsip._objectives.cost_phase import CostPhase
from jaxsip._problem import warm_start
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.functions import ConvexFunction
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction, diagonal_of
from jaxsip._problem.regularised import ProximalCost
from jaxsip._problem.smooth import SmoothFunction
from jaxsip._problem.terms import Term, Violations
from jaxsip._problem.warm_start import Earlier, Remembered
from jaxsip._solution import Status
from jaxsip._stages.directions import LinearSolver
from jaxsip._stages.stage import Progress
from jaxsip._stages.status import RUNNING
from jaxsip._tracing.instances import select
from jaxsip._tracing.records import record

# A warm start is not measured, but taken to have this share of the problem's scale as its residual.
# That is small enough for every stage to go on from it.
_WARM_RESIDUAL = 1e-3


@record
class CostObjective(Objective):
    """The user's cost, weighted as `weighting.py` says. A weight of zero drops it."""

    function: ConvexFunction

    unit_hessian = False

    @property
    def is_distance(self) -> Array:
        return self.weight == 0

    @property
    def weight(self) -> Array:
        return self.function.weight

    @property
    def is_quadratic(self) -> bool:
        return self.function.is_quadratic

    def weighted(self, factor: Array) -> "CostObjective":
        return CostObjective(self.function.weighted(factor))

    def negative_gradient(self, x0: Array, x: Array) -> Array:
        return jnp.where(self.is_distance, x0 - x, -self.function.gradient(x))

    def quadratic_model(self, x0: Array, x: Array) -> QuadraticFunction:
        return self.function.quadratic_model(x)

    def regularised(self, x0: Array, x: Array, damping: float) -> ProximalCost:
        damped = jnp.where(self.is_distance, 1, damping).astype(x.dtype)
        return ProximalCost(center=x, damping=damped, cost=self.function)

    def possible_ray(self, step: Array, is_long: Array | bool) -> Array:
        return jnp.where(is_long, step, 0)

    def scale_at(self, scale: Array, x: Array) -> Array:
        return jnp.maximum(scale, norm(x))

    def residual_sizes(self, problem: Problem, x: Array) -> Array:
        return jnp.abs(x)

    def factorised(
        self, terms: ByKind[Term], densely: bool, rounding: float
    ) -> tuple["CostObjective", Array | bool]:
        function, indefinite = self.function.frozen(), False
        if isinstance(function, QuadraticFunction):
            function, indefinite = hessian.factorised(function, terms, densely, rounding)
        return CostObjective(function), indefinite

    def as_diagonal(self) -> "CostObjective":
        """Keeps only the diagonal of a quadratic's matrix, for one that has nothing else."""
        function: Any = self.function
        return CostObjective(dataclasses.replace(function, matrix=diagonal_of(function.matrix)))

    def accepts_start(
        self, problem: Problem, x: Array, measured: list[tuple[Term, Violations]]
    ) -> bool:
        return False

    def initialised(self, problem: Problem, progress: Progress) -> tuple[Problem, Progress]:
        problem = problem.with_scale(weighting.typical_scale(problem))
        problem = self._with_weight(problem, weighting.at_start(problem))
        return problem, progress._replace(
            residual=jnp.maximum(problem.scale, progress.violation),
            phase=CostPhase.first(problem.start),
        )

    def warm_started(self, problem: Problem, progress: Progress, earlier: Earlier) -> Progress:
        """x0 is only a guess, so any earlier solution that converged is preferred to it."""
        x, duals = warm_start.unpacked(problem, earlier.state)
        resumed = progress._replace(
            x=x,
            duals=duals.map(lambda dual: self.weight * dual),
            residual=_WARM_RESIDUAL * problem.scale,
        )
        useful = earlier.converged & jnp.all(jnp.isfinite(earlier.state))
        useful &= progress.status == RUNNING
        phase = CostPhase.first(problem.start, warm=useful)
        return select(useful, resumed, progress)._replace(phase=phase)

    def polished(self, problem: Problem, candidate: Candidate, eligible: Array | bool) -> Candidate:
        x = problem.clipped(polish.snapped(problem, candidate.x, candidate.duals))
        if isinstance(self.function, SmoothFunction):
            candidate = smooth.polished(problem, self.function, candidate, x, eligible)
            x = candidate.x
        if candidate.cuts is not None:
            return candidate._replace(x=x)
        # The duals of a candidate that is not eligible may be a certificate, and must be kept.
        noise = gap.is_unconstrained_minimum(problem, self.function, x) & eligible
        return candidate._replace(x=x, duals=candidate.duals.map(lambda y: jnp.where(noise, 0, y)))

    def optimality(self, problem: Problem, candidate: Candidate, violation: Array) -> Optimality:
        """Once the cost is dropped, any feasible point settles what is left to decide.

        The residual is then only the violation.
        """
        error = gap.relative_error(problem, self.function, candidate)
        return Optimality(
            residual=jnp.where(self.is_distance, violation, error * problem.tolerance(candidate.x)),
            optimal=self.is_distance | (error <= 1),
        )

    def final_status(
        self, problem: Problem, progress: Progress, final: bool
    ) -> tuple[Array, Array]:
        """The direction is the one along which the cost was found to decrease.

        `DIVERGED` stands only if the iterates followed the cost, and the solve then found a
        feasible point without it. Iterates that diverge in that second solve show nothing.
        """
        phase, status = progress.phase, progress.status
        assert isinstance(phase, CostPhase)
        bounded = any(term.geometry.bounded for term in (*problem.terms, *problem.restated))
        unfounded = (status == Status.DIVERGED.value) & (
            bounded | (status != phase.status_if_feasible)
        )
        status = jnp.where(unfounded, Status.STALLED.value, status)
        if isinstance(self.function, SmoothFunction):
            # Without a feasible point the cost does not matter, and x may be outside its domain.
            concave = (status != Status.INFEASIBLE.value) & smooth.is_concave_somewhere(
                self.function, problem.start, progress.x, problem.scale
            )
            status = jnp.where(concave, Status.INVALID_INPUT.value, status)
        return status, jnp.where(status == phase.status_if_feasible, phase.direction, 0)

    def remembered(self, progress: Progress, earlier: Earlier | None) -> Remembered:
        """The next solve may choose another weight, so the duals are stored without it."""
        return Remembered(progress.duals.map(lambda dual: (1 / self.weight) * dual), since=None)

    def to_differentiate(
        self, solved: Solved, linear_solver: LinearSolver, layout: Layout | None
    ) -> Solved:
        """Weights the cost again, now that the size of the duals is known."""
        problem, progress = solved.problem, solved.progress
        factor = weighting.at_answer(problem, progress.x, progress.duals)
        problem = self._with_weight(problem, factor)
        weight, converged = problem.objective.weight, progress.status == Status.CONVERGED.value
        frozen: Any = problem.objective
        model = frozen.function.to_differentiate(converged).quadratic_model(progress.x)
        return solved._replace(
            problem=problem,
            progress=progress._replace(duals=progress.duals.map(lambda dual: factor * dual)),
            function=self.function.weighted(weight).to_differentiate(converged),
            terms=solved.terms.map(lambda term: term.weighted(weight)),
            cost=WithCost(model, linear_solver, layout),
        )

    def outputs(self, solved: Solved, *, with_x: bool, with_duals: bool) -> Outputs:
        """The least cost has the derivative of the Lagrangian, unless a function may have a kink.

        On a kink no one gradient makes the Lagrangian stationary, so the chain rule through x is
        used instead.
        """
        if any(term.geometry.has_kinks for term in solved.terms):
            x, duals = (
                derivative.exact(solved) if with_duals else (derivative.exact_point(solved), None)
            )
            value = _value(solved, x)
        else:
            x, duals = answer = derivative.exact(solved)
            value = lax.stop_gradient(_value(solved, solved.progress.x))
            value = derivative.least(solved, answer, value)
        converged = solved.progress.status == Status.CONVERGED.value
        value = jnp.where(converged, value, lax.stop_gradient(value))
        return Outputs(x, duals if with_duals else None, value)

    @staticmethod
    def _with_weight(problem: Any, factor: Array) -> Problem:
        """Multiplies a problem's cost and its soft penalties, and so its duals."""
        return dataclasses.replace(
            problem,
            objective=problem.objective.weighted(factor),
            terms=problem.terms.map(lambda term: term.weighted(factor)),
        )


def _value(solved: Solved, x: Array) -> Array:
    """Returns the cost and the soft penalties at x, in the user's units."""
    function: Any = solved.function
    penalties = sum(term.penalty(term.apply(x)) for term in solved.terms if term.soft)
    return (function.value(x) + penalties) / function.weight
