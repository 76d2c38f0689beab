"""Makes one CPU kernel of a whole small solve, when it runs on a single instance.

Around the active-set method a solve has some hundred operations, whose launches take ten times as
long as their work. A batch shares those launches, so any transformation dissolves the wrapper.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxsip._tracing.kernel import MARK, fits, marked
from jaxsip._tracing.program import jvp_rule, operations

T = TypeVar("T")

WHOLE = "jaxsip_whole"
_whole_p = Primitive(WHOLE)
_whole_p.multiple_results = True


def as_a_whole(fn: Callable[..., T], *args: Any) -> T:
    """Returns fn(*args), as one kernel if it holds one already and nothing that none may hold."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    eqns = list(operations(closed.jaxpr))
    suits = any(eqn.primitive.name == MARK for eqn in eqns) and all(map(fits, eqns))
    results = (_whole_p.bind if suits else _plain)(*jax.tree.leaves(args), jaxpr=closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plain(*operands: Any, jaxpr: ClosedJaxpr) -> list[Any]:
    return jaxpr_as_fun(jaxpr)(*operands)


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr) -> Any:
    results = jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: ClosedJaxpr) -> Any:
    return jvp_rule(jaxpr_as_fun(jaxpr), primals, tangents)


def _lowered(*operands: Any, jaxpr: ClosedJaxpr) -> list[Any]:
    return marked(jaxpr_as_fun(jaxpr), *operands)


_whole_p.def_impl(_plain)
_whole_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
batching.primitive_batchers[_whole_p] = _batch
ad.primitive_jvps[_whole_p] = _jvp
mlir.register_lowering(_whole_p, mlir.lower_fun(_plain))
mlir.register_lowering(_whole_p, mlir.lower_fun(_lowered), platform="cpu")
