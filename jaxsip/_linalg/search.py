"""A line search that reads slopes alone, since near a minimum values differ only by rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide
from jaxsip._tracing.instances import select
from jaxsip._tracing.loops import in_blocks
from jaxsip._tracing.platforms import on_cpu

T = TypeVar("T")

# An accelerator takes this many trials between two tests. A trial is costly, and few are needed.
_TRIALS_AT_ONCE = 2


class _Bracket(NamedTuple):
    low: Array
    high: Array
    low_slope: Array
    high_slope: Array
    length: Array
    best: Any
    done: Array
    trials: Array


def shortened(
    trial: Callable[[Array], tuple[Array, T]],
    first: Array,
    start: T,
    level: tuple[float, float],
    most: int,
    light: bool = False,
) -> T:
    """Finds where a convex function is nearly level along a step, unless it falls all the way.

    Args:
        trial: Takes a share of the step, and returns the slope there and what to keep of it.
        first: The slope at the start.
        start: What to keep if no trial is better.
        level: The slope may fall, and rise, by these shares of the first.
        most: The most trials.
        light: Whether a trial costs less than a test on an accelerator, which then takes them all.
    """

    def searching(bracket: _Bracket) -> Array:
        return ~bracket.done & (bracket.trials < most)

    def narrow(bracket: _Bracket) -> _Bracket:
        slope, kept = trial(bracket.length)
        # NaN, as outside a function's domain, counts as too far.
        short = slope <= 0
        done = (slope >= level[0] * first) & (slope <= -level[1] * first) | short & (
            bracket.trials == 0
        )
        here = bracket.length, slope
        low, low_slope = select(short, here, (bracket.low, bracket.low_slope))
        high, high_slope = select(short, (bracket.high, bracket.high_slope), here)
        # The secant alone creeps toward a kink, so every other trial is the midpoint.
        secant = divide(-low_slope, high_slope - low_slope)
        secant = jnp.clip(jnp.where(jnp.isfinite(secant), secant, 0), 1e-3, 0.9)
        length = low + jnp.where(bracket.trials % 2 == 0, secant, 0.5) * (high - low)
        best = select(searching(bracket) & (short | done), kept, bracket.best)
        return _Bracket(
            low=low,
            high=high,
            low_slope=low_slope,
            high_slope=high_slope,
            length=length,
            best=best,
            done=bracket.done | done,
            trials=bracket.trials + 1,
        )

    one = jnp.ones_like(first)
    bracket = _Bracket(
        low=0 * one,
        high=one,
        low_slope=first,
        high_slope=first,
        length=one,
        best=start,
        done=~(first < 0),
        trials=jnp.int32(0),
    )
    if light and not on_cpu():
        return lax.fori_loop(0, most, lambda _, bracket: narrow(bracket), bracket).best
    return in_blocks(searching, narrow, bracket, _TRIALS_AT_ONCE).best
