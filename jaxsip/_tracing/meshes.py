"""Runs code that knows nothing of sharding on arrays whose types name mesh axes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax


def without_explicit_axes(fn: Callable[..., Any], *args: Any) -> Any:
    """Calls `fn` with the layout left to the compiler.

    JAX cannot batch a `while_loop`, a gather or a `lax.map` along an explicit axis.
    """
    arrays = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.core.Tracer))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(fn, axes=mesh.explicit_axes, out_sharding=jax.P())(*args)


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Computes on concrete arrays now and on one device, even within `jit` or `shard_map`."""
    nowhere = jax.sharding.AbstractMesh((), ())
    with jax.ensure_compile_time_eval(), jax.sharding.use_abstract_mesh(nowhere):
        yield
