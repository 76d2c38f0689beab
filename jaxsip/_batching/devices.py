"""Shares a batch among the devices of a mesh."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsip._batching.chunks import Chunked, in_one_loop, padded
from jaxsip._tracing.instances import transformed


def mesh_of(devices: Sequence[Any] | None, arrays: list[Any]) -> Any:
    """Returns the mesh that is set, the devices asked for, or those that hold the arrays."""
    current = jax.sharding.get_abstract_mesh()
    if not current.empty:
        # Inside the user's own `shard_map` there is just one device to see.
        return None if current.manual_axes else current
    if devices is not None:
        return Mesh(np.array(devices), ("batch",))
    for array in arrays:
        traced = isinstance(array, jax.core.Tracer)
        sharding: Any = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
            return sharding.mesh
    return None


def holder_of(arrays: list[Any]) -> Any:
    """Returns the device that the arrays are committed to, or None."""
    concrete = (array for array in arrays if not isinstance(array, jax.core.Tracer))
    placed = (array for array in concrete if getattr(array, "committed", False))
    return next((next(iter(array.devices())) for array in placed), None)


def device_for(arrays: list[Any]) -> Any:
    """Returns the device or platform on which JAX would compute on them, if one is chosen."""
    return holder_of(arrays) or jax.config.jax_default_device  # type: ignore[attr-defined]


def as_one_device() -> Any:
    """Returns a context in which a function is traced as each device of the mesh will see it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return contextlib.nullcontext()
    manual = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))
    return jax.sharding.use_abstract_mesh(manual)


def on_devices(chunked: Chunked, mesh: Any, shared: list[Any], own: list[Any]) -> list[Array]:
    """Gives each device its share of the batch and its own loop, so that none waits for another."""
    layout = PartitionSpec(jax.typeof(own[0]).sharding.spec[0])
    if isinstance(mesh, Mesh) and not transformed(shared + own) and not mesh.is_multi_process:
        # The inputs may be committed to other devices than those asked for.
        even = len(own[0]) % mesh.size == 0
        split = PartitionSpec(mesh.axis_names) if even else PartitionSpec()
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        own = jax.device_put(own, NamedSharding(mesh, split))
    return _sharded(chunked, mesh, layout, shared, own)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _sharded(
    chunked: Chunked, mesh: Any, layout: PartitionSpec, shared: list[Any], own: list[Any]
) -> list[Array]:
    """Explicit axes are part of a type, so the results get the `layout` that the inputs had."""
    count, split, whole = len(own[0]), PartitionSpec(mesh.axis_names), PartitionSpec()

    def typed(arrays: list[Any], spec: PartitionSpec) -> list[Any]:
        explicit = mesh.explicit_axes
        return jax.sharding.reshard(arrays, NamedSharding(mesh, spec)) if explicit else arrays

    if missing := -count % mesh.size:
        own = padded(typed(own, whole), count + missing)
    results = jax.shard_map(
        functools.partial(in_one_loop, chunked),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )(shared, typed(own, PartitionSpec(mesh.explicit_axes)))
    if missing:
        results = [result[:count] for result in typed(results, whole)]
    return typed(results, layout)
