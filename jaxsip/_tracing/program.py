"""A traced function as a value: its operations apart from the arrays it captured.

Two Python functions that do the same operations on arrays of the same shapes give equal
programs. That lets a fresh lambda reuse a compilation, and makes captured arrays ordinary
pytree leaves that can be batched and differentiated.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class Program:
    """The operations of a traced function, compared by structure."""

    def __init__(self, closed: ClosedJaxpr, outputs: Any, source: Callable[..., Any]) -> None:
        # Detached from the captured values, which may be large or may be tracers.
        self.jaxpr = closed.jaxpr.replace(constvars=list(closed.jaxpr.constvars))
        shapes, self.output_tree = jax.tree.flatten(outputs)
        self.inputs, self.outputs = list(closed.in_avals), outputs
        self._source = source
        self._key = (_structure(self.jaxpr, id(source)), self.output_tree, len(shapes))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return getattr(self._source, "__name__", "function")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A callable pytree whose leaves are the arrays that a function captured."""

    captured: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.captured, *jax.tree.leaves(args))
        return self.program.output_tree.unflatten(results)


def stage(fn: Callable[..., Any], *examples: Any, source: Any = None) -> Staged:
    """Traces `fn` for arguments shaped like `examples`.

    Args:
        fn: The function to trace.
        *examples: Pytrees of arrays or of `jax.ShapeDtypeStruct`.
        source: The user's function, where `fn` only wraps it.
    """
    # JAX caches traces by function; a new wrapper makes it read the captured values again.
    closed, outputs = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
    return Staged(list(closed.consts), Program(closed, outputs, fn if source is None else source))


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
