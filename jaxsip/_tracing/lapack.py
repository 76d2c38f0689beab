"""Makes a CPU call LAPACK on one matrix at a time.

Given a stack of matrices, jaxlib 0.10 shares them among its threads and waits. Two such calls side
by side can each hold a thread that the other waits for, and then neither returns.

So each call is wrapped in a primitive that lowers to a loop over the stack on a CPU, and to the
call itself elsewhere. A transformation of the wrapper is that of the call, guarded again. So the
guard holds under any `vmap` or derivative that comes later.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxsip._tracing.meshes import without_explicit_axes
from jaxsip._tracing.program import is_ours, jvp_rule, of_some

T = TypeVar("T")

# For each primitive that calls LAPACK, how many axes of its first operand make one problem.
_RANKS = {
    "cholesky": 2, "eig": 2, "eigh": 2, "geqp3": 2, "geqrf": 2, "hessenberg": 2,
    "householder_product": 2, "lu": 2, "ormqr": 2, "qr": 2, "schur": 2, "svd": 2,
    "triangular_solve": 2, "tridiagonal": 2, "tridiagonal_solve": 1,
}  # fmt: skip

_in_turn_p = Primitive("jaxsip_in_turn")
_in_turn_p.multiple_results = True
# JAX caches by the identity of a jaxpr, so each is rewritten once. None stands for no change.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def guarded(fn: Callable[..., T]) -> Callable[..., T]:
    """Returns `fn` with its LAPACK calls guarded. It may take and return things besides arrays."""

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        others: list[Any] = []

        def traced() -> list[Any]:
            leaves, tree = jax.tree.flatten(fn(*args))
            others.extend([tree, *(None if _is_traced(leaf) else leaf for leaf in leaves)])
            return list(filter(_is_traced, leaves))

        closed = jax.make_jaxpr(traced)()
        arrays = iter(jax.core.eval_jaxpr(with_guards(closed.jaxpr), closed.consts))
        tree, *leaves = others
        return tree.unflatten([next(arrays) if leaf is None else leaf for leaf in leaves])

    return call


def with_guards(value: Any) -> Any:
    """Guards a jaxpr, or those in a tuple. What needs no guard is returned as it is."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _rewritten:
            new = _rewrite(value)
            _rewritten[value] = None if new is value else new
        return _rewritten[value] or value
    if isinstance(value, tuple):
        items = [with_guards(item) for item in value]
        return value if _same(items, value) else getattr(type(value), "_make", tuple)(items)
    return value


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _same(new: Any, old: Any) -> bool:
    return all(mine is theirs for mine, theirs in zip(new, old, strict=True))


def _rewrite(jaxpr: Any) -> Any:
    if not isinstance(jaxpr, Jaxpr):
        inner = with_guards(jaxpr.jaxpr)
        return jaxpr if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)
    eqns = [_equation(eqn) for eqn in jaxpr.eqns]
    return jaxpr if _same(eqns, jaxpr.eqns) else jaxpr.replace(eqns=eqns)


def _equation(eqn: JaxprEqn) -> JaxprEqn:
    if eqn.primitive.name in _RANKS:
        params = {"call": eqn.primitive, "options": tuple(eqn.params.items())}
        return eqn.replace(primitive=_in_turn_p, params=params)
    params = {name: _parameter(name, value) for name, value in eqn.params.items()}
    return eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def _parameter(name: str, value: Any) -> Any:
    # The library guards its own calls, and the user's functions before it calls them.
    if is_ours(value.jaxpr if isinstance(value, ClosedJaxpr) else value):
        return value
    if name == "rule" and callable(value):
        return guarded(value)
    if isinstance(value, linear_util.WrappedFun):
        # A derivative rule is not traced until it is needed. It then computes, or returns a jaxpr.
        rule, names = guarded(value.call_wrapped), value.debug_info
        return linear_util.wrap_init(lambda *args: with_guards(rule(*args)), debug_info=names)
    return with_guards(value)


def _plain(*operands: Any, call: Primitive, options: Any) -> list[Any]:
    results = call.bind(*operands, **dict(options))
    return list(results) if call.multiple_results else [results]


def _looped(*operands: Any, call: Primitive, options: Any) -> list[Any]:
    def run(operands: Sequence[Any]) -> list[Any]:
        if operands[0].ndim > _RANKS[call.name]:
            return lax.map(run, operands)
        return _plain(*operands, call=call, options=options)

    return without_explicit_axes(run, operands)


def _types(*operands: Any, call: Primitive, options: Any) -> list[Any]:
    results, _ = call.abstract_eval(*operands, **dict(options))
    return list(results) if call.multiple_results else [results]


def _batch(operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> Any:
    results = guarded(jax.vmap(functools.partial(_plain, **params), tuple(axes)))(*operands)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    return jvp_rule(functools.partial(_plain, **params), primals, tangents, guarded)


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    kinds = (operands[i].aval for i in linear)
    pull = guarded(
        jax.linear_transpose(of_some(functools.partial(_plain, **params), operands, linear), *kinds)
    )
    found = dict(zip(linear, pull([ad.instantiate_zeros(c) for c in cotangents]), strict=True))
    return [found.get(i) for i in range(len(operands))]


_jitted = jax.jit(_in_turn_p.bind, static_argnames=("call", "options"))


@_in_turn_p.def_impl
def _at_once(*operands: Any, **params: Any) -> list[Any]:
    # Without `jit` it would come back here, as it also would to look for a NaN.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _jitted(*operands, **params)


_in_turn_p.def_abstract_eval(_types)
batching.primitive_batchers[_in_turn_p] = _batch
ad.primitive_jvps[_in_turn_p] = _jvp
ad.primitive_transposes[_in_turn_p] = _transpose
mlir.register_lowering(_in_turn_p, mlir.lower_fun(_plain))
mlir.register_lowering(_in_turn_p, mlir.lower_fun(_looped), platform="cpu")
