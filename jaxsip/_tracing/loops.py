"""Inner loops for batches. A body must leave alone the results of an instance that has finished."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsip._tracing.instances import any_instance, on_cpu

T = TypeVar("T")

# Once no more than one instance in so many is running, those go on as a batch of their own.
_SHRINK = 3
_LEVELS = 2
_SMALLEST_BATCH = 4
# An accelerator stops for the host at each test of a loop, so this many turns lie between two.
_BLOCK = 8


def in_blocks(running: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """Repeats `body` until no instance is `running`, and off a CPU perhaps a few times more."""

    def block(state: T) -> T:
        return lax.fori_loop(0, _BLOCK, lambda _, state: body(state), state)

    return lax.while_loop(lambda s: any_instance(running(s)), body if on_cpu() else block, state)


def while_running(running: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """As `in_blocks`, but under `jax.vmap` the slowest instances go on as a smaller batch."""
    traced, tree = jax.make_jaxpr(body)(state), jax.tree.structure(state)

    def advance(captured: list[Any], state: T) -> T:
        return jax.tree.unflatten(
            tree, jax.core.eval_jaxpr(traced.jaxpr, captured, *jax.tree.leaves(state))
        )

    @custom_vmap
    def loop(captured: list[Any], state: T) -> T:
        return in_blocks(running, lambda s: advance(captured, s), state)

    @loop.def_vmap
    def together(size: int, batched: list[Any], captured: list[Any], state: T) -> tuple[T, Any]:
        axes = [0 if flag else None for flag in batched[0]]

        def run(captured: list[Any], state: T, size: int, levels: int) -> T:
            regroups = levels and isinstance(size, int) and size >= _SHRINK * _SMALLEST_BATCH
            few = size // _SHRINK if regroups else 0
            state = in_blocks(
                lambda s: jnp.sum(running(s)) > few,
                lambda s: jax.vmap(advance, (axes, 0))(captured, s),
                state,
            )
            if not few:
                return state
            slow = jnp.argsort(~running(state))[:few]
            theirs = [
                a if axis is None else a[slow] for a, axis in zip(captured, axes, strict=True)
            ]
            ended = run(theirs, jax.tree.map(lambda leaf: leaf[slow], state), few, levels - 1)
            return jax.tree.map(lambda leaf, new: leaf.at[slow].set(new), state, ended)

        def with_axis(leaf: Array, flag: bool) -> Array:
            return leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        state = run(captured, jax.tree.map(with_axis, state, batched[1]), size, _LEVELS)
        return state, jax.tree.map(lambda _: True, state)

    return loop(list(traced.consts), state)
