"""The interface through which the pipeline, the stages and the judge see an objective."""

import abc
from typing import ClassVar, NamedTuple, Self

from jax import Array

from jaxsip._derivatives.solved import Solved
from jaxsip._judge.candidate import Candidate, Optimality
from jaxsip._problem.big_m import BigM
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.regularised import Regularised
from jaxsip._problem.terms import Term, Violations
from jaxsip._problem.warm_start import Earlier, Remembered
from jaxsip._stages.directions import LinearSolver
from jaxsip._stages.stage import Progress


class Outputs(NamedTuple):
    """The results that have derivatives. Those that are not wanted, or do not exist, are None."""

    x: Array | None
    duals: Duals | None = None
    value: Array | None = None


class Objective(abc.ABC):
    """What a solve minimises. It is a pytree, and its methods are listed in the order of a solve.

    Three properties tell the objectives apart, where a stage has to:

                               optimises   unit_hessian   is_distance
        Feasibility            no          yes            yes
        Distance               yes         yes            yes
        CostObjective          yes         no             no
        the same, dropped      yes         no             yes

    Attributes:
        optimises: False if any feasible point will do. A stage that needs an objective then
            minimises the distance to x0, but the judge does not test for that.
        unit_hessian: Whether the Hessian is known at trace time to be the identity. The objective
            is then bounded below, and the residual of the optimality conditions bounds the error
            in x.
    """

    optimises: ClassVar[bool] = True
    unit_hessian: ClassVar[bool]

    # Calculus, for the stages.

    @property
    @abc.abstractmethod
    def is_distance(self) -> Array | bool:
        """Whether the stages are minimising the distance to x0.

        A cost becomes that distance once it is dropped, when all that is left to decide is whether
        the sets meet. Pass this to `select`, which costs nothing where it is a constant.
        """

    @property
    @abc.abstractmethod
    def weight(self) -> Array | float:
        """The factor by which the user's objective, penalties and multipliers are scaled."""

    @property
    @abc.abstractmethod
    def is_quadratic(self) -> bool:
        """Whether `quadratic_model` is exact."""

    @abc.abstractmethod
    def negative_gradient(self, x0: Array, x: Array) -> Array: ...

    @abc.abstractmethod
    def quadratic_model(self, x0: Array, x: Array) -> QuadraticFunction:
        """Returns the quadratic that has the objective's gradient and Hessian at x."""

    @abc.abstractmethod
    def regularised(self, x0: Array, x: Array, damping: float) -> Regularised:
        """Returns a strongly convex stand-in, with a proximal term around x if it needs one."""

    @abc.abstractmethod
    def possible_ray(self, step: Array, is_long: Array | bool) -> Array | None:
        """Returns a step for `Offer.ray`: zero unless it `is_long`, and None if bounded below."""

    @abc.abstractmethod
    def scale_at(self, scale: Array, x: Array) -> Array:
        """Returns the problem's scale, allowing for where the objective has led x."""

    @abc.abstractmethod
    def residual_sizes(self, problem: Problem, x: Array) -> Array:
        """Returns the size of each entry, as far as it enters the optimality conditions."""

    # Before the first step.

    def factorised(
        self, terms: ByKind[Term], densely: bool, rounding: float
    ) -> tuple[Self, Array | bool]:
        """Returns the objective without derivatives, and whether it has turned out not convex.

        Args:
            terms: The constraints.
            densely: Whether the route wants a dense factor of the Hessian.
            rounding: The relative precision of the data.
        """
        return self, False

    def clamped(self, terms: ByKind[Term], x0: Array) -> tuple[Array, BigM]:
        """Returns the point from which the solve starts, and how that differs from x0."""
        return x0, BigM.none(terms, x0)

    @abc.abstractmethod
    def accepts_start(
        self, problem: Problem, x: Array, measured: list[tuple[Term, Violations]]
    ) -> Array | bool:
        """Says whether the start x is already the answer, given its violations."""

    def initialised(self, problem: Problem, progress: Progress) -> tuple[Problem, Progress]:
        """Finishes the initialisation, once the problem's scale is known."""
        return problem, progress

    def warm_started(self, problem: Problem, progress: Progress, earlier: Earlier) -> Progress:
        """Moves the iterate to an earlier solution, where that is likely to help."""
        return progress

    # For the judge.

    def polished(self, problem: Problem, candidate: Candidate, eligible: Array | bool) -> Candidate:
        """Returns the candidate as it will be measured and shown, exactly within its bounds."""
        return candidate._replace(x=problem.clipped(candidate.x))

    @abc.abstractmethod
    def optimality(self, problem: Problem, candidate: Candidate, violation: Array) -> Optimality:
        """Measures how far a candidate is from optimal."""

    # After the last step.

    @abc.abstractmethod
    def final_status(
        self, problem: Problem, progress: Progress, final: bool
    ) -> tuple[Array, Array | None]:
        """Returns the final status, and the direction that goes with `DIVERGED` or `UNBOUNDED`.

        This may change `STALLED` to `DIVERGED` and back. Unless this is `final`, an instance that
        is stuck goes on to a fallback in a later call.
        """

    @abc.abstractmethod
    def remembered(self, progress: Progress, earlier: Earlier | None) -> Remembered | None:
        """Returns what the solution keeps for a warm start."""

    def to_differentiate(
        self, solved: Solved, linear_solver: LinearSolver, layout: Layout | None
    ) -> Solved:
        """Completes what the derivative rule needs. Here `self` still has its derivatives."""
        return solved

    @abc.abstractmethod
    def outputs(self, solved: Solved, *, with_x: bool, with_duals: bool) -> Outputs:
        """Returns the results, as differentiable functions of the problem's data."""
