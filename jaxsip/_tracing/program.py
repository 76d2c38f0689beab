"""A traced function as a value: its operations apart from the arrays it captured.

Two Python functions that do the same operations on arrays of the same shapes give equal
programs. That lets a fresh lambda reuse a compilation, and makes captured arrays ordinary
pytree leaves that can be batched and differentiated.
"""

from collections.abc import Hashable
from functools import partial
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var


def detached(closed: ClosedJaxpr) -> tuple[Jaxpr, list[Any]]:
    """Separates a trace from the values that it captured, which become its first inputs.

    JAX writes captured scalars into the operations. Those passed to jitted functions, such as the
    radius of a ball, are taken out again, so that a new value gives the same program.
    """
    variables, values, eqns = list(closed.jaxpr.constvars), list(closed.consts), []
    for eqn in closed.jaxpr.eqns:
        operands: list[Any] = list(eqn.invars)
        for index, operand in enumerate(operands if eqn.primitive.name == "jit" else ()):
            dtype = getattr(operand.aval, "dtype", None)
            if isinstance(operand, Literal) and dtype in (np.float32, np.float64):
                operands[index] = Var(operand.aval)
                variables.append(operands[index])
                values.append(np.asarray(operand.val, dtype))
        eqns.append(eqn.replace(invars=operands))
    return closed.jaxpr.replace(constvars=variables, eqns=eqns), values


class Program:
    """The operations of a traced function, compared by structure."""

    def __init__(self, jaxpr: Jaxpr, inputs: Any, outputs: Any, source: Hashable) -> None:
        self.jaxpr = jaxpr
        self.output_tree: Any = jax.tree.structure(outputs)
        self.inputs, self.outputs = list(inputs), outputs
        self._key = (_structure(self.jaxpr, source), self.output_tree)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def _structure(jaxpr: Jaxpr, opaque: Hashable) -> Hashable:
    """Describes a jaxpr; `opaque` stands for what cannot be compared, such as derivative rules."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}

    def atom(var: Any) -> Hashable:
        return (var.aval, _array_key(var.val)) if isinstance(var, Literal) else numbers[var]

    def parameter(value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            return _structure(value.jaxpr, opaque), tuple(map(_array_key, value.consts))
        if isinstance(value, Jaxpr):
            return _structure(value, opaque)
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        is_rule = isinstance(value, FunctionType | partial) or hasattr(value, "call_wrapped")
        if is_rule or not isinstance(value, Hashable):
            return opaque
        return value

    operations = []
    for eqn in jaxpr.eqns:
        # JAX caches the body of a jitted function, so its identity serves and saves a long walk.
        jitted = eqn.primitive.name == "jit"
        parameters = tuple(
            (name, value if jitted and name == "jaxpr" else parameter(value))
            for name, value in eqn.params.items()
        )
        operations.append((eqn.primitive, tuple(map(atom, eqn.invars)), parameters))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    return tuple(var.aval for var in inputs), tuple(operations), tuple(map(atom, jaxpr.outvars))


def _array_key(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
