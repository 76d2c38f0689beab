"""Control flow that knows about the other instances of a `jax.vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsip._tracing.lapack import guarded
from jaxsip._tracing.products import exact_products

T = TypeVar("T")
TYPICAL = "jaxsip_typical"
_NOTHING = np.zeros(0, np.int32)


@custom_vmap
def any_instance(flag: Array) -> Array:
    """Says whether `flag` holds for any instance, as a value without a batch axis.

    A loop on such a value does not copy its whole state through a mask at every step, and a
    `lax.cond` on it runs one branch. The caller masks what finished instances must keep.
    """
    return flag


@any_instance.def_vmap
def _any_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_instance(jnp.any(flag)), False


@custom_vmap
def true_unless_batched(flag: Array) -> Array:
    """Returns a flag of which `any_instance` is known to hold.

    Without a batch that is a constant, so the masks that read it are not even compiled.
    """
    return jnp.ones_like(flag)


@true_unless_batched.def_vmap
def _own_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


@custom_vmap
def _majority(flags: Array) -> Array:
    return flags


@_majority.def_vmap
def _majority_over_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _majority(2 * jnp.sum(flags, axis=0, dtype=jnp.int32) > size), False


@jax.jit
def jaxsip_typical(flags: Array) -> Array:
    """Returns the flags that most instances have, without a batch axis.

    What is computed from them is then shared. `Hoisted` finds this call by its name, and asks only
    a few instances.
    """
    return _majority(flags)


def transformed(tree: Any) -> bool:
    """Says whether work on these arrays would be traced rather than run."""
    return has_tracer(tree) or is_staging()


def is_staging() -> bool:
    """Says whether even concrete inputs give traced results, as they do under `jit`."""
    return isinstance(jnp.asarray(_NOTHING), jax.core.Tracer)


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(flag: Array | bool, chosen: T, other: T) -> T:
    """Applies `jnp.where` to every leaf. A flag that is a Python constant leaves no trace."""
    if isinstance(flag, bool):
        return chosen if flag else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, other)


def only_if(needed: Array | bool, update: Callable[[T], T], value: T) -> T:
    """Returns `update(value)` where needed, at no cost when no instance needs it."""
    if isinstance(needed, bool):
        return update(value) if needed else value
    return lax.cond(
        any_instance(needed),
        lambda: select(true_unless_batched(needed), update(value), value),
        lambda: value,
    )


def one_at_a_time(fn: Callable[..., T]) -> Callable[..., T]:
    """Marks a function of ours that calls LAPACK, which `lapack.py` must then guard."""
    jitted = jax.jit(guarded(fn))

    def exact(*args: Any) -> T:
        with exact_products():
            return jitted(*args)

    return exact
