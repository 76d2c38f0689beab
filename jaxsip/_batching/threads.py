"""Feeds a batch to one device from host threads, for calls outside any transformation."""

import dataclasses
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._batching.chunks import Chunked, evenly, padded, sample_of
from jaxsip._batching.compiling import compiled
from jaxsip._batching.devices import device_for, holder_of
from jaxsip._tracing.caches import cached
from jaxsip._tracing.program import Program, operations

# Each thread takes up to this many blocks of chunks, so that none waits long for the last.
_MAX_BLOCKS_PER_THREAD = 4
# Handing over a block can take as long as a chunk does, so a thread gets a further block only for
# every so many chunks.
_CHUNKS_PER_BLOCK = 8
# A chunk that reads more shared data than this is slow, and counts as several.
_BYTES_PER_CHUNK = 128 << 10
# A batch that shows its progress is cut into this many blocks, so that the bar moves smoothly.
_BLOCKS_WITH_PROGRESS = 40
# A block's inputs and outputs are copies, so their size bounds the extra memory.
_MAX_BLOCK_BYTES = 32 << 20
# Buffers start at a multiple of this many bytes, which lets XLA use them without a copy.
_ALIGNMENT = 64
# A compiled call aims to return after this long, so that Ctrl-C takes effect.
_SECONDS_PER_CALL = 0.5
# Instances that need a rare branch run again in groups of this many. They are seldom more.
_RARE_GROUP = 16


def in_threads(
    chunked: Chunked, threads: int, on_cpu: bool, shared: list[Any], own: list[Any], progress: bool
) -> list[Array]:
    """Runs the batch without the rare branches, then again the instances that needed one."""
    count, size = len(own[0]), chunked.size
    chunks = -(-count // size)
    effort = chunks * max(chunked.shared_bytes // _BYTES_PER_CHUNK, 1)
    turns = min(max(effort // (threads * _CHUNKS_PER_BLOCK), 1), _MAX_BLOCKS_PER_THREAD)
    blocks = _BLOCKS_WITH_PROGRESS if progress else turns * threads if on_cpu else 1
    most = max(_MAX_BLOCK_BYTES // (size * chunked.bytes_per_instance), 1)
    block = size * evenly(chunks, min(-(-chunks // blocks), most))
    # On a CPU these are views, and slicing them needs no dispatch.
    on_host = on_cpu and not any(
        jnp.issubdtype(a.dtype, jax.dtypes.extended) for a in own + chunked.outputs
    )
    sources = [_as_numpy(array) for array in own] if on_host else own
    store = _HostStore(chunked, count) if on_host else _DeviceStore(count)
    device = device_for(own + shared)
    sample, crowded = sample_of(sources), on_cpu and chunks >= threads
    unfinished, lock = np.ones(count, bool), threading.Lock()
    wide = jax.dtypes.canonicalize_dtype(float) == np.float64

    def attempt(variant: Chunked, groups: list[Any], length: int) -> None:
        """Runs groups of instances, each a slice or an array of indices."""

        def inputs(group: Any) -> list[Any]:
            if isinstance(group, slice):
                return padded([array[group] for array in sources], length)
            # Padded first, so that a device compiles one gather for groups of every size.
            (places,) = padded([group], length)
            return [array[places] for array in sources]

        # Compiled here, under the caller's settings, which other threads would not see.
        with jax.default_device(device):
            halves = compiled(variant, shared, sample, inputs(groups[0]), crowded)
            prepared = halves.prepared(shared, sample)

        def work(group: Any) -> None:
            with jax.enable_x64(wide), jax.transfer_guard("allow"), jax.default_device(device):
                given, real = inputs(group), len(unfinished[group])
                for first, last in pace.spans(-(-real // variant.size)):
                    if stopped.is_set():
                        return
                    results = halves.run(prepared, given, np.int32(first), np.int32(last))
                    rows = slice(first * variant.size, min(last * variant.size, real))
                    needed = np.asarray(results.pop())[rows] if variant.skips_rare else False
                    jax.block_until_ready(results)
                    with lock:
                        store.put(_part(group, rows), rows, results)
                        unfinished[_part(group, rows)] = needed
                        if progress:
                            _show(count - int(unfinished.sum()), count)

        pace, stopped = _Pace(on_host), threading.Event()
        _share_out(work, groups, threads, stopped)

    first = dataclasses.replace(chunked, skips_rare=not _calls_back(chunked.program))
    attempt(first, [slice(start, start + block) for start in range(0, count, block)], block)
    if unfinished.any():
        length = min(size, _RARE_GROUP) if on_cpu else size
        again = dataclasses.replace(chunked, size=length)
        attempt(again, _groups(unfinished, length, threads), length)
    with jax.default_device(device):
        return store.arrays(holder_of(own + shared))


class _Pace:
    """Cuts blocks into calls that are short enough to interrupt, as a compiled call cannot be.

    The store of a device takes only whole blocks, and those are quick there.
    """

    def __init__(self, cuts: bool) -> None:
        self.cuts = cuts
        self.chunks = 1

    def spans(self, count: int) -> Iterator[tuple[int, int]]:
        """Yields ranges of chunks. The time until the next is asked for sets its length."""
        first = 0
        while first < count:
            last = min(first + self.chunks, count) if self.cuts else count
            started = time.perf_counter()
            yield first, last
            each = (time.perf_counter() - started) / (last - first)
            first, self.chunks = last, max(int(_SECONDS_PER_CALL / each), 1)


def _part(group: Any, rows: slice) -> Any:
    """Returns the places in the batch of some rows of a group."""
    if isinstance(group, slice):
        return slice(group.start + rows.start, group.start + rows.stop)
    return group[rows]


def _groups(unfinished: np.ndarray, length: int, threads: int) -> list[np.ndarray]:
    """Shares the unfinished instances evenly. Finished ones, being cheap, fill up the groups."""
    needy, spare = np.flatnonzero(unfinished), np.flatnonzero(~unfinished)[:1]
    parts = np.array_split(needy, min(threads * -(-len(needy) // (length * threads)), len(needy)))
    return [np.append(part, spare)[:length] for part in parts]


@cached(128)
def _calls_back(program: Program) -> bool:
    """Says whether Python code would see the unfinished results of a run without rare branches."""
    return any("callback" in eqn.primitive.name for eqn in operations(program.jaxpr))


def _share_out(
    work: Callable[[Any], None], items: list[Any], threads: int, stopped: threading.Event
) -> None:
    """Works through the items on this thread and on others. An error or Ctrl-C sets `stopped`."""
    pending = iter(items)

    def drain(helpers: Sequence[Future[None]] = ()) -> None:
        try:
            for item in pending:
                if not stopped.is_set():
                    work(item)
            for helper in helpers:
                helper.result()
        except BaseException:
            stopped.set()
            raise

    with ThreadPoolExecutor(threads) as pool:
        drain([pool.submit(drain) for _ in range(min(threads, len(items)) - 1)])


def _as_numpy(array: Any) -> np.ndarray:
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))


class _HostStore:
    """Collects results in place, in arrays that JAX can adopt without a copy."""

    def __init__(self, chunked: Chunked, count: int) -> None:
        self.outputs = []
        for leaf in chunked.outputs:
            size = count * leaf.size * leaf.dtype.itemsize
            raw = np.empty(size + _ALIGNMENT, np.uint8)
            start = -raw.ctypes.data % _ALIGNMENT
            self.outputs.append(
                raw[start : start + size].view(leaf.dtype).reshape(count, *leaf.shape)
            )

    def put(self, group: Any, rows: slice, results: list[Array]) -> None:
        for output, result in zip(self.outputs, results, strict=True):
            output[group] = np.asarray(result)[rows]

    def arrays(self, device: Any) -> list[Array]:
        return jax.device_put(self.outputs, device, may_alias=True)


class _DeviceStore:
    """Collects results on their device, with programs that do not depend on which ran twice."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.blocks: dict[int, list[Array]] = {}
        self.repeated: list[tuple[np.ndarray, list[Array]]] = []

    def put(self, group: Any, rows: slice, results: list[Array]) -> None:
        if isinstance(group, slice):
            self.blocks[group.start] = results
        else:
            # The padding gets a place past the end, which drops it.
            places = np.pad(group, (0, len(results[0]) - rows.stop), constant_values=self.count)
            self.repeated.append((places, results))

    def arrays(self, device: Any) -> list[Array]:
        outputs = _joined([self.blocks[start] for start in sorted(self.blocks)], self.count)
        for places, results in self.repeated:
            outputs = _replaced(outputs, places, results)
        return jax.device_put(outputs, device)


@functools.partial(jax.jit, static_argnums=1)
def _joined(blocks: list[list[Array]], count: int) -> list[Array]:
    return [jnp.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)]


@jax.jit
def _replaced(outputs: list[Array], places: Any, results: list[Array]) -> list[Array]:
    pairs = zip(outputs, results, strict=True)
    return [output.at[places].set(result, mode="drop") for output, result in pairs]


def _show(done: int, count: int) -> None:
    filled = 30 * done // count
    bar = f"\r[{'#' * filled}{'.' * (30 - filled)}] {done:,}/{count:,}"
    print(bar, end="\n" if done == count else "", file=sys.stderr, flush=True)
