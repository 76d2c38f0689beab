"""Runs a traced function over a batch, one chunk at a time, on one device."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._tracing.caches import cached
from jaxsip._tracing.hoist import Hoisted
from jaxsip._tracing.lanes import cpu_widths
from jaxsip._tracing.lapack import with_guards
from jaxsip._tracing.mapping import map_rows
from jaxsip._tracing.memory import bytes_of, largest_state, workspace
from jaxsip._tracing.program import Program

# On a CPU a chunk aims at this many bytes of inputs and outputs, so that its work stays in the
# cache.
_CPU_CHUNK_BYTES = 128 << 10
# Its length stays within this range: long enough to share the cost of launching each kernel, and
# short enough not to wait long for a straggler.
_CPU_CHUNK_RANGE = (16, 128)
# The state of an instance's largest loop counts toward those bytes too, divided by this factor,
# since a step touches only part of it.
_STATE_FACTOR = 12
# An accelerator wants as many instances at once as its memory takes. This is a chunk's workspace if
# no operations are fused. XLA's compiler for GPUs needs from two fifths of that to all of it.
_ACCELERATOR_WORKSPACE = 3 << 30
# An H100 runs about this many threads at once, so a longer chunk gains nothing.
_ACCELERATOR_CHUNK = 1 << 18
# The workspace is read from a chunk so long that shared values hardly count.
_TRIAL_CHUNK = 1024
# No chunk has more bytes of inputs and outputs than this, whatever the lower end of the range.
_LARGEST_CHUNK_BYTES = 64 << 20
# This many instances are asked what is typical of the batch. The number is odd, so that a vote
# cannot tie.
_SAMPLE = 5


@dataclasses.dataclass(frozen=True)
class Chunked:
    """A program of one instance. What it captured is shared by all of them.

    Attributes:
        program: The function of one instance.
        size: Instances in a chunk.
        skips_rare: Whether to leave out rare branches. The last output of `run` then says, for each
            instance, whether it needed one, in which case the other outputs are not valid.
    """

    program: Program
    size: int = 1
    skips_rare: bool = False

    @property
    def outputs(self) -> list[Any]:
        return jax.tree.leaves(self.program.outputs)

    @property
    def bytes_per_instance(self) -> int:
        return max(bytes_of([*self.program.inputs, *self.outputs]), 1)

    @property
    def shared_bytes(self) -> int:
        return bytes_of(self.program.shared)

    def default_size(self, platform: str) -> int:
        each = self.bytes_per_instance
        if platform != "cpu":
            fitting = _ACCELERATOR_WORKSPACE // (each + _workspace(self.program))
            return int(np.clip(fitting, 1, _ACCELERATOR_CHUNK))
        # Outputs beyond the size of the inputs, such as a certificate, are only written once.
        inputs = bytes_of(self.program.inputs)
        busy = max(min(each, 2 * inputs), _largest_state(self.program) // _STATE_FACTOR, 1)
        # Every product reads a shared matrix once for the chunk, so a large one wants a long chunk.
        shared = max(self.shared_bytes, _largest_prepared(self.program))
        size = int(np.clip(max(_CPU_CHUNK_BYTES, shared) // busy, *_CPU_CHUNK_RANGE))
        if width := _lane_width(self.program):
            # Lanes share each turn of a loop, and read no large shared matrix.
            size = width
        return max(min(1 << size.bit_length() - 1, _LARGEST_CHUNK_BYTES // each), 1)

    @property
    def needs_sample(self) -> bool:
        return _hoisted(self.program, self.skips_rare).needs_sample

    def typical(self, shared: Sequence[Any], sample: Sequence[Any]) -> list[Any]:
        return _hoisted(self.program, self.skips_rare).typical(shared, lax.stop_gradient(sample))

    def prepare(self, shared: Sequence[Any], typical: Sequence[Any]) -> list[Any]:
        return _hoisted(self.program, self.skips_rare).prepare(shared, typical)

    def run(self, prepared: Sequence[Any], own: Sequence[Any], loop: Any) -> list[Array]:
        """Maps over instances whose number is a multiple of the chunk size."""
        count = len(own[0])
        finish = functools.partial(_hoisted(self.program, self.skips_rare).finish, prepared)
        chunks = [array.reshape(count // self.size, self.size, *array.shape[1:]) for array in own]
        results = loop(jax.vmap(finish), chunks)
        return [result.reshape(count, *result.shape[2:]) for result in results]

    def run_some(
        self, prepared: Sequence[Any], own: Sequence[Any], first: Array, last: Array
    ) -> list[Array]:
        """Runs the chunks from `first` up to `last`, and leaves zeros for the others."""
        loop = functools.partial(_between, first, last) if len(own[0]) > self.size else _once
        return self.run(prepared, own, loop)


@cached(128)
def _hoisted(program: Program, skips_rare: bool) -> Hoisted:
    return Hoisted(with_guards(program.jaxpr), program.captured, skips_rare, sampled=True)


@cached(128)
def _largest_state(program: Program) -> int:
    return max(map(largest_state, _hoisted(program, True).own), default=0)


@cached(128)
def _lane_width(program: Program) -> int:
    """Returns the widest group of a loop in lanes, or zero if there is no such loop."""
    return max((own for eqn in _hoisted(program, True).own for own in cpu_widths(eqn)), default=0)


@cached(128)
def _workspace(program: Program) -> int:
    """Returns one instance's share of the workspace of a chunk, without the fallback."""
    halves = _hoisted(program, True)
    own = [jax.ShapeDtypeStruct((_TRIAL_CHUNK, *kind.shape), kind.dtype) for kind in program.inputs]
    chunk = jax.make_jaxpr(jax.vmap(halves.finish, (None, 0)))(halves.handed_over, own)
    return workspace(chunk.jaxpr) // _TRIAL_CHUNK


@cached(128)
def _largest_prepared(program: Program) -> int:
    return max((bytes_of([kind]) for kind in _hoisted(program, True).prepared), default=0)


def evenly(count: int, most: int) -> int:
    """Returns the smallest size that cuts `count` into as few pieces as `most` does."""
    return -(-count // -(-count // most))


def sample_of(own: Sequence[Any]) -> list[Any]:
    """Returns a few instances from all over the batch, always as many."""
    places = np.linspace(0, len(own[0]) - 1, _SAMPLE).astype(np.int32)
    return [array[places] for array in own]


def padded(own: Sequence[Any], count: int) -> list[Any]:
    """Repeats the last instance up to `count`. Zeros could be a slow or invalid problem."""

    def pad(array: Any) -> Any:
        library: Any = np if isinstance(array, np.ndarray) else jnp
        return library.pad(array, [(0, count - len(array))] + [(0, 0)] * (array.ndim - 1), "edge")

    return [array if len(array) == count else pad(array) for array in own]


@functools.partial(jax.jit, static_argnums=0)
def in_one_loop(chunked: Chunked, shared: list[Any], own: list[Any]) -> list[Array]:
    count = len(own[0])
    own = padded(own, chunked.size * -(-count // chunked.size))
    # One chunk needs no loop, and a loop takes longer to differentiate.
    loop = map_rows if len(own[0]) > chunked.size else _once
    prepared = chunked.prepare(shared, chunked.typical(shared, sample_of(own)))
    return [result[:count] for result in chunked.run(prepared, own, loop)]


def _between(first: Array, last: Array, fn: Any, chunks: list[Any]) -> list[Array]:
    fn = jax.jit(fn, inline=True)

    def chunk(index: Any) -> list[Any]:
        return [lax.dynamic_index_in_dim(array, index, keepdims=False) for array in chunks]

    def turn(index: Array, results: list[Array]) -> list[Array]:
        pairs = zip(results, fn(chunk(index)), strict=True)
        return [lax.dynamic_update_index_in_dim(old, new, index, 0) for old, new in pairs]

    kinds = fn.eval_shape(chunk(first))
    blank = [jnp.zeros((len(chunks[0]), *kind.shape), kind.dtype) for kind in kinds]
    return lax.fori_loop(first, last, turn, blank)


def _once(fn: Any, chunks: list[Any]) -> list[Array]:
    return [result[None] for result in fn([chunk[0] for chunk in chunks])]
