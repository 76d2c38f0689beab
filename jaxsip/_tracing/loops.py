"""Control flow for batches that spares an accelerator some waits.

An accelerator stops for the host at each `cond` and at each test of a `while_loop`, but not in a
loop of known length. So a little needless work is cheaper there than a test. One trace serves every
device: the difference is a constant, from which XLA makes the plain loop or branch on a CPU.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array, lax

from jaxsip._tracing.instances import any_instance, select
from jaxsip._tracing.platforms import by_platform, on_cpu

T = TypeVar("T")

# The usual number of turns between two tests on an accelerator. A light turn takes about as long
# as a test, so the tests then add an eighth to the time.
_BLOCK = 8


def in_blocks(
    running: Callable[[T], Array],
    body: Callable[[T], T],
    state: T,
    turns: int = _BLOCK,
    untested: int = 0,
) -> T:
    """Repeats `body` until no instance is `running`. An accelerator tests that every few `turns`.

    `body` must leave alone the results of an instance that has finished. An accelerator takes the
    `untested` turns before its first test, which spares a short loop one of its two waits. They are
    a second copy of the body, so a trace for a CPU leaves them out.
    """

    def block(on_a_cpu: int, elsewhere: int, state: T) -> T:
        count = by_platform(np.int32(on_a_cpu), np.int32(elsewhere))
        return lax.fori_loop(np.int32(0), count, lambda _, state: body(state), state)

    if untested and not on_cpu():
        state = block(0, untested, state)
    return lax.while_loop(
        lambda state: any_instance(running(state)), lambda state: block(1, turns, state), state
    )


def if_light(needed: Array, update: Callable[[], T], usual: T) -> T:
    """Returns `update()` if `needed`, else `usual`. An accelerator computes it in any case."""
    taken = needed | by_platform(False, True)
    return lax.cond(taken, lambda: select(needed, update(), usual), lambda: usual)
