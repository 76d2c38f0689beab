"""Sets given by the user's own functions."""

import functools
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsip._sets.base import ConvexSet, Described
from jaxsip._sets.parts import Level, Part, Projected
from jaxsip._sets.reading import check_dense, from_table, is_numbers
from jaxsip._sets.space import Space, is_complex
from jaxsip._tracing.smoothness import is_smooth
from jaxsip._tracing.staging import Staged, stage


class WithFunction(Described):
    """Holds a user's function of x with its parameters, and traces it."""

    _dynamic = ("params", "_staged")
    _static = ("fn",)

    def __init__(self, fn: Callable[..., Any], *params: Any) -> None:
        if not callable(fn):
            raise TypeError(f"{type(self).__name__}: fn must be a function, not {fn!r}.")
        self.fn = fn
        self.params = tuple(
            np.asarray(param) if is_numbers(param) else from_table(param) for param in params
        )
        self._staged: Any = None

    def _bind(self, space: Space) -> Self:
        def cast(leaf: Any) -> Any:
            return space.cast(leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

        def call(vector: Array, params: tuple[Any, ...]) -> Array:
            result = self.fn(space.unflatten(vector), *jax.tree.map(cast, params))
            result = jax.tree.map(jnp.asarray, result)
            found = Space.of(result)
            if found.complex and not (space.complex and isinstance(self, Projection)):
                raise TypeError(f"{type(self).__name__}: fn returned complex numbers.")
            self._check(result, space)
            return jax.tree.map(lambda leaf: leaf if is_complex(leaf) else space.cast(leaf), result)

        vector = jax.ShapeDtypeStruct((space.size,), space.dtype)
        staged = stage(call, vector, self.params)
        return self._replace(fn=None, _staged=staged)

    def _check(self, result: Any, space: Space) -> None:
        raise NotImplementedError

    def _flat(self, values: Space) -> Partial:
        """Returns the bound function on flat vectors, given the space of its values."""
        return Partial(functools.partial(_call, values), self._staged, self.params)


class _FromFunction(WithFunction, ConvexSet):
    _takes_complex = True

    def _bind_among(self, traces: dict[Any, Any], space: Space) -> ConvexSet:
        leaves, tree = jax.tree.flatten(self.params)
        if not all(isinstance(leaf, Array | np.ndarray) for leaf in leaves):
            return self._bind(space)
        key = type(self), _identity(self.fn), tree, *map(jax.typeof, leaves)
        if key not in traces:
            traces[key] = self._bind(space)
        return self._replace(fn=None, _staged=traces[key]._staged)


def _identity(fn: Any) -> tuple[int, ...]:
    """Is the same for the functions that one lambda makes, if they read the same variables."""
    if not isinstance(fn, FunctionType) or fn.__kwdefaults__:
        return (id(fn),)
    read = (*(fn.__closure__ or ()), *(fn.__defaults__ or ()))
    return id(fn.__code__), id(fn.__globals__), *map(id, read)


def _call(space: Space, staged: Staged, params: tuple[Any, ...], x: Array) -> Array:
    return space.flatten(staged(x, params))


class Projection(_FromFunction):
    """The closed convex set onto which `fn(x, *params)` projects.

    `fn` is a pure JAX function that returns a point like x. `params` are arrays or pytrees of
    arrays; they, and arrays that `fn` captures, can be batched and differentiated.

    Examples:
        >>> floor = jaxsip.Projection(jnp.maximum, 1.0)
        >>> print(floor.project([0.0, 2.0]))
        [1. 2.]
    """

    def _check(self, result: Any, space: Space) -> None:
        found = Space.of(result)
        if (found.tree, found.shapes) != (space.tree, space.shapes):
            raise ValueError(
                f"Projection: fn returned shape {found}; it must return a point shaped like x, "
                f"{space}."
            )

    def _parts(self, space: Space) -> list[Part]:
        return [Projected(self._flat(space), space.size, builtin=False, flat_sided=True)]


class Sublevel(_FromFunction):
    """fn(x, *params) <= 0, for a convex JAX function with a scalar or array value.

    The set is cut by the gradient of `fn`. Its violation is fn(x) / norm(gradient), the distance
    to that cut: never more than the distance to the set, and equal to it in the limit.

    Examples:
        >>> disc = jaxsip.Sublevel(lambda x: x @ x - 25.0)
        >>> print(disc.project([6.0, 8.0]).round(3))
        [3. 4.]
    """

    def _check(self, result: Any, space: Space) -> None:
        leaves = jax.tree.leaves(result)
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise TypeError(
                "Sublevel: fn must return real numbers that are at most 0 inside the set, such as "
                f"x @ x - 1, not {result!r}."
            )
        remedy = "Sum the constraints' positive parts, or use Each or Preimage with a simple set."
        check_dense(Space.of(result).size, space.size, "Sublevel: the Jacobian of fn", remedy)

    def _parts(self, space: Space) -> list[Part]:
        program = self._staged.program
        values = Space.of(program.outputs)
        return [Level(self._flat(values), values.size, is_smooth(program.jaxpr, program.captured))]

    def _multipliers(self, space: Space, duals: Iterator[Array]) -> Any:
        return Space.of(self._staged.program.outputs).unflatten(next(duals))
