"""The state of the active-set stage, and the rule that chooses each round's QP."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge.candidate import Residuals
from jaxsip._problem.problem import Problem
from jaxsip._qp.active_set import Result
from jaxsip._qp.pool import Pool
from jaxsip._qp.whitened import Whitened
from jaxsip._stages.stage import Offer


class State(NamedTuple):
    """The end of the last round.

    Attributes:
        x: The iterate.
        multipliers: Those of the rows and then the bounds, or a Farkas certificate of emptiness.
        solved: Whether the round ran to its end, so that x is feasible.
        failed: Whether it found the constraints inconsistent, or overflowed.
        failures: The number of rounds that did.
        rounds: The number of rounds.
        memory: The rule's own state.
    """

    x: Array
    multipliers: Array
    solved: Array
    failed: Array
    failures: Array
    rounds: Array
    memory: Any


class Subproblem(NamedTuple):
    """How the next round's QP is posed.

    Attributes:
        whitened: The rows and bounds, on variables in which M is the identity.
        length: The factor on the gradient.
        steps: The most pivots of the active-set method. With none, the instance waits.
        may_eliminate: Whether to work within the equalities that the batch shares, if it can.
        tolerance: Maps a scale to the violation that is allowed for a constraint which is linearly
            dependent on the active set.
        least_scale: Is added to that scale.
    """

    whitened: Whitened
    length: Array | float
    steps: Array
    may_eliminate: Array
    tolerance: Callable[[Array], Array]
    least_scale: Array | float


class Round(NamedTuple):
    """What a round found.

    Attributes:
        displacement: The step d from x.
        multipliers: Those of the rows and then the bounds.
        ending: See `Ending`.
        pivots: The number of changes to the active set.
        farkas: If the constraints are inconsistent, multipliers whose A' y is zero.
        error: An estimate of the error in x, or infinity.
        squared_length: That of the step, under M.
        ran: Whether the instance took part in the round.
    """

    displacement: Array
    multipliers: Array
    ending: Array
    pivots: Array
    farkas: Array
    error: Array
    squared_length: Any = None
    ran: Any = None


@dataclasses.dataclass(frozen=True)
class StepRule(abc.ABC):
    """Chooses each round's QP, and what to keep of its result.

    Attributes:
        name: That of the method in the manual and in the log.
        careful_from: The number of rounds after which every step of the active-set method is
            refined. That is slower, and needed only where rounding has held up the earlier rounds.
    """

    name: ClassVar[str]
    careful_from: ClassVar[int]

    @abc.abstractmethod
    def first_memory(self, problem: Problem, x: Array) -> Any: ...

    @abc.abstractmethod
    def before_round(
        self, problem: Problem, pool: Pool, state: State, steps_left: Array, warm: bool
    ) -> tuple[State, Subproblem]:
        """Returns the state from which the round starts, and its QP."""

    def estimated_error(self, problem: Problem, pool: Pool, state: State, found: Result) -> Array:
        """Returns `Round.error`, for a round that had all the constraints as they were given."""
        return jnp.full_like(problem.scale, jnp.inf)

    @abc.abstractmethod
    def after_round(self, problem: Problem, before: State, after: State, found: Round) -> State:
        """Amends the state `after` a full step."""

    @abc.abstractmethod
    def gives_up(self, state: State) -> Array: ...

    @abc.abstractmethod
    def amended(self, problem: Problem, state: State, offer: Offer) -> Offer:
        """Adds what the rule knows to the stage's offer."""

    def after_measurement(self, state: State, residuals: Residuals) -> State:
        """See `Stage.after_measurement`."""
        return state
