"""Shares a batch among the devices of a mesh."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsip._batching.chunks import Chunked, in_one_loop, padded
from jaxsip._tracing.instances import transformed


def mesh_of(devices: Sequence[Any] | None, own: list[Any]) -> Any:
    """Returns the devices asked for, or those that the batch is already spread over."""
    if devices is not None:
        return Mesh(np.array(devices), ("batch",))
    for array in own:
        traced = isinstance(array, jax.core.Tracer)
        sharding: Any = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
        spread = isinstance(sharding, NamedSharding) and sharding.mesh.size > 1
        # Inside the user's own `shard_map` there is just one device to see.
        if spread and AxisType.Manual not in sharding.mesh.axis_types:
            return sharding.mesh
    return None


def on_devices(chunked: Chunked, mesh: Any, shared: list[Any], own: list[Any]) -> list[Array]:
    """Gives each device its share of the batch and its own loop, so that none waits for another."""
    if isinstance(mesh, Mesh) and not transformed(shared + own) and not mesh.is_multi_process:
        # The inputs may be committed to other devices than those asked for.
        even = len(own[0]) % mesh.size == 0
        split = PartitionSpec(mesh.axis_names) if even else PartitionSpec()
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        own = jax.device_put(own, NamedSharding(mesh, split))
    return _sharded(chunked, mesh, shared, own)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sharded(chunked: Chunked, mesh: Any, shared: list[Any], own: list[Any]) -> list[Array]:
    count, split = len(own[0]), PartitionSpec(mesh.axis_names)
    share = -(-count // mesh.size)

    def on_device(shared: list[Any], own: list[Any]) -> list[Array]:
        return in_one_loop(chunked, shared, own)

    own = padded(own, share * mesh.size)
    if AxisType.Explicit in mesh.axis_types:
        own = jax.sharding.reshard(own, NamedSharding(mesh, split))
    results = jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(shared, own)
    return results if len(own[0]) == count else [result[:count] for result in results]
