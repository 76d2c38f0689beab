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
from jaxsip._tracing.platforms import by_platform

T = TypeVar("T")

# The usual number of turns between two tests on an accelerator. A light turn takes about as long
# as a test, so the tests then add an eighth to the time.
_BLOCK = 8


def in_blocks(
    running: Callable[[T], Array], body: Callable[[T], T], state: T, turns: int = _BLOCK
) -> T:
    """Repeats `body` until no instance is `running`. An accelerator tests that every few `turns`.

    `body` must leave alone the results of an instance that has finished.
    """

    def block(state: T) -> T:
        count = by_platform(np.int32(1), np.int32(turns))
        return lax.fori_loop(np.int32(0), count, lambda _, state: body(state), state)

    return lax.while_loop(lambda state: any_instance(running(state)), block, state)


def if_light(needed: Array, update: Callable[[], T], usual: T) -> T:
    """Returns `update()` if `needed`, else `usual`. An accelerator computes it in any case."""
    taken = needed | by_platform(False, True)
    return lax.cond(taken, lambda: select(needed, update(), usual), lambda: usual)
