"""Inner loops for batches. A body must leave alone the results of an instance that has finished."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxsip._tracing.instances import any_instance, on_cpu

T = TypeVar("T")

# An accelerator stops for the host at each test of a loop, so this many turns lie between two.
_BLOCK = 8


def in_blocks(running: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """Repeats `body` until no instance is `running`, and off a CPU perhaps a few times more."""

    def block(state: T) -> T:
        return lax.fori_loop(0, _BLOCK, lambda _, state: body(state), state)

    return lax.while_loop(lambda s: any_instance(running(s)), body if on_cpu() else block, state)
