"""A traced function as a value: its operations apart from the arrays it captured.

Two Python functions that do the same operations on arrays of the same shapes give equal
programs. That lets a fresh lambda reuse a compilation, and makes captured arrays ordinary
pytree leaves that can be batched and differentiated. What cannot be shown equal is unequal, and
so is compiled again.
"""

import functools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.extend.linear_util import WrappedFun
from jax.interpreters import ad

# Rules that lead through more than this many others, each different, are not compared.
_LONGEST_CHAIN = 4
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Program:
    """The operations of a traced function, compared by structure.

    The first `captured` inputs of the jaxpr stand for what the function captured.
    """

    def __init__(self, jaxpr: Jaxpr, captured: int, outputs: Any, differentiable: bool) -> None:
        self.jaxpr, self.captured, self.outputs = jaxpr, captured, outputs
        self.output_tree: Any = jax.tree.structure(outputs)
        self._key = (_structure(jaxpr, () if differentiable else None), captured, self.output_tree)
        self._hash = hash(self._key)

    @property
    def shared(self) -> list[Any]:
        return [var.aval for var in self.jaxpr.invars[: self.captured]]

    @property
    def inputs(self) -> list[Any]:
        return [var.aval for var in self.jaxpr.invars[self.captured :]]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def operations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yields every operation, those within others too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from operations(inner)


def without_constants(jaxpr: Jaxpr, added: Iterable[Any] = ()) -> Jaxpr:
    """Makes the constants, and then the `added` variables, the first inputs.

    From JAX 0.12 a jaxpr holds the values of its constants, which may be tracers.
    """
    inputs = [*jaxpr.constvars, *added, *jaxpr.invars]
    names = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=inputs, debug_info=names)


def is_ours(function: Any) -> bool:
    """Says whether a rule, or the function that a jaxpr was traced from, is the library's."""
    if isinstance(function, Jaxpr | WrappedFun):
        return (function.debug_info.func_filename or "").startswith(_PACKAGE)
    return str(getattr(function, "__module__", "")).startswith("jaxsip.")


def of_some(
    fn: Callable[..., Any], arguments: Sequence[Any], places: Sequence[int]
) -> Callable[..., Any]:
    """Returns `fn` as a function of the arguments at these places, with the others as given."""

    def call(*values: Any) -> Any:
        given = dict(zip(places, values, strict=True))
        return fn(*(given.get(*pair) for pair in enumerate(arguments)))

    return call


def jvp_rule(
    fn: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any], wrap: Any = None
) -> Any:
    """Differentiates a primitive that stands for `fn`. `wrap` may rewrite the derivative."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    push: Any = functools.partial(jax.jvp, of_some(fn, primals, moving))
    push = wrap(push) if wrap else push
    results, changes = push([primals[i] for i in moving], [tangents[i] for i in moving])
    return results, [ad.Zero(jax.typeof(c)) if c.dtype == jax.dtypes.float0 else c for c in changes]


def perform(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def _structure(jaxpr: Jaxpr, within: tuple[Any, ...] | None) -> Hashable:
    """Describes a jaxpr. What cannot be compared becomes a new object, which equals no other.

    `within` lists the derivative rules that led here. None says that no derivative will be taken.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def atom(var: Any) -> Hashable:
        return (var.aval, _array_key(var.val)) if isinstance(var, Literal) else numbers[var]

    def parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return _structure(value.jaxpr, within), *map(_array_key, value.consts)
        if isinstance(value, Jaxpr):
            return _structure(value, within)
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        try:
            return type(value), hash(value), value
        except TypeError:
            return object()

    def parameters(eqn: JaxprEqn) -> Hashable:
        name, params = eqn.primitive.name, eqn.params
        if name == "jit":
            # JAX caches the body of a jitted function, so its identity serves and saves a walk.
            return tuple(v if key == "jaxpr" else parameter(v) for key, v in params.items())
        if name == "custom_vmap_call" and is_ours(rule := params["rule"]):
            # Ours follow from the body. The user's may do anything for a size that was not tried.
            return rule.__module__, rule.__qualname__, parameter(params["call"])
        if name in _DERIVATIVES:
            body = parameter(params["call_jaxpr"])
            return body, None if within is None else _rule(eqn, body, within)
        return tuple((key, parameter(value)) for key, value in params.items())

    described = []
    for eqn in jaxpr.eqns:
        described.append((eqn.primitive, eqn.ctx, tuple(map(atom, eqn.invars)), parameters(eqn)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    return tuple(var.aval for var in inputs), tuple(described), tuple(map(atom, jaxpr.outvars))


def _rule(eqn: JaxprEqn, body: Hashable, within: tuple[Any, ...]) -> Hashable:
    """Describes a derivative rule by its trace, which covers every order once the rules repeat."""
    # A rule that is told which tangents are zero has more cases than one trace shows.
    if eqn.params["symbolic_zeros"] or len(within) == _LONGEST_CHAIN:
        return object()
    try:
        identity = body, [part for value in eqn.params.values() for part in _written(value)]
        if identity in within:
            return within.index(identity)
        applied = _DERIVATIVES[eqn.primitive.name]
        closed = jax.make_jaxpr(lambda *a: applied(eqn, *a))(*(var.aval for var in eqn.invars))
    except Exception:
        return object()
    return _structure(closed.jaxpr, (*within, identity)), *map(_array_key, closed.consts)


def _written(value: Any) -> list[int]:
    """Identifies the functions within JAX's wrappers of a rule, and their static arguments."""
    if isinstance(value, WrappedFun):
        given = jax.tree.leaves([arguments for _, arguments in value.transforms])
        static = [id(boxed.val) for boxed in given if hasattr(boxed, "val")]
        return (_written(value.f) or [id(value.f)]) + static
    if isinstance(value, FunctionType) and value.__globals__["__name__"].startswith("jax."):
        return [part for cell in value.__closure__ or () for part in _written(cell.cell_contents)]
    return []


def _of_floats(eqn: JaxprEqn, operands: tuple[Any, ...]) -> tuple[Any, list[Any]]:
    """Returns the operation as a function of the operands that have derivatives, and those."""
    places = range(eqn.params["num_consts"], len(operands))
    moving = [place for place in places if jnp.issubdtype(operands[place].dtype, jnp.inexact)]

    def call(*values: Any) -> list[Any]:
        results = of_some(functools.partial(perform, eqn), operands, moving)(*values)
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    return call, [operands[place] for place in moving]


def _forward(eqn: JaxprEqn, *operands: Any) -> Any:
    call, values = _of_floats(eqn, operands)
    return jax.jvp(call, values, [jnp.copy(value) for value in values])


def _backward(eqn: JaxprEqn, *operands: Any) -> Any:
    call, values = _of_floats(eqn, operands)
    results, pullback = jax.vjp(call, *values)
    return results, pullback([jnp.copy(result) for result in results])


_DERIVATIVES = {"custom_jvp_call": _forward, "custom_vjp_call": _backward}


def _array_key(value: Any) -> Hashable:
    opaque = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)
    if opaque or isinstance(value, jax.core.Tracer):
        return object()
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
