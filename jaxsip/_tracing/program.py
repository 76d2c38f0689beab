"""A traced function as a value: its operations apart from the arrays it captured.

Two Python functions that do the same operations on arrays of the same shapes give equal
programs. That lets a fresh lambda reuse a compilation, and makes captured arrays ordinary
pytree leaves that can be batched and differentiated.
"""

import functools
import os
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# Custom rules are compared up to this order. A solve takes one derivative of a `Sublevel`
# function, so its own second derivative takes three.
_RULE_ORDER = 3
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Program:
    """The operations of a traced function, compared by structure.

    The first `captured` inputs of the jaxpr stand for what the function captured.
    """

    def __init__(self, jaxpr: Jaxpr, captured: int, outputs: Any, differentiable: bool) -> None:
        self.jaxpr, self.captured, self.outputs = jaxpr, captured, outputs
        self.output_tree: Any = jax.tree.structure(outputs)
        self._key = (_structure(jaxpr, _RULE_ORDER, differentiable), captured, self.output_tree)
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


def is_ours(jaxpr: Jaxpr) -> bool:
    """Says whether the function that was traced is the library's."""
    return (jaxpr.debug_info.func_filename or "").startswith(_PACKAGE)


def perform(eqn: JaxprEqn, *operands: Any) -> list[Any]:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def _structure(jaxpr: Jaxpr, order: int, differentiable: bool) -> Hashable:
    """Describes a jaxpr. What cannot be compared becomes a new object, which equals no other."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def atom(var: Any) -> Hashable:
        return (var.aval, _array_key(var.val)) if isinstance(var, Literal) else numbers[var]

    def parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return _structure(value.jaxpr, order, differentiable), *map(_array_key, value.consts)
        if isinstance(value, Jaxpr):
            return _structure(value, order, differentiable)
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        try:
            return type(value), hash(value), value
        except TypeError:
            return object()

    def parameters(eqn: JaxprEqn) -> Hashable:
        name = eqn.primitive.name
        if name == "jit":
            # JAX caches the body of a jitted function, so its identity serves and saves a walk.
            return tuple(v if key == "jaxpr" else parameter(v) for key, v in eqn.params.items())
        if name not in _RULES:
            return tuple((key, parameter(value)) for key, value in eqn.params.items())
        body = parameter(eqn.params["call" if name == "custom_vmap_call" else "call_jaxpr"])
        matters = order and (differentiable or name == "custom_vmap_call")
        return body, _rule(eqn, order, differentiable) if matters else None

    described = []
    for eqn in jaxpr.eqns:
        described.append((eqn.primitive, eqn.ctx, tuple(map(atom, eqn.invars)), parameters(eqn)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    return tuple(var.aval for var in inputs), tuple(described), tuple(map(atom, jaxpr.outvars))


def _rule(eqn: JaxprEqn, order: int, differentiable: bool) -> Hashable:
    """Describes a custom rule, which is a Python function, by tracing what it does."""
    applied = functools.partial(_RULES[eqn.primitive.name], eqn)
    try:
        closed = jax.make_jaxpr(applied)(*(var.aval for var in eqn.invars))
    except Exception as error:
        # A rule may refuse on purpose. It will do so again if it is ever needed.
        return type(error).__name__
    return _structure(closed.jaxpr, order - 1, differentiable), *map(_array_key, closed.consts)


def _of_floats(eqn: JaxprEqn, operands: tuple[Any, ...]) -> tuple[Any, list[Any]]:
    """Returns the operation as a function of the operands that have derivatives, and those."""
    places = range(eqn.params["num_consts"], len(operands))
    moving = [place for place in places if jnp.issubdtype(operands[place].dtype, jnp.inexact)]

    def call(*values: Any) -> list[Any]:
        given = dict(zip(moving, values, strict=True))
        results = perform(eqn, *(given.get(i, operand) for i, operand in enumerate(operands)))
        return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

    return call, [operands[place] for place in moving]


def _forward(eqn: JaxprEqn, *operands: Any) -> Any:
    call, values = _of_floats(eqn, operands)
    return jax.jvp(call, values, [jnp.copy(value) for value in values])


def _backward(eqn: JaxprEqn, *operands: Any) -> Any:
    call, values = _of_floats(eqn, operands)
    results, pullback = jax.vjp(call, *values)
    return results, pullback([jnp.copy(result) for result in results])


def _mapped(eqn: JaxprEqn, *operands: Any) -> Any:
    count = len(eqn.params["call"].in_avals) - eqn.params["in_tree"].children()[1].num_leaves
    pairs = (jnp.stack([operand, operand]) for operand in operands[count:])
    return jax.vmap(functools.partial(perform, eqn, *operands[:count]))(*pairs)


_RULES = {"custom_jvp_call": _forward, "custom_vjp_call": _backward, "custom_vmap_call": _mapped}


def _array_key(value: Any) -> Hashable:
    opaque = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)
    if opaque or isinstance(value, jax.core.Tracer):
        return object()
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
