"""A traced function as a value: its operations apart from the arrays it captured.

Two Python functions that do the same operations on arrays of the same shapes give equal
programs. That lets a fresh lambda reuse a compilation, and makes captured arrays ordinary
pytree leaves that can be batched and differentiated.
"""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Program:
    """The operations of a traced function, compared by structure."""

    def __init__(self, closed: ClosedJaxpr, outputs: Any, source: Hashable) -> None:
        # Detached from the captured values, which may be large or may be tracers.
        self.jaxpr = closed.jaxpr.replace(constvars=list(closed.jaxpr.constvars))
        self.output_tree = jax.tree.structure(outputs)
        self.inputs, self.outputs = list(closed.in_avals), outputs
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
        if callable(value) or hasattr(value, "call_wrapped") or not isinstance(value, Hashable):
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
