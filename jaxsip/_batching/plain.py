"""Finds the calls that cannot be cut into chunks, and so are left to `jax.vmap` itself."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsip._tracing.caches import cached
from jaxsip._tracing.lapack import guarded
from jaxsip._tracing.program import Program, operations

_DEBUG_MODES = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def for_inputs(own: list[Any]) -> bool:
    """Says whether the settings or the types of the mapped arrays call for `jax.vmap`."""
    mesh = jax.sharding.get_abstract_mesh()
    return (
        _debugging()
        or bool(mesh.manual_axes and not mesh.are_all_axes_manual)
        or any(jax.export.is_symbolic_dim(length) for array in own for length in array.shape)
        or any(array.dtype == jax.dtypes.float0 for array in own)
        or any(any(_layout(array)[1:]) for array in own)
        or len({_layout(array)[0] for array in own}) > 1
    )


def for_program(program: Program, captured: list[Any]) -> bool:
    """Says whether chunks could change what a function of one instance does."""
    outputs = jax.tree.leaves(program.outputs)
    return (
        # Padding would repeat an effect.
        bool(program.jaxpr.effects)
        or not outputs
        or any(output.dtype == jax.dtypes.float0 for output in outputs)
        or any(any(_layout(array)) for array in captured if isinstance(array, jax.Array))
        or _draws_by_batch(program)
    )


def mapped(instance: Callable[..., Any], own: list[Any]) -> Any:
    """Calls `jax.vmap`, with LAPACK guarded unless the function must see concrete values."""
    if not _debugging():
        try:
            return guarded(jax.vmap(instance))(*own)
        except jax.errors.JaxRuntimeError:
            raise
        except Exception:
            # Nothing has run yet. An error that is not for want of values comes up again below.
            pass
    return jax.vmap(instance)(*own)


def _debugging() -> bool:
    return any(getattr(jax.config, mode) for mode in _DEBUG_MODES)


def _layout(array: Any) -> tuple[Any, ...]:
    """Returns the explicit mesh axes that each dimension is split over."""
    return tuple(jax.typeof(array).sharding.spec)


@cached(128)
def _draws_by_batch(program: Program) -> bool:
    """The rbg generators draw a whole batch from its first key."""
    operands = (var for eqn in operations(program.jaxpr) for var in eqn.invars)
    kinds = {getattr(var.aval, "dtype", None) for var in operands}
    return any("rbg" in str(kind) for kind in kinds)
