"""Custom derivative rules that hold at every order, inside loops too.

When JAX prepares a loop for reverse mode, it replaces each `jax.custom_jvp` in the loop's body by
the plain function. A second derivative would then take a solve's answer for a constant. So the call
is sealed in a primitive, which JAX does not look into.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxsip._tracing.program import jvp_rule

SEALED = "jaxsip_sealed"
_sealed_p = Primitive(SEALED)
_sealed_p.multiple_results = True


class LastingJvp(jax.custom_jvp):
    """`jax.custom_jvp`, for a function that captures no tracer and has its static arguments first.

    The rule must get its primal result by calling the function again.
    """

    def __call__(self, *args: Any) -> Any:  # type: ignore[override]
        count = len(self.nondiff_argnums)
        return _sealed(functools.partial(super().__call__, *args[:count]), *args[count:])


def _sealed(fn: Callable[..., Any], *args: Any) -> Any:
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    results = _sealed_p.bind(*jax.tree.leaves(args), jaxpr=closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plain(*operands: Any, jaxpr: ClosedJaxpr) -> list[Any]:
    return jaxpr_as_fun(jaxpr)(*operands)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr) -> Any:
    results = _sealed(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: ClosedJaxpr) -> Any:
    return jvp_rule(jaxpr_as_fun(jaxpr), primals, tangents)


_sealed_p.def_impl(_plain)
_sealed_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
batching.primitive_batchers[_sealed_p] = _batch
ad.primitive_jvps[_sealed_p] = _jvp
mlir.register_lowering(_sealed_p, mlir.lower_fun(_plain))
