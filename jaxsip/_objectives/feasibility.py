"""The objective of `find_point`, for which any point of the sets will do."""

from typing import Any

import jax
from jax import Array

from jaxsip._derivatives.solved import Solved
from jaxsip._judge import residuals
from jaxsip._judge.candidate import Candidate, Optimality
from jaxsip._objectives.base import Outputs
from jaxsip._objectives.distance import Distance
from jaxsip._problem.big_m import BigM
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term, Violations
from jaxsip._problem.warm_start import Earlier
from jaxsip._stages.stage import Progress
from jaxsip._tracing.records import record


@record
class Feasibility(Distance):
    """The stages see the distance to x0, but every feasible point is optimal."""

    optimises = False

    def clamped(self, terms: ByKind[Term], x0: Array) -> tuple[Array, BigM]:
        """Fejér monotonicity is promised from the user's own x0, so that is left as it is."""
        return x0, BigM.none(terms, x0)

    def accepts_start(
        self, problem: Problem, x: Array, measured: list[tuple[Term, Violations]]
    ) -> Array:
        _, relative = residuals.worst(problem, (violations for _, violations in measured))
        return (relative <= 1) & ~residuals.understates_distance(problem, x, measured, relative)

    def initialised(self, problem: Problem, progress: Progress) -> tuple[Problem, Progress]:
        return problem, progress

    def optimality(self, problem: Problem, candidate: Candidate, violation: Array) -> Optimality:
        return Optimality(residual=violation, optimal=True)

    def remembered(self, progress: Progress, earlier: Earlier | None) -> None:
        return None

    def outputs(self, solved: Solved, *, with_x: bool, with_duals: bool) -> Outputs:
        """The point depends on the path, so only unrolled steps give it a derivative."""
        x = solved.progress.x
        if solved.limits.unroll:
            return Outputs(x)
        return Outputs(_not_differentiable(x, solved.function, solved.terms))


@jax.custom_jvp
def _not_differentiable(x: Array, *inputs: Any) -> Array:
    return x


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "find_point's answer depends on its path, so it has no implicit derivative. Pass "
        "unroll=True to differentiate its steps, or use nearest_point."
    )
