"""Does the work on a traced call's constants once, while it is traced.

XLA folds simple operations on small constants. It runs a loop or a factorisation again at every
call, so a training step would scale and factorise the same matrices each time.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxsip._tracing.caches import cached
from jaxsip._tracing.compiler import QUICKLY, accepted
from jaxsip._tracing.constants import LARGE, unfolded
from jaxsip._tracing.hoist import Hoisted
from jaxsip._tracing.instances import is_staging
from jaxsip._tracing.known import known
from jaxsip._tracing.meshes import at_once
from jaxsip._tracing.program import without_constants
from jaxsip._tracing.whole import as_a_whole

_is_left_to_caller = contextvars.ContextVar("is_left_to_caller", default=False)


class _Halves(NamedTuple):
    prepare: Callable[..., Any]
    finish: Callable[..., Any]


@contextlib.contextmanager
def left_to_caller(active: bool) -> Iterator[None]:
    """Turns folding off, for a caller that splits and runs the traced program itself."""
    token = _is_left_to_caller.set(active)
    try:
        yield
    finally:
        _is_left_to_caller.reset(token)


def folded(jitted: Any, arguments: tuple[Any, ...], static: Any, data: Any) -> Any:
    """Returns jitted(*arguments, static).

    `data` holds those leaves of the arguments that may be folded. They are, if they are constants
    and one of them is a large array.
    """
    if not is_staging() or _is_left_to_caller.get():
        return jitted(*arguments, static)
    values = {id(leaf): _constant(leaf) for leaf in jax.tree.leaves(data)}
    if all(value is None or np.size(value) < LARGE for value in values.values()):
        return jitted(*arguments, static)
    traced, leaves = jitted.trace(*arguments, static), jax.tree.leaves(arguments)
    if traced.jaxpr.effects:
        return jitted(*arguments, static)

    constants = [values.get(id(leaf)) for leaf in leaves]
    halves = _halves(traced.jaxpr, tuple(own is not None for own in constants))
    # What is prepared may rightly hold NaN, as the factor of a singular matrix does.
    with at_once(), jax.debug_nans(False), jax.debug_infs(False):
        prepared = halves.prepare([own for own in constants if own is not None])
    others = [leaf for leaf, own in zip(leaves, constants, strict=True) if own is None]
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), halves.finish(prepared, others))


def _constant(leaf: Any) -> Any:
    return known(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@cached(32)
def _halves(closed: ClosedJaxpr, is_constant: tuple[bool, ...]) -> _Halves:
    pairs = sorted(zip(is_constant, closed.jaxpr.invars, strict=True), key=lambda pair: not pair[0])
    jaxpr = without_constants(closed.jaxpr)
    jaxpr = jaxpr.replace(invars=[*closed.jaxpr.constvars, *(var for _, var in pairs)])
    hoisted = Hoisted(jaxpr, len(closed.consts) + sum(is_constant))

    def prepare(constants: list[Any]) -> list[Any]:
        return hoisted.prepare([*closed.consts, *constants])

    def finish(prepared: list[Any], others: list[Any]) -> list[Any]:
        return as_a_whole(hoisted.finish, unfolded(prepared), others)

    return _Halves(jax.jit(prepare, compiler_options=accepted(QUICKLY)), jax.jit(finish))
