"""What the interior-point method carries from step to step, and where it starts."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._cones.base import Cone, Pair
from jaxsip._interior.program import Goal, Point, Program
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.lanewise import total
from jaxsip._tracing.lanes import like

# The first trial follows the step from a point with this error. Sooner, the active set is often
# wrong, and a trial that fails costs more than the steps that it was to save.
_FIRST_TRIAL = 1e-6
# In a precision that could not go far beyond that, it is eps to this power instead.
_FIRST_TRIAL_POWER = 0.5
# The iterates are tried as a certificate once they put every answer this many times farther away
# than the program's size.
_FIRST_CERTIFICATE = 1e3
# A trial evaluates at most this many points. A guess that needs more is mended faster by the path.
TRIAL_POINTS = 6


class Verdict(enum.IntEnum):
    """What a lane has to show: a point that meets one of the goals, or else nothing."""

    NOTHING = 0
    OPTIMUM = Goal.OPTIMUM.value
    FARKAS = Goal.FARKAS.value
    RAY = Goal.RAY.value
    STALLED = 4


class Trial(NamedTuple):
    """Newton's method on the boundary.

    Attributes:
        x: Its iterate.
        differences: For each block, the slacks less `balance` times the multipliers.
        balance: The size of x over that of the multipliers.
        goal: A `Goal`.
        left: The evaluations that remain. With none, the path goes on.
        error: At the last of them. It is infinite at the start of a trial from the path.
    """

    x: Array
    differences: tuple[Array, ...]
    balance: Array
    goal: Array
    left: Array
    error: Array


class Shown(NamedTuple):
    """The point that goes with the verdict, or else the best so far."""

    x: Array
    duals: Array
    error: Array


class State(NamedTuple):
    """All that the method carries.

    Attributes:
        point: The iterate on the path.
        kappa: See `step.py`.
        degree: Likewise.
        length: That of the last step along the path.
        trial: See `Trial`.
        trials: How many there have been for an optimum, not counting a warm start.
        due: The error at which the next trial for an optimum starts.
        certificate_due: The same for a certificate.
        least_error: That of either kind when it last halved.
        waited: The steps along the path since then.
        shown: See `Shown`.
        has_shown: Whether that is the point from which the lane is to go on.
        verdict: A lane runs until it has one.
        steps_left: A lane also stops without any.
    """

    point: Point
    kappa: Array
    degree: Array
    length: Array
    trial: Trial
    trials: Array
    due: Array
    certificate_due: Array
    least_error: Array
    waited: Array
    shown: Shown
    has_shown: Array
    verdict: Array
    steps_left: Array

    @property
    def is_running(self) -> Array:
        return (self.verdict == Verdict.NOTHING.value) & (self.steps_left > 0)

    @property
    def is_trying(self) -> Array:
        return self.trial.left > 0

    @property
    def seeks_certificate(self) -> Array:
        return self.is_trying & (self.trial.goal != Goal.OPTIMUM.value)


def start(
    program: Program, x: Array, depth: Array, earlier: tuple[Array, Array, Array] | None
) -> State:
    """Starts at x, with slacks of at least `depth`, and with that as every product.

    `earlier` is a warm start: whether it is of use, its x, and its rows' duals.
    """
    one, count = jnp.ones_like(x[0]), jnp.zeros(x.shape[1:], jnp.int32)
    blocks = list(zip(program.cones, program.offsets, strict=True))

    def slacks(x: Array) -> list[Array]:
        each = zip(blocks, program.by_block(program.values(x)), strict=True)
        return [cone.slacks(own, offset) for (cone, offset), own in each]

    def inside(cone: Cone, slacks: Array) -> Pair:
        # A constraint that holds at x may be what keeps x in the objective's domain.
        pair = (cone.start if program.nonlinear is None else cone.start_within)(
            slacks / like(depth, slacks)
        )
        return Pair(like(depth, slacks) * pair.slacks, pair.multipliers)

    pairs = tuple(map(inside, program.cones, slacks(x)))
    differences = tuple(jnp.zeros_like(pair.slacks) for pair in pairs)
    trial = Trial(
        x=x,
        differences=differences,
        balance=one,
        goal=count + Goal.OPTIMUM.value,
        left=count,
        error=jnp.inf * one,
    )
    if earlier is not None:
        useful, earlier_x, duals = earlier
        each = zip(program.cones, slacks(earlier_x), program.by_block(duals), strict=True)
        differences = tuple(own - cone.multipliers(dual) for cone, own, dual in each)
        trial = trial._replace(
            error=jnp.finfo(x.dtype).max * one,
            x=earlier_x,
            differences=differences,
            left=jnp.where(useful, TRIAL_POINTS, count),
        )
    return State(
        point=Point(x, pairs),
        kappa=depth,
        degree=1 + total(jnp.multiply(*pair) for pair in pairs) / depth,
        length=one,
        trial=trial,
        trials=count,
        due=max(_FIRST_TRIAL, epsilon(x) ** _FIRST_TRIAL_POWER) * one,
        certificate_due=one / _FIRST_CERTIFICATE,
        least_error=jnp.inf * one,
        waited=count,
        shown=Shown(
            x=x, duals=jnp.zeros((program.constraints, *one.shape), x.dtype), error=jnp.inf * one
        ),
        has_shown=count > 0,
        verdict=count,
        steps_left=count,
    )
