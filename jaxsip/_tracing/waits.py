"""Control flow that spares an accelerator some waits. On a CPU it is the plain kind.

An accelerator stops for the host at each `cond` and at each test of a `while_loop`, but not in a
loop of known length. So a little needless work is cheaper there than a test.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxsip._tracing.instances import any_instance, on_cpu, select

T = TypeVar("T")


def either(flag: Array, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """`lax.cond`, for branches so light that an accelerator may as well take both."""
    return lax.cond(flag, chosen, other) if on_cpu() else select(flag, chosen(), other())


def head_start(turns: int, body: Callable[[T], T], state: T) -> T:
    """Takes a loop's first turns untested, off a CPU. `body` must leave finished results alone."""
    return state if on_cpu() else lax.fori_loop(0, turns, lambda _, state: body(state), state)


def in_pairs(running: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, for a few costly turns. An accelerator takes two between tests."""
    if on_cpu():
        return lax.while_loop(running, body, state)

    def pair(state: T) -> T:
        return head_start(2, lambda state: select(running(state), body(state), state), state)

    return lax.while_loop(lambda state: any_instance(running(state)), pair, state)
