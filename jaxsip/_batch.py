"""Maps a function over a large batch: in chunks, on all cores or devices."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core.primitives import convert_element_type_p
from jax.sharding import Mesh

from jaxsip._batching import plain
from jaxsip._batching.chunks import Chunked, evenly, in_one_loop
from jaxsip._batching.devices import as_one_device, device_for, mesh_of, on_devices
from jaxsip._batching.threads import in_threads
from jaxsip._sets.reading import from_table, is_numbers
from jaxsip._solvers.base import require_count
from jaxsip._tracing.folding import left_to_caller
from jaxsip._tracing.instances import has_tracer, transformed
from jaxsip._tracing.platforms import tracing_for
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
        in_axes: 0 or None for every argument, or a sequence with one of them for each. Keyword
            arguments are mapped.
        chunk_size: Instances that run together. The default suits the device and their size.
        devices: Devices to share the batch among. The default is those that hold the inputs.
            A mesh given to `jax.set_mesh` takes their place.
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

    def in_chunks(staged: Staged, own: list[Any], traced: bool) -> list[Array]:
        shared, count = staged.captured, len(own[0])
        chunked = Chunked(staged.program)
        if not count:
            return [jnp.zeros((0, *leaf.shape), leaf.dtype) for leaf in chunked.outputs]
        mesh = mesh_of(devices, own + shared)
        platform, traced = _platform(mesh, own + shared), traced or has_tracer(shared)
        threads = _cores() if platform == "cpu" and not traced else 1
        workers = threads if mesh is None else mesh.size
        size = evenly(-(-count // workers), chunk_size or chunked.default_size(platform))
        chunked = dataclasses.replace(chunked, size=size)
        if mesh is not None:
            return on_devices(chunked, mesh, shared, own)
        if traced:
            return in_one_loop(chunked, shared, own)
        return in_threads(chunked, workers, platform == "cpu", shared, own, progress)

    @functools.wraps(fn)
    def mapped(*args: Any, **kwargs: Any) -> Any:
        instance, own = _of_one_instance(fn, _axes(in_axes, len(args)), args, kwargs)
        # These transfers are ours, and are meant.
        with jax.transfer_guard("allow"):
            traced = transformed(own)
            cpu = _platform(mesh_of(devices, own), own) == "cpu"
            staged = _traced(instance, own, traced, cpu)
            if staged is not None:
                outputs = jax.tree.leaves(staged.program.outputs)
                results = map(_typed_as, in_chunks(staged, own, traced), outputs)
                return staged.program.output_tree.unflatten(results)
        return plain.mapped(instance, own)

    return mapped


def _of_one_instance(
    fn: Callable[..., Any], axes: Sequence[int | None], args: Sequence[Any], kwargs: Any
) -> tuple[Callable[..., Any], list[Any]]:
    """Returns `fn` as a function of the mapped arrays alone, and those arrays."""
    mapped = {place: from_table(args[place]) for place, axis in enumerate(axes) if axis == 0}
    mapped = {place: np.asarray(arg) if is_numbers(arg) else arg for place, arg in mapped.items()}
    own, tree = jax.tree.flatten((mapped, kwargs))
    _check_batch(own)

    def instance(*leaves: Any) -> Any:
        given, keywords = jax.tree.unflatten(tree, leaves)
        return fn(*(given.get(place, arg) for place, arg in enumerate(args)), **keywords)

    return instance, own


def _traced(instance: Callable[..., Any], own: list[Any], traced: bool, cpu: bool) -> Staged | None:
    """Traces one instance, or returns None for a call that only `jax.vmap` gets right."""
    if plain.for_inputs(own):
        return None
    try:
        examples = [_example(array) for array in own]
        with as_one_device(), tracing_for(cpu), left_to_caller(not traced):
            staged = stage(instance, *examples, compiled_at_once=not traced)
    except Exception:
        # Under `jax.vmap` what is computed from shared values stays concrete, and a function may
        # rely on that. Any other error comes up again there.
        return None
    return None if plain.for_program(staged.program, staged.captured) else staged


def _example(array: Any) -> Any:
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Here the type also says which mesh axes the array varies over.
        return jax.eval_shape(lambda whole: lax.index_in_dim(whole, 0, keepdims=False), array)
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)


def _typed_as(result: Array, output: Any) -> Array:
    """Restores a weak type, which decides how a result is promoted."""
    if jax.typeof(result).weak_type == output.weak_type:
        return result
    kind = {"new_dtype": output.dtype, "weak_type": output.weak_type, "sharding": None}
    return convert_element_type_p.bind(result, **kind)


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


def _platform(mesh: Any, arrays: list[Any]) -> str:
    if isinstance(mesh, Mesh):
        return mesh.devices.flat[0].platform
    default = device_for(arrays)
    return getattr(default, "platform", default) or jax.default_backend()
