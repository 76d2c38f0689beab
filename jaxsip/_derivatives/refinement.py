"""Solves the system of a projection by iterative refinement, around a direct or iterative method.

Each round works on what the last has left of both equations. The size of its correction tells
whether the result can be trusted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.system import Estimate, Sides, System
from jaxsip._linalg.arithmetic import dots, quick_norm
from jaxsip._problem.tolerances import Precision
from jaxsip._tracing.instances import any_instance, select

# Refinement ends with a correction within the promised accuracy, or after this many rounds, by when
# it has gained what it can.
_MAX_ROUNDS = 4
# The last correction may then be this many times larger, since it overstates the error that is
# left.
_LAST_CORRECTION = 20
# In that test a result counts as at least this share of the right side, since a derivative of zero
# has no digits of its own.
_LEAST_SHARE = 0.01


class Round(NamedTuple):
    """What a round starts from.

    Attributes:
        estimate: The solution so far.
        error: The last correction over the accuracy, and NaN if the method failed.
        number: Of this round, from zero.
        exact: Whether an exact solution is still sought. Redundant constraints that move apart
            leave none, and only then are small angles taken for none.
    """

    estimate: Estimate
    error: Array
    number: Array
    exact: Array


# Returns a better estimate, and whether the method succeeded.
Improve = Callable[[Round, Sides], tuple[Estimate, Array | bool]]


def refined(
    improver: Callable[[System], Improve], system: System, sides: Sides, units: Any
) -> tuple[Estimate, Array]:
    """It judges a times `units`, which is what the user gets."""
    improve, accuracy = improver(system), Precision.of(system.x.dtype).accuracy
    size = quick_norm(system.join([units * sides.dual, sides.primal, sides.fixed]))
    moving = jnp.any(system.join([sides.primal, sides.fixed]) != 0)
    first = Round(
        estimate=Estimate(*map(jnp.zeros_like, sides)),
        error=jnp.where(size == 0, size, jnp.inf),
        number=jnp.int32(0),
        exact=jnp.array(True),
    )

    def refine(last: Round) -> Round:
        after, done = improve(last, sides)
        whole, change = units * after.x, units * (after.x - last.estimate.x)
        length, moved = map(jnp.sqrt, dots((whole, whole), (change, change)))
        error = moved / (accuracy * (length + _LEAST_SHARE * size))
        error = jnp.where(done, jnp.where(last.number == 0, jnp.inf, error), jnp.nan)
        new = Round(estimate=after, error=error, number=last.number + 1, exact=last.exact)
        again = last.exact & moving & ~_is_unfinished(new) & ~(error <= _LAST_CORRECTION)
        return select(_is_unfinished(last), select(again, first._replace(exact=~again), new), last)

    last = lax.while_loop(lambda last: any_instance(_is_unfinished(last)), refine, first)
    return last.estimate, (last.error <= _LAST_CORRECTION) & (system.context.reliable | (size == 0))


def _is_unfinished(last: Round) -> Array:
    return (last.error > 1) & (last.number < _MAX_ROUNDS)
