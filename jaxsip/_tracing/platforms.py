"""Fits a program to the kind of device that it will run on.

JAX learns that only when it lowers a program: a traced function may be called on arrays of another
device, or exported for one. `lax.platform_dependent` traces every alternative, which would double
the wait for a solve. So `for_each_platform` traces its function for the default device alone, and
traces it again if it is lowered for a device of the other kind.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxsip._tracing.products import exact_products
from jaxsip._tracing.program import jvp_rule

T = TypeVar("T")

FOR_EACH_PLATFORM = "jaxsip_for_each_platform"
_for_each_p = Primitive(FOR_EACH_PLATFORM)
_for_each_p.multiple_results = True
# Overrides the default device. It is part of the key of JAX's caches.
_for_cpu = jax.make_user_context(None)


def on_cpu() -> bool:
    """Says whether this trace is for a CPU.

    Within `for_each_platform` the answer is certain. Elsewhere it is a guess from the default
    device, so only speed may depend on it.
    """
    if _for_cpu.value is not None:
        return _for_cpu.value
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(default, "platform", default) or jax.default_backend()) == "cpu"


def tracing_for(cpu: bool) -> Any:
    """Returns a context in which `on_cpu()` gives this answer."""
    # A needless override would keep JAX from reusing what it has traced without one.
    return contextlib.nullcontext() if on_cpu() == cpu else _for_cpu(cpu)


def by_platform(cpu: Any, elsewhere: Any) -> Array:
    """Returns one of two values, which XLA sees as a constant once the program is lowered."""
    return lax.platform_dependent(cpu=lambda: cpu, default=lambda: elsewhere)


def for_each_platform(fn: Callable[..., T], *args: Any) -> T:
    """Returns fn(*args), with `on_cpu()` true within it exactly where it is lowered for a CPU.

    `fn` must capture no tracer, and its results must have the same types on every device. Under
    `jax.vmap` they all get a batch axis. A derivative of `fn` itself keeps the guess.
    """
    leaves, tree = jax.tree.flatten(args)

    def flat(*leaves: Any) -> list[Any]:
        # This runs during lowering, outside the caller's context.
        with exact_products():
            return jax.tree.leaves(fn(*jax.tree.unflatten(tree, leaves)))

    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    results = _for_each_p.bind(*leaves, jaxpr=closed, cpu=on_cpu(), fn=flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _called(*operands: Any, jaxpr: ClosedJaxpr, cpu: bool, fn: Callable[..., Any]) -> list[Any]:
    """`jaxpr` is the trace of `fn` for a CPU or for other devices, as `cpu` says."""
    return (jaxpr_as_fun(jaxpr) if on_cpu() == cpu else fn)(*operands)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
    mapped = jax.vmap(functools.partial(_called, **params), tuple(axes))
    results = for_each_platform(mapped, *operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    return jvp_rule(functools.partial(_called, **params), primals, tangents)


def lower_by_tracing(primitive: Primitive, fn: Callable[..., Any]) -> None:
    """Lowers a primitive by tracing `fn`, with `on_cpu()` true exactly where that is for a CPU."""
    lower = mlir.lower_fun(fn)

    def rule(cpu: bool, /, *args: Any, **params: Any) -> Any:
        with tracing_for(cpu):
            return lower(*args, **params)

    mlir.register_lowering(primitive, functools.partial(rule, False))
    mlir.register_lowering(primitive, functools.partial(rule, True), platform="cpu")


_for_each_p.def_impl(_called)
_for_each_p.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
batching.primitive_batchers[_for_each_p] = _batch
ad.primitive_jvps[_for_each_p] = _jvp
lower_by_tracing(_for_each_p, _called)
