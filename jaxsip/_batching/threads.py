"""Feeds a batch to one device from host threads, for calls outside any transformation."""

import dataclasses
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._batching.chunks import Chunked, evenly, padded
from jaxsip._batching.compiling import compiled

# Each thread takes a few blocks of chunks, so that none waits long for the last. But handing over
# a block can take as long as a chunk does, so a short batch gets one block for each thread.
_MAX_BLOCKS_PER_THREAD = 4
_CHUNKS_PER_BLOCK = 8
_BLOCKS_WITH_PROGRESS = 40
# A block's inputs and outputs are copies, so their size bounds the extra memory.
_MAX_BLOCK_BYTES = 32 << 20
_ALIGNMENT = 64
_CACHE_SIZE = 128

# Programs whose rare branches are compiled already, so that hoping has nothing more to save.
_needed_rare: dict[Chunked, None] = {}


def in_threads(
    chunked: Chunked, threads: int, on_cpu: bool, shared: list[Any], own: list[Any], progress: bool
) -> list[Array]:
    """Runs blocks of chunks without the rare branches, then again with them where needed."""
    count, size = len(own[0]), chunked.size
    chunks = -(-count // size)
    turns = min(max(chunks // (threads * _CHUNKS_PER_BLOCK), 1), _MAX_BLOCKS_PER_THREAD)
    blocks = _BLOCKS_WITH_PROGRESS if progress else turns * threads if on_cpu else 1
    most = max(_MAX_BLOCK_BYTES // (size * chunked.bytes_per_instance), 1)
    block = size * evenly(chunks, min(-(-chunks // blocks), most))
    # On a CPU these are views, and slicing them needs no dispatch.
    on_host = on_cpu and not any(
        jnp.issubdtype(a.dtype, jax.dtypes.extended) for a in own + chunked.outputs
    )
    sources = [_as_numpy(array) for array in own] if on_host else own
    store = _HostStore(chunked, count) if on_host else _DeviceStore(count)
    done: list[int] = []
    lock = threading.Lock()

    def inputs(first: int) -> list[Any]:
        return padded([array[first : first + block] for array in sources], block)

    def attempt(variant: Chunked, firsts: list[int]) -> list[int]:
        """Returns the blocks that it could not finish."""
        # Compiled here, under the caller's settings, which other threads would not see.
        prepare, run = compiled(variant, shared, inputs(firsts[0]), on_cpu and chunks >= threads)
        prepared = prepare(shared)
        wide = jax.dtypes.canonicalize_dtype(float) == np.float64

        def work(first: int) -> None:
            with jax.enable_x64(wide):
                results = run(prepared, inputs(first))
            if variant.hopeful and np.any(np.asarray(results.pop())):
                return
            store.put(first, results)
            with lock:
                done.append(first)
                if progress:
                    _show(sum(min(block, count - first) for first in done), count)

        _share_out(work, firsts, threads)
        return sorted(set(firsts).difference(done))

    left = list(range(0, count, block))
    # A hopeful run that has to be repeated would repeat the function's effects too.
    if not chunked.program.jaxpr.effects and chunked not in _needed_rare:
        left = attempt(dataclasses.replace(chunked, hopeful=True), left)
    if left:
        _needed_rare[chunked] = None
        if len(_needed_rare) > _CACHE_SIZE:
            del _needed_rare[next(iter(_needed_rare))]
        attempt(chunked, left)
    return store.arrays()


def _share_out(work: Callable[[int], None], items: list[int], threads: int) -> None:
    """Works through the items on this thread and on others, until all are done or one fails."""
    pending = iter(items)

    def drain() -> None:
        try:
            for item in pending:
                work(item)
        finally:
            deque(pending, maxlen=0)

    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(drain) for _ in range(min(threads, len(items)) - 1)]
        drain()
    for helper in helpers:
        helper.result()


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

    def put(self, first: int, results: list[Array]) -> None:
        for output, result in zip(self.outputs, results, strict=True):
            output[first : first + len(result)] = np.asarray(result)[: len(output) - first]

    def arrays(self) -> list[Array]:
        return jax.device_put(self.outputs, may_alias=True)


class _DeviceStore:
    def __init__(self, count: int) -> None:
        self.count = count
        self.blocks: dict[int, list[Array]] = {}

    def put(self, first: int, results: list[Array]) -> None:
        self.blocks[first] = jax.block_until_ready(results)

    def arrays(self) -> list[Array]:
        ordered = (self.blocks[first] for first in sorted(self.blocks))
        return [jnp.concatenate(parts)[: self.count] for parts in zip(*ordered, strict=True)]


def _show(done: int, count: int) -> None:
    filled = 30 * done // count
    bar = f"\r[{'#' * filled}{'.' * (30 - filled)}] {done:,}/{count:,}"
    print(bar, end="\n" if done == count else "", file=sys.stderr, flush=True)
