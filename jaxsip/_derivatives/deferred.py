"""Work that only a derivative needs, and that a plain call therefore does not even trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsip._tracing.products import exact_products
from jaxsip._tracing.program import of_some
from jaxsip._tracing.rules import LastingJvp


@functools.partial(LastingJvp, nondiff_argnums=(0,))
def deferred(fn: Callable[..., Array], value: Array, *args: Any) -> Array:
    """Returns `value`, with the derivatives of fn(*args), which must be equal to it."""
    return value


def _deferred_jvp(fn: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    with exact_products():
        return jvp_of_moving(fn, primals[1:], tangents[1:])


deferred.defjvp(_deferred_jvp, symbolic_zeros=True)


def jvp_of_moving(fn: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """Does what `jax.jvp` does, but takes the leaves whose tangents are symbolic as constants."""
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents, is_leaf=lambda t: isinstance(t, SymbolicZero))
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    of_moving = of_some(lambda *all_: fn(*jax.tree.unflatten(tree, all_)), leaves, moving)
    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])
