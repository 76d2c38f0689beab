"""What an algorithm tells the loop, and what the loop keeps of it."""

import enum
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsip._judge.certificate import Proof
from jaxsip._judge.residuals import Candidate, Residuals
from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._problem.kinds import Duals
from jaxsip._problem.problem import Problem
from jaxsip._solution import Certificate, History

# Beside the public statuses: an instance takes steps, or waits for the judge.
RUNNING = -1
OFFERED = -2

# A point found by cuts alone counts up to eps to minus this power times the problem's scale.
_TRUSTED_POWER = 0.6


class Fall(NamedTuple):
    """Why a solve has dropped its cost, and now only asks whether the sets meet.

    Attributes:
        status: How it ends if they do, or `RUNNING` while the cost stands.
        direction: In which the cost falls, or zero.
    """

    status: Array
    direction: Array


class Progress(NamedTuple):
    """What is known of an instance.

    Attributes:
        met_nan: Whether the last step gave NaN. That stalls, since the next stage may avoid it.
        as_given: Whether x0's masks turned out to matter. None if it can have none.
        history: With NaN for the steps that are not written.
        warm: Under a cost, whether it went on from an earlier solution. None without a warm start.
    """

    x: Array
    duals: Duals
    status: Array
    steps: Array
    violation: Array
    residual: Array
    met_nan: Array
    as_given: Array | None
    certificate: Certificate
    history: History | None
    fall: Fall | None = None
    warm: Array | None = None


class Report(NamedTuple):
    """The end of a step.

    Attributes:
        x: The iterate, or None to show none.
        status: `RUNNING`, `OFFERED`, or how the instance ends unless the judge accepts its point.
        steps: How many this counts for.
    """

    x: Array | None
    status: Array
    steps: Array | int = 1


class Offers(enum.Enum):
    """When a stage's point is judged. Only after the last two can it go on."""

    ONCE = enum.auto()
    AT_TIMES = enum.auto()
    AT_EVERY_STEP = enum.auto()


class Stage:
    """An algorithm. It takes steps and offers candidates, and never calls one converged."""

    offers: ClassVar[Offers] = Offers.ONCE
    # Whether a CPU takes the instances one at a time, as it does in every stage but the first.
    sequential: ClassVar[bool] = False
    # Whether it is sure to end, and minds its own overflow. It may then go far out on the way.
    finite: ClassVar[bool] = False
    # Whether it can report `INFEASIBLE`, and then has a `proof`.
    proves: ClassVar[bool] = False

    def prepared(self, problem: Problem) -> Self:
        """Returns this stage with the work done that instances may share."""
        return self

    def init(self, problem: Problem, progress: Progress) -> Any:
        raise NotImplementedError

    def step(self, problem: Problem, state: Any, steps_left: Array) -> tuple[Any, Report]:
        """Takes a step. `steps_left` is zero for an instance that has finished or waits."""
        raise NotImplementedError

    def candidate(self, problem: Problem, state: Any, progress: Progress) -> Candidate:
        """Returns what to judge. This default is for a stage that finds no duals."""
        x = progress.x
        # So far out, rounding could hide a gap, and no multipliers are there to rule that out.
        far = norm(x - problem.start) > epsilon(x) ** -_TRUSTED_POWER * problem.scale
        return Candidate(x, progress.duals, doubted=far)

    def rejected(self, problem: Problem, state: Any, found: Residuals) -> Any:
        """Takes note of why the judge did not accept a candidate."""
        return state

    def proof(self, problem: Problem, state: Any, progress: Progress) -> Proof:
        """Returns what shows the sets to be disjoint, where a step has reported that."""
        raise NotImplementedError


def first_of(*cases: tuple[Any, Any]) -> Array:
    """Returns the status of the first case that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value), status)
    return status
