"""Branches that are seldom taken and slow to compile."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

from jaxsip._tracing.instances import any_instance

T = TypeVar("T")
RARE_FLAG = "_jaxsip_rare_flag"


@jax.jit
def _jaxsip_rare_flag(flag: Array) -> Array:
    """Marks the condition of a rare branch, by its name, for `Hoisted` to find."""
    return any_instance(flag)


def rarely(needed: Array, branch: Callable[[], T], usual: T) -> T:
    """Returns `branch()` if any instance needs it, else `usual`.

    Outside `jit`, `batch` compiles the branch only once an instance turns out to need it.
    """
    return lax.cond(_jaxsip_rare_flag(needed), branch, lambda: usual)
