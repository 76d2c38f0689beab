"""A JAX function of a list of arrays, with the functions that PyTorch's transformations ask for.

Each of those is an operation again, which is what gives derivatives of every order. An operation
serves one list of shapes, and is compiled when it is first run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Function = Callable[..., list[Array]]
# The places of some inputs or outputs.
Places = tuple[int, ...]


def _kept(method: Callable[..., "Operation"]) -> Callable[..., "Operation"]:
    """Keeps a derived operation, and so its compiled program, for as long as its parent lives."""

    @functools.wraps(method)
    def cached(self: "Operation", *args: Any) -> "Operation":
        if (method, args) not in self.derived:
            self.derived[method, args] = method(self, *args)
        return self.derived[method, args]

    return cached


class Operation:
    """The function, and whether it runs with 64-bit types.

    Attributes:
        records: Whether a backward pass is worth preparing during the forward one.
    """

    def __init__(self, function: Function, x64: bool, *, records: bool = False) -> None:
        self.function, self.x64, self.records = function, x64, records
        self.jitted = jax.jit(function)
        self.derived: dict[Any, Operation] = {}

    def answers(self, outputs: Sequence[Any]) -> Sequence[Any]:
        """Returns the outputs that the caller sees."""
        return outputs

    @_kept
    def recording(self, moving: Places) -> "Operation":
        return _Recording(self, moving)

    @_kept
    def pushforward(self, moving: Places) -> "Operation":
        """Takes the inputs and the tangents of some, and returns those of the inexact outputs."""

        def tangents(*arrays: Array) -> list[Array]:
            inputs, given = arrays[: -len(moving)], arrays[-len(moving) :]
            _, found = jax.jvp(*_of_some(self.function, inputs, moving), given)
            return [own for own in found if own.dtype != jax.dtypes.float0]

        return Operation(tangents, self.x64)

    @_kept
    def pullback(self, moving: Places, used: Places, count: int) -> "Operation":
        """Takes `count` inputs, the cotangents of the `used` outputs, and any record."""

        def gradients(*arrays: Array) -> list[Array]:
            inputs, cotangents = arrays[:count], arrays[count : count + len(used)]
            function, primals = _of_some(self.function, inputs, moving)
            return _transposed(jax.linearize(function, *primals)[1], primals, used, cotangents)

        return Operation(gradients, self.x64)

    @_kept
    def mapped(self, axes: tuple[int | None, ...], count: int) -> "Operation":
        """Maps over `count` instances. Each count has its own shapes, and so its own operation."""
        return Operation(jax.vmap(self.function, axes), self.x64, records=self.records)


class _Recording(Operation):
    """Also returns what the derivative needs, so that a backward pass does not solve again.

    That is hundreds of arrays. They are joined into one for each dtype, since every tensor that
    passes through PyTorch costs tens of microseconds.
    """

    def __init__(self, plain: Operation, moving: Places) -> None:
        self.plain, self.moving = plain, moving
        super().__init__(self._recorded, plain.x64)

    def answers(self, outputs: Sequence[Any]) -> Sequence[Any]:
        return outputs[: self._count]

    def pushforward(self, moving: Places) -> Operation:  # type: ignore[override]
        return self.plain.pushforward(moving)

    @_kept
    def pullback(self, moving: Places, used: Places, count: int) -> Operation:
        from_inputs = self.plain.pullback(moving, used, count)
        if not set(moving) <= set(self.moving):
            return from_inputs

        @jax.custom_jvp
        def gradients(*arrays: Array) -> list[Array]:
            cotangents, joined = arrays[count : count + len(used)], arrays[count + len(used) :]
            primals = [arrays[place] for place in self.moving]
            found = _transposed(self._restored(joined), primals, used, cotangents)
            return [found[self.moving.index(place)] for place in moving]

        # The record has no derivative, so a second derivative starts from the inputs again.
        gradients.defjvp(lambda *both: jax.jvp(from_inputs.function, *both))
        return Operation(gradients, self.x64)

    def _recorded(self, *inputs: Array) -> list[Array]:
        function, primals = _of_some(self.plain.function, inputs, self.moving)
        outputs, linear = jax.linearize(function, *primals)
        leaves, self._tree = jax.tree.flatten(linear)
        self._count, self._kinds = len(outputs), list(map(jax.typeof, leaves))
        dtypes = dict.fromkeys(kind.dtype for kind in self._kinds)
        pairs = list(zip(leaves, self._kinds, strict=True))
        joined = [
            jnp.concatenate([jnp.ravel(leaf) for leaf, kind in pairs if kind.dtype == dtype])
            for dtype in dtypes
        ]
        return [*outputs, *jax.lax.stop_gradient(joined)]

    def _restored(self, joined: Sequence[Array]) -> Function:
        parts = {}
        for array in joined:
            sizes = [kind.size for kind in self._kinds if kind.dtype == array.dtype]
            parts[array.dtype] = iter(jnp.split(array, np.cumsum(sizes)[:-1]))
        return jax.tree.unflatten(
            self._tree, [next(parts[own.dtype]).reshape(own.shape) for own in self._kinds]
        )


def _of_some(
    function: Function, inputs: Sequence[Array], moving: Places
) -> tuple[Function, tuple[Array, ...]]:
    """Returns the function of the `moving` inputs alone, and those inputs."""

    def restricted(*own: Array) -> list[Array]:
        given = dict(zip(moving, own, strict=True))
        return function(*(given.get(place, array) for place, array in enumerate(inputs)))

    return restricted, tuple(inputs[place] for place in moving)


def _transposed(
    linear: Function, primals: Sequence[Array], used: Places, cotangents: Sequence[Array]
) -> list[Array]:
    """Outputs that are not `used` cost nothing. PyTorch's complex gradient is JAX's conjugate."""

    def of_used(*tangents: Array) -> list[Array]:
        outputs = linear(*tangents)
        return [outputs[place] for place in used]

    found = jax.linear_transpose(of_used, *primals)(list(map(jnp.conj, cotangents)))
    return list(map(jnp.conj, found))
