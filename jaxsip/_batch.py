"""Maps a function over a large batch: in chunks, on all cores or devices."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxsip._batching.chunks import Chunked, evenly, in_one_loop
from jaxsip._batching.devices import mesh_of, on_devices
from jaxsip._batching.threads import in_threads
from jaxsip._sets.space import is_numbers
from jaxsip._solvers.base import require_count
from jaxsip._tracing.instances import transformed
from jaxsip._tracing.staging import Staged, stage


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
        staged, shared, own = _traced(fn, args, _axes(in_axes, len(args)))
        count, outputs = len(own[0]), staged.program.outputs
        if not count:
            return jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape), leaf.dtype), outputs)

        mesh = mesh_of(devices, own)
        platform, traced = _platform(mesh, own), transformed(shared + own)
        threads = _cores() if platform == "cpu" and not traced else 1
        workers = threads if mesh is None else mesh.size
        chunked = Chunked(staged.program, len(own))
        size = evenly(-(-count // workers), chunk_size or chunked.default_size(platform))
        chunked = dataclasses.replace(chunked, size=size)
        if mesh is not None:
            results = on_devices(chunked, mesh, shared, own)
        elif traced:
            results = in_one_loop(chunked, shared, own)
        else:
            results = in_threads(chunked, workers, platform == "cpu", shared, own, progress)
        return staged.program.output_tree.unflatten(results)

    return mapped


def _traced(
    fn: Callable[..., Any], args: Sequence[Any], axes: Sequence[int | None]
) -> tuple[Staged, list[Any], list[Any]]:
    """Traces `fn` for one instance. Returns it with the shared arrays and the mapped ones."""
    pairs = list(zip(args, axes, strict=True))
    mapped = [np.asarray(arg) if is_numbers(arg) else arg for arg, axis in pairs if axis == 0]
    own, own_tree = jax.tree.flatten(mapped)
    _check_batch(own)
    common, common_tree = jax.tree.flatten([arg for arg, axis in pairs if axis is None])
    # Integers, strings and the like reach `fn` as they are, as they would through `jax.vmap`.
    varies = [isinstance(leaf, jax.Array | np.ndarray | float) for leaf in common]
    shared = [leaf for leaf, flag in zip(common, varies, strict=True) if flag]
    fixed = tuple(None if flag else leaf for leaf, flag in zip(common, varies, strict=True))

    def instance(shared: list[Any], own: list[Any]) -> Any:
        values = iter(shared)
        leaves = [next(values) if leaf is None else leaf for leaf in fixed]
        given = {
            0: iter(jax.tree.unflatten(own_tree, own)),
            None: iter(jax.tree.unflatten(common_tree, leaves)),
        }
        return fn(*(next(given[axis]) for axis in axes))

    examples = [jax.ShapeDtypeStruct(a.shape[1:], jax.typeof(a).dtype) for a in own]
    staged = stage(fn, (tuple(axes), own_tree, common_tree, fixed), instance, shared, examples)
    return staged, staged.captured + shared, own


def _axes(in_axes: Any, count: int) -> Sequence[int | None]:
    axes = list(in_axes) if isinstance(in_axes, Sequence) else [in_axes] * count
    if len(axes) != count or any(axis not in (0, None) for axis in axes):
        raise ValueError(
            f"batch: in_axes must be 0 or None for each of the {count} arguments, not {in_axes!r}."
        )
    return axes


def _check_batch(leaves: list[Any]) -> None:
    shapes = [np.shape(leaf) for leaf in leaves]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(
            "batch: the mapped arguments must be arrays with one leading length, but their shapes "
            f"are {shapes}. Give shared arguments None in in_axes."
        )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _platform(mesh: Any, own: list[Any]) -> str:
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0].platform
    for array in own:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
            return next(iter(array.devices())).platform
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(default, "platform", default) or jax.default_backend()
