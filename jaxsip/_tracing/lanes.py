"""Batches a loop whose arrays have a last axis of instances, called *lanes*.

`jax.vmap` puts the batch first, so an operation on one entry of every instance is a strided gather.
With the batch last it is a few vector instructions, and a loop over a sparse pattern is shared.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import batching

from jaxsip._tracing.memory import IN_LANES, bytes_of
from jaxsip._tracing.platforms import lower_by_tracing, on_cpu
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.program import operations
from jaxsip._tracing.rare import group_size

T = TypeVar("T")

# On a CPU, a group of lanes aims at a state of this many bytes, so that a step stays in the cache.
_GROUP_BYTES = 256 << 10
# Its width stays within this range. With fewer lanes, LLVM unrolls the loops over them into scalar
# code, and more gain nothing.
_WIDTHS = 32, 128
# Beyond this many bytes a lane, missing the cache costs more than that scalar code does.
_LARGE_LANE = 100 << 10
# Such lanes run this many together, which still shares the reading of their indices.
_LARGE_WIDTH = 4

_lanes_p = Primitive(IN_LANES)
_lanes_p.multiple_results = True


def one_lane(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], tree)


def only_lane(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)


def like(per_lane: Array, array: Array) -> Array:
    """Gives one number for each lane the rank of an array."""
    return lax.broadcast_to_rank(per_lane, array.ndim)


def while_in_lanes(
    is_running: Callable[[T], Array], step: Callable[[Any, T], T], data: Any, state: T
) -> T:
    """Repeats state = step(data, state) until no lane is running. `jax.vmap` adds more lanes.

    The step must leave a lane that is not running as it is, and capture no tracer. An array of the
    data that all instances share keeps a single lane. The loop is not differentiated.

    It is traced only when it is lowered, by when its lanes and its device are known.
    """
    leaves, tree = jax.tree.flatten((data, state))
    results = _lanes_p.bind(*leaves, loop=_Loop(is_running, step, tree))
    return jax.tree.unflatten(jax.tree.structure(state), results)


def cpu_widths(eqn: JaxprEqn) -> list[int]:
    """Returns how many lanes a CPU runs together, for each such loop within an operation."""
    nested = (own for body in jaxprs_in_params(eqn.params) for own in operations(body))
    loops = (own for own in (eqn, *nested) if own.primitive is _lanes_p)
    return [_cpu_width([var.aval for var in own.outvars]) for own in loops]


def _cpu_width(state: Sequence[Any]) -> int:
    each = bytes_of(state) // state[0].shape[-1]
    if each > _LARGE_LANE:
        return _LARGE_WIDTH
    return 1 << int(math.log2(np.clip(_GROUP_BYTES // each, *_WIDTHS)))


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The parameter of the primitive. Its operands are the leaves of the data and of the state."""

    is_running: Callable[[Any], Array]
    step: Callable[[Any, Any], Any]
    tree: Any

    @property
    def data_leaves(self) -> int:
        return self.tree.children()[0].num_leaves

    def traced(self, kinds: Sequence[Any]) -> ClosedJaxpr:
        """Returns the loop as it would run on operands of these types."""
        return _run.trace(*kinds, loop=self).jaxpr

    def together(self, data: Any, state: Any) -> Any:
        step = functools.partial(self.step, data)
        return lax.while_loop(lambda state: jnp.any(self.is_running(state)), step, state)

    def in_groups(self, most: int, data: Any, state: Any) -> Any:
        """Runs a group of lanes at a time, which bounds the workspace."""
        lanes = jax.tree.leaves(state)[0].shape[-1]
        count = -(-lanes // most)
        size = -(-lanes // count)

        def run_group(index: Array, after: Any) -> Any:
            # The last group is moved back to fit, and so repeats a few lanes.
            start = jnp.minimum(index * size, lanes - size)

            def own(leaf: Array) -> Array:
                is_shared = leaf.shape[-1] == 1
                return leaf if is_shared else lax.dynamic_slice_in_dim(leaf, start, size, -1)

            def stored(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part, start, -1)

            return jax.tree.map(stored, after, self.together(*jax.tree.map(own, (data, state))))

        return lax.fori_loop(0, count, run_group, state)


@functools.partial(jax.jit, static_argnames="loop")
def _run(*operands: Any, loop: _Loop) -> list[Any]:
    data, state = loop.tree.unflatten(operands)
    lanes = operands[-1].shape[-1]
    with exact_products():
        if jax.export.is_symbolic_dim(lanes) or lanes == 1:
            state = loop.together(data, state)
        elif lanes > 1:
            most = _most_lanes(loop, operands)
            state = (
                loop.together(data, state) if lanes <= most else loop.in_groups(most, data, state)
            )
    return jax.tree.leaves(state)


def _most_lanes(loop: _Loop, operands: Sequence[Any]) -> int:
    if not on_cpu():
        first = [jax.ShapeDtypeStruct((*own.shape[:-1], 1), own.dtype) for own in operands]
        return group_size(loop.traced(first).jaxpr)
    # A few lanes more than the best width are still faster than two narrow groups.
    width, lanes = _cpu_width(operands[loop.data_leaves :]), operands[-1].shape[-1]
    return lanes if lanes <= 2 * width else width


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, loop: _Loop) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    lanes = operands[-1].shape[-2 if axes[-1] == operands[-1].ndim - 1 else -1]

    def merged(index: int, leaf: Array, axis: int | None) -> Array:
        if axis is None and index < loop.data_leaves and leaf.shape[-1] == 1:
            return leaf
        leaf = leaf[..., None, :] if axis is None else jnp.moveaxis(leaf, axis, -2)
        shape = leaf.shape[:-2]
        return jnp.broadcast_to(leaf, (*shape, size, lanes)).reshape(*shape, size * lanes)

    results = _lanes_p.bind(*(merged(k, *pair) for k, pair in enumerate(pairs)), loop=loop)
    apart = [leaf.reshape(*leaf.shape[:-1], size, lanes) for leaf in results]
    return [jnp.moveaxis(leaf, -2, 0) for leaf in apart], [0] * len(apart)


_lanes_p.def_impl(_run)
_lanes_p.def_abstract_eval(lambda *kinds, loop: kinds[loop.data_leaves :])
batching.primitive_batchers[_lanes_p] = _batch
lower_by_tracing(_lanes_p, _run)


def each_lane(fn: Callable[..., T], *args: Any) -> T:
    """Maps a function of one instance over the lanes. A single lane is shared by all."""
    shared = jax.tree.map(lambda leaf: leaf.shape[-1] == 1, args)
    if all(jax.tree.leaves(shared)):
        return one_lane(fn(*only_lane(args)))
    args = jax.tree.map(lambda leaf, flag: leaf[..., 0] if flag else leaf, args, shared)
    axes = jax.tree.map(lambda flag: None if flag else -1, shared)
    return jax.vmap(fn, axes, -1)(*args)
