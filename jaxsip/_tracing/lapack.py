"""Limits how many matrices go into one call to LAPACK or to cuSOLVER.

Given a stack of matrices, jaxlib 0.10 shares them among its threads and waits. Two such calls side
by side can each hold a thread that the other waits for, and then neither returns.

On a GPU, eigenvalues and singular values need scratch memory far larger than a small or thin
matrix, and cuSOLVER counts it in a 32-bit integer.

So each call is wrapped in a primitive. On a CPU that lowers to a loop over the matrices, and on a
GPU to a loop over as many as fit. A transformation of the wrapper is that of the call, guarded
again. So the guard holds under any `vmap` or derivative that comes later.
"""

import functools
import math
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
# These calls use cuSOLVER's Jacobi methods, whose scratch memory XLA does not count.
_JACOBI_CALLS = ("eigh", "svd")
# They pad a small matrix to a square of this side, and the SVD returns a square U even for a thin
# matrix.
_JACOBI_SIDE = 32
# A matrix needs less scratch memory than this many squares of its longer side.
_JACOBI_SQUARES = 2
# The scratch memory for one such call, which is a quarter of a default chunk's workspace.
_JACOBI_BYTES = 512 << 20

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
        rule = _at_this_precision(guarded(value.call_wrapped))
        return linear_util.wrap_init(
            lambda *args: with_guards(rule(*args)), debug_info=value.debug_info
        )
    return with_guards(value)


def _at_this_precision(rule: Callable[..., T]) -> Callable[..., T]:
    """A backward rule is traced after its caller has returned, and must keep its exact products."""
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return rule if precision is None else jax.default_matmul_precision(precision)(rule)


def _plain(*operands: Any, call: Primitive, options: Any) -> list[Any]:
    results = call.bind(*operands, **dict(options))
    return list(results) if call.multiple_results else [results]


def _looped(*operands: Any, call: Primitive, options: Any) -> list[Any]:
    def run(operands: Sequence[Any]) -> list[Any]:
        if operands[0].ndim > _RANKS[call.name]:
            return lax.map(run, operands)
        return _plain(*operands, call=call, options=options)

    return without_explicit_axes(run, operands)


def _in_slices(*operands: Any, call: Primitive, options: Any) -> list[Any]:
    plain, matrices = functools.partial(_plain, call=call, options=options), operands[0]
    if call.name not in _JACOBI_CALLS or any(map(jax.export.is_symbolic_dim, matrices.shape)):
        return plain(*operands)
    stack, shape = matrices.shape[:-2], matrices.shape[-2:]
    each = _JACOBI_SQUARES * max(*shape, _JACOBI_SIDE) ** 2 * matrices.dtype.itemsize
    most = max(_JACOBI_BYTES // each, 1)
    if math.prod(stack) <= most:
        return plain(matrices)

    def run(matrices: Any) -> list[Any]:
        results = lax.map(plain, matrices.reshape(-1, *shape), batch_size=most)
        return [result.reshape(*stack, *result.shape[1:]) for result in results]

    return without_explicit_axes(run, matrices)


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
mlir.register_lowering(_in_turn_p, mlir.lower_fun(_in_slices), platform="cuda")
