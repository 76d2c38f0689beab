"""Maps a function over a large batch: in chunks, on all cores or devices."""

import functools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsip._chunks import Chunked, default_chunk_size
from jaxsip._solvers.base import require_count
from jaxsip._tracing.program import stage

# Each thread takes about this many blocks of chunks, so that none waits long for the last.
_BLOCKS_PER_THREAD = 4
_BLOCKS_WITH_PROGRESS = 40
# A block's inputs and outputs are copies, so their size bounds the extra memory.
_MAX_BLOCK_BYTES = 32 << 20


def batch(
    fn: Callable[..., Any],
    in_axes: int | Sequence[int | None] = 0,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Maps `fn` over a leading axis as `jax.vmap` does, tuned for large batches.

    Work on data that the instances share, such as a factorisation, is done once. The rest runs in
    chunks, which bounds memory and keeps one slow instance from holding up all the others.

    Args:
        fn: A pure JAX function.
        in_axes: 0 or None for every argument, or a sequence with one of them for each.
        chunk_size: Instances that run together. The default suits the device and their size.
        devices: Devices to share the batch among. The default is those that hold the inputs.
        progress: Whether to show a bar on standard error. It has no effect under a transformation.

    Examples:
        >>> solve = jaxsip.batch(lambda x: jaxsip.nearest_point(x, jaxsip.Ball(0.0, 1.0)))
        >>> solve(jnp.ones((1000, 3))).x.shape
        (1000, 3)
    """
    if not callable(fn):
        raise TypeError(f"batch: fn must be a function, not {fn!r}.")
    if chunk_size is not None:
        require_count(chunk_size, "batch: chunk_size", least=1)
    if devices is not None and not (devices and all(isinstance(d, jax.Device) for d in devices)):
        raise ValueError(f"batch: devices must be a list such as jax.devices(), not {devices!r}.")

    @functools.wraps(fn)
    def mapped(*args: Any) -> Any:
        axes = _axes(in_axes, len(args))
        own, tree = jax.tree.flatten([arg for arg, axis in zip(args, axes, strict=True) if axis == 0])
        count = _batch_size(own)

        def instance(*leaves: Any) -> Any:
            given = iter(tree.unflatten(leaves))
            return fn(*(arg if axis is None else next(given) for arg, axis in zip(args, axes, strict=True)))

        examples = [jax.ShapeDtypeStruct(a.shape[1:], jax.dtypes.canonicalize_dtype(a.dtype)) for a in own]
        staged = stage(instance, *examples, source=fn)
        program, shared = staged.program, staged.captured
        if not count:
            return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), program.outputs)

        mesh = _mesh(devices, own)
        platform = _platform(mesh, own)
        workers = mesh.size if mesh is not None else _cores() if platform == "cpu" else 1
        size = chunk_size or default_chunk_size(program, platform)
        chunked = Chunked(program, _evenly(-(-count // workers), size))
        if mesh is not None:
            results = _on_devices(chunked, mesh, shared, own)
        elif _transformed(shared + own):
            results = _in_lanes(chunked, workers, shared, own)
        else:
            results = _in_threads(chunked, workers, shared, own, progress)
        return program.output_tree.unflatten(results)

    return mapped


def _axes(in_axes: Any, count: int) -> Sequence[int | None]:
    axes = list(in_axes) if isinstance(in_axes, Sequence) else [in_axes] * count
    if len(axes) != count or any(axis not in (0, None) for axis in axes):
        raise ValueError(
            f"batch: in_axes must be 0 or None for each of the {count} arguments, not {in_axes!r}."
        )
    return axes


def _batch_size(leaves: list[Any]) -> int:
    shapes = [np.shape(leaf) for leaf in leaves]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            "batch: the mapped arguments must be arrays with one leading length, but their shapes "
            f"are {shapes}. Give shared arguments None in in_axes."
        )
    return shapes[0][0]


def _evenly(count: int, most: int) -> int:
    """Returns the smallest size that cuts `count` into as few pieces as `most` does."""
    return -(-count // -(-count // most))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _transformed(arrays: list[Any]) -> bool:
    # Under `jit` even concrete inputs give traced results, which a new array reveals.
    return any(isinstance(array, jax.core.Tracer) for array in [*arrays, lax.iota(np.int32, 1)])


def _mesh(devices: Sequence[Any] | None, own: list[Any]) -> Mesh | None:
    """Returns the devices asked for, or those that the batch is already spread over."""
    if devices is not None:
        return Mesh(np.array(devices), ("batch",))
    for array in own:
        traced = isinstance(array, jax.core.Tracer)
        sharding = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
            return sharding.mesh
    return None


def _platform(mesh: Any, own: list[Any]) -> str:
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0].platform
    for array in own:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
            return next(iter(array.devices())).platform
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default) or jax.default_backend()


def _padded(own: list[Any], count: int) -> list[Any]:
    """Repeats the last instance up to `count`. Zeros could be a slow or invalid problem."""

    def pad(array: Any) -> Any:
        library: Any = np if isinstance(array, np.ndarray) else jnp
        filler = library.broadcast_to(array[-1:], (count - len(array), *array.shape[1:]))
        return library.concatenate([array, filler])

    return [array if len(array) == count else pad(array) for array in own]


_prepare = jax.jit(Chunked.prepare, static_argnums=0)
_run = jax.jit(Chunked.run, static_argnums=0)


def _in_threads(
    chunked: Chunked, threads: int, shared: list[Any], own: list[Any], progress: bool
) -> list[Array]:
    """Runs blocks of chunks from host threads. One compiled loop would keep to one core."""
    count, size = len(own[0]), chunked.size
    chunks = -(-count // size)
    blocks = _BLOCKS_WITH_PROGRESS if progress else _BLOCKS_PER_THREAD * threads
    most = max(_MAX_BLOCK_BYTES // (size * chunked.bytes_per_instance), 1)
    block = size * _evenly(chunks, min(-(-chunks // blocks), most))
    prepared = _prepare(chunked, shared)
    on_cpu = _platform(None, own) == "cpu"
    # On a CPU these are views, and slicing them needs no dispatch.
    sources = [np.asarray(array) for array in own] if on_cpu else own

    def inputs(first: int) -> list[Any]:
        return _padded([array[first : first + block] for array in sources], block)

    # Compiled here, under the caller's settings, which other threads would not see.
    compiled = _compiled(chunked, prepared, inputs(0))
    outputs = [_aligned((count, *leaf.shape), leaf.dtype) for leaf in chunked.outputs] if on_cpu else []

    def work(first: int) -> list[Array]:
        results = jax.block_until_ready(compiled(prepared, inputs(first)))
        for output, result in zip(outputs, results, strict=False):
            output[first : first + block] = np.asarray(result)[: count - first]
        return [] if on_cpu else results

    finished = []
    with ThreadPoolExecutor(threads) as pool:
        try:
            for results in pool.map(work, range(0, count, block)):
                finished.append(results)
                if progress:
                    _show(min(len(finished) * block, count), count)
        finally:
            pool.shutdown(cancel_futures=True)
    if on_cpu:
        return jax.device_put(outputs, may_alias=True)
    return [jnp.concatenate(parts)[:count] for parts in zip(*finished, strict=True)]


def _compiled(chunked: Chunked, prepared: list[Array], own: list[Any]) -> Any:
    return _run.lower(chunked, prepared, own).compile()


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Returns an empty array on a 64-byte boundary, which JAX can adopt without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _show(done: int, count: int) -> None:
    filled = 30 * done // count
    bar = f"\r[{'#' * filled}{'.' * (30 - filled)}] {done:,}/{count:,}"
    print(bar, end="\n" if done == count else "", file=sys.stderr, flush=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _in_lanes(chunked: Chunked, lanes: int, shared: list[Any], own: list[Any]) -> list[Array]:
    count = len(own[0])
    chunks = -(-count // chunked.size)
    lanes = min(lanes, chunks)
    lane = chunked.size * -(-chunks // lanes)
    prepared, own = chunked.prepare(shared), _padded(own, lanes * lane)
    results = [_run(chunked, prepared, [a[i * lane : (i + 1) * lane] for a in own]) for i in range(lanes)]
    return [jnp.concatenate(parts)[:count] for parts in zip(*results, strict=True)]


def _on_devices(chunked: Chunked, mesh: Any, shared: list[Any], own: list[Any]) -> list[Array]:
    raise NotImplementedError
