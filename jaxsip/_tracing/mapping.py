"""`lax.map`, with the second derivatives that `jax.vmap` would give.

When JAX prepares a loop for reverse mode, it drops the custom derivative rules in the loop's body.
`rules.py` protects ours, but not the user's. So the body is linearised here, and the loop that
computes what the backward pass needs is again one of ours.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from jaxsip._tracing.hoist import Hoisted
from jaxsip._tracing.program import of_some, without_constants


def map_rows(fn: Callable[[list[Any]], list[Any]], arrays: list[Any]) -> list[Any]:
    """Maps a function without effects over the leading axis of some arrays."""
    closed = jax.make_jaxpr(fn)(_first_rows(arrays))
    jaxpr = without_constants(closed.jaxpr)
    return _map(jaxpr, (True,) * len(closed.out_avals), closed.consts, arrays)


def _first_rows(arrays: list[Any]) -> list[Any]:
    return jax.eval_shape(lambda: [array[0] for array in arrays])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map(jaxpr: Jaxpr, stacked: tuple[bool, ...], shared: list[Any], own: list[Any]) -> list[Any]:
    """An output that is not `stacked` must depend on nothing but `shared`."""
    halves = Hoisted(jaxpr, len(shared))
    prepared = halves.prepare(shared)
    mapped = lax.map(lambda row: _only(stacked, halves.finish(prepared, row)), own)
    common = halves.common(prepared)
    return [
        mine if flag else once for flag, mine, once in zip(stacked, mapped, common, strict=True)
    ]


def _map_jvp(jaxpr: Jaxpr, stacked: tuple[bool, ...], primals: Any, tangents: Any) -> Any:
    (shared, own), changes = primals, [*tangents[0], *tangents[1]]
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    inexact = [jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in jaxpr.outvars]  # type: ignore[attr-defined]

    def linearised(row: list[Any]) -> Any:
        inputs = [*shared, *row]

        def of_moving(*values: Any) -> Any:
            results = of_some(functools.partial(jax.core.eval_jaxpr, jaxpr, ()), inputs, moving)(
                *values
            )
            return _only(inexact, results), results

        _, linear, results = jax.linearize(of_moving, *(inputs[i] for i in moving), has_aux=True)
        return results, linear

    closed, shapes = jax.make_jaxpr(linearised, return_shape=True)(_first_rows(own))
    extended = without_constants(closed.jaxpr)
    varies = Hoisted(extended, len(closed.consts)).varies[len(stacked) :]
    found = _map(extended, (*[True] * len(stacked), *varies), closed.consts, own)
    results, residuals = found[: len(stacked)], found[len(stacked) :]

    operands = [*residuals, *(changes[i] for i in moving)]
    by_row = [*varies, *(i >= len(shared) for i in moving)]

    def push(row: list[Any]) -> list[Any]:
        given = [whole if mine is None else mine for whole, mine in zip(operands, row, strict=True)]
        linear = jax.tree.unflatten(jax.tree.structure(shapes[1]), given[: len(residuals)])
        return linear(*given[len(residuals) :])

    _, pushed = lax.scan(
        lambda _, row: (None, push(row)), None, _only(by_row, operands), len(own[0])
    )
    pushed = [
        np.zeros(result.shape, jax.dtypes.float0) if change is None else change
        for result, change in zip(results, pushed, strict=True)
    ]
    return tuple(
        [value if flag else value[0, ...] for flag, value in zip(stacked, values, strict=True)]
        for values in (results, pushed)
    )


_map.defjvp(_map_jvp, symbolic_zeros=True)


def _only(flags: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [value if flag else None for flag, value in zip(flags, values, strict=True)]
