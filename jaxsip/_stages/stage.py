"""The interface between an algorithm and the loop that runs it."""

import enum
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxsip._judge.candidate import Candidate, Residuals
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._problem.kinds import Duals
from jaxsip._problem.problem import Problem
from jaxsip._solution import Certificate, History
from jaxsip._stages.phase import Phase

# A point without multipliers is accepted up to eps to minus this power times the problem's scale.
# Farther out, rounding could hide a gap between the sets.
_TRUSTED_POWER = 0.6


class Progress(NamedTuple):
    """What the loop knows of one instance. It passes from each stage to the next.

    Attributes:
        x: The latest iterate, and in the end the answer.
        duals: Those with which the last stage ended, or those of a warm start, or zero.
        status: A `Status`, `RUNNING` or `OFFERED`.
        steps: Over all stages so far.
        violation: That of the point at which the last stage ended, or of x0.
        residual: The larger of that and the residual of the optimality conditions.
        non_finite: Whether the last step gave NaN or overflowed. That stalls, since the next stage
            may avoid it.
        certificate: All zero, unless a stage has proved the sets disjoint.
        history: The iterates, with NaN for the steps that are not written, if they are wanted.
        phase: See `phase.py`.
    """

    x: Array
    duals: Duals
    status: Array
    steps: Array
    violation: Array
    residual: Array
    non_finite: Array
    certificate: Certificate
    history: History | None
    phase: Phase


class Report(NamedTuple):
    """What a stage says after a step.

    Attributes:
        x: The iterate, or None to show none.
        status: `RUNNING`, `OFFERED`, or how the instance ends unless the judge accepts its point.
        steps: How many steps this one counts for.
    """

    x: Array | None
    status: Array
    steps: Array | int = 1


class Offer(NamedTuple):
    """What a stage hands in to be judged.

    Attributes:
        candidate: The point and its duals.
        eligible: False if the stage knows that the point must not be accepted. It is still
            measured.
        float32_slack: Whether to forgive the rounding of float32 data. A stage asks for that once
            it has tried for the full tolerance.
        ray: A long step, along which the objective may be unbounded; see `Objective.possible_ray`.
    """

    candidate: Candidate
    eligible: Array | bool = True
    float32_slack: Array | bool = True
    ray: Array | None = None


class Offers(enum.Enum):
    """When a stage's point is judged."""

    # When the stage stops. If the point is rejected, the stage has stalled.
    ONCE = enum.auto()
    # Whenever it reports `OFFERED`. If the point is rejected, it goes on.
    AT_TIMES = enum.auto()
    # After every step, because a step costs far more than the judge does.
    AT_EVERY_STEP = enum.auto()


class Stage:
    """An algorithm. It takes steps and offers candidates, and never calls one converged.

    Attributes:
        offers: See `Offers`.
        sequential: Whether a CPU runs the instances of a batch one at a time, as it does in every
            fallback.
        guards_own_iterates: Whether it is sure to end and checks for overflow itself. Its iterates
            may then go far out on the way, and the loop does not take that for divergence.
        proves: Whether it can report `INFEASIBLE`, and so has a `proof`.
        has_farkas_proofs: Whether that proof is multipliers of the rows and bounds themselves,
            which need no further test, rather than cuts of other sets.
        uses_warm_start: False if a warm start could save it nothing.
    """

    offers: ClassVar[Offers] = Offers.ONCE
    sequential: ClassVar[bool] = False
    guards_own_iterates: ClassVar[bool] = False
    proves: ClassVar[bool] = False
    has_farkas_proofs: ClassVar[bool] = False
    uses_warm_start: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """The method's name in the manual and in the log."""
        raise NotImplementedError

    def prepared(self, problem: Problem) -> Self:
        """Returns this stage with the work done that the instances of a batch may share."""
        return self

    def init(self, problem: Problem, progress: Progress) -> Any:
        """Returns the stage's own state, which the loop only passes back to it."""
        raise NotImplementedError

    def restarted(self, problem: Problem, progress: Progress) -> Any:
        """Returns the state for a cold start, after a `Phase` has changed the problem."""
        return self.init(problem, progress)

    def step(self, problem: Problem, state: Any, steps_left: Array) -> tuple[Any, Report]:
        """Takes a step. `steps_left` is zero for an instance that has finished or is waiting."""
        raise NotImplementedError

    def offer(self, problem: Problem, state: Any, progress: Progress) -> Offer:
        """Returns what to judge. This default is for a stage that finds no duals."""
        x = progress.x
        too_far = norm(x - problem.start) > epsilon(x) ** -_TRUSTED_POWER * problem.scale
        return Offer(Candidate(x, progress.duals), eligible=~too_far)

    def after_measurement(self, problem: Problem, state: Any, residuals: Residuals) -> Any:
        """Returns the state, having taken note of what the judge made of the offer."""
        return state

    def proof(self, problem: Problem, state: Any, progress: Progress) -> Proof:
        """Returns the cuts that show the sets to be disjoint, where a step has reported that."""
        raise NotImplementedError
