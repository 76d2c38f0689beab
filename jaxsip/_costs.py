"""The costs that `minimize` takes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import adjoint
from jaxsip._linalg.sparse import Matrix, Sparse, dense, mapped
from jaxsip._problem.functions import ConvexFunction
from jaxsip._problem.gathering import named
from jaxsip._problem.operators import hessian_of, matrix_of, pattern_of
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.smooth import SmoothFunction
from jaxsip._sets.base import Described
from jaxsip._sets.formats import is_sparse
from jaxsip._sets.functions import WithFunction
from jaxsip._sets.maps import affine_parts, image_of, stage_map
from jaxsip._sets.reading import (
    BATCH_HINT,
    as_array,
    as_matrix,
    as_tree,
    better_dense,
    check_matrix,
    stored_entries,
)
from jaxsip._sets.rows import read_square, read_system
from jaxsip._sets.space import Space


class Cost(Described):
    """A convex function of x, and a pytree whose leaves are its arrays."""

    def _bind(self, space: Space) -> Self:
        """Returns this cost with its Python function traced for points of `space`."""
        raise NotImplementedError


class _QuadraticCost(Cost):
    """A quadratic in x, or in a linear function of x.

    Attributes:
        of: That function, until it is traced.
        _staged: The same afterwards.
    """

    _static = ("of",)
    # These defaults also serve a cost that was pickled without them.
    of: Any = None
    _staged: Any = None

    def _set_function(self, of: Any) -> None:
        if of is not None and not callable(of):
            raise TypeError(
                f"{type(self).__name__}: of must be a linear function such as lambda x: x['u'], "
                f"not {of!r}."
            )
        self.of = of

    def _bind(self, space: Space) -> Self:
        return (
            self if self.of is None else self._replace(of=None, _staged=stage_map(self.of, space))
        )

    def _function(self, space: Space, hints: Sequence[Any]) -> QuadraticFunction:
        """Checks shapes, and describes the cost on flat vectors. `hints` are for its leaves."""
        if self._staged is None:
            return self._on(space)
        inner, (linear, constant) = self._on(image_of(self._staged)), self._affine_parts(space)
        zero = jnp.zeros(space.size, space.dtype)
        matrix = None
        if inner.has_hessian:
            product = functools.partial(_QuadraticCost._hessian_product, space=space)
            pattern = pattern_of(lambda v, own: product(own, v), zero, self, hints)
            name = f"{type(self).__name__}: of"
            matrix = _stored(hessian_of(functools.partial(product, self), pattern, zero, name))
        return QuadraticFunction(
            linear=adjoint(linear, zero)(inner.gradient(constant)),
            matrix=matrix,
            constant=inner.value(constant),
        )

    def _on(self, space: Space) -> QuadraticFunction:
        """Returns the quadratic on the space that its arrays are shaped for."""
        raise NotImplementedError

    def _affine_parts(self, space: Space) -> tuple[Partial, Array]:
        return affine_parts(self._staged, space, type(self).__name__, "Smooth")

    def _hessian_product(self, vector: Array, space: Space) -> Array:
        inner, (linear, _) = self._on(image_of(self._staged)), self._affine_parts(space)
        return adjoint(linear, vector)(inner.hessian_product(linear(vector)))


class Linear(_QuadraticCost):
    """q . x, where `q` broadcasts to x as a `Box`'s bounds do.

    With `of`, a linear function such as `lambda x: x["u"]`, the cost is q . of(x), and `q`
    broadcasts to of(x).

    Examples:
        >>> print(jaxsip.minimize(jaxsip.Linear([1.0, -2.0]), [0.0, 0.0], jaxsip.Box(0.0, 1.0)).x)
        [0. 1.]
    """

    _dynamic = ("q", "_staged")

    def __init__(self, q: Any, *, of: Callable[[Any], Any] | None = None) -> None:
        self._set_function(of)
        self.q = as_tree(q, "Linear: q", real=False)

    def _on(self, space: Space) -> QuadraticFunction:
        return QuadraticFunction(space.spread(self.q, "Linear: q", broadcast=True))


class Quadratic(_QuadraticCost):
    """x' Q x / 2 + q . x, for a positive semidefinite Q of which only the symmetric part counts.

    `Q` is a dense or sparse matrix of x.size squared, or weights that broadcast to x, which are
    its diagonal and may be zero. One that is indefinite gives `INVALID_INPUT`. With `of`, a
    linear function, of(x) takes the place of x.

    Examples:
        >>> cost = jaxsip.Quadratic([2.0, 0.0], [-1.0, -1.0])
        >>> print(jaxsip.minimize(cost, [0.0, 0.0], jaxsip.Box(0.0, 1.0)).x.round(3))
        [0.5 1. ]
    """

    _dynamic = ("Q", "q", "_staged")

    def __init__(self, Q: Any, q: Any = 0.0, *, of: Callable[[Any], Any] | None = None) -> None:
        self._set_function(of)
        if is_sparse(Q) or isinstance(Q, Sparse):
            self.Q = as_matrix(Q, "Quadratic: Q", real=False)
            self._stored_entries = stored_entries(Q, self.Q)
        else:
            check_matrix(Q, "Quadratic: Q", square=True)
            self.Q = as_tree(Q, "Quadratic: Q", real=False)
        self.q = as_tree(q, "Quadratic: q", real=False)

    def _on(self, space: Space) -> QuadraticFunction:
        linear, square = space.spread(self.q, "Quadratic: q", broadcast=True), (space.entries,) * 2
        if getattr(self.Q, "shape", None) == square:
            return QuadraticFunction(linear, _symmetric(read_square(self.Q, space)))
        try:
            if not isinstance(self.Q, Sparse):
                return QuadraticFunction(linear, space.weights(self.Q, "Quadratic: Q"))
        except ValueError:
            pass
        shape = self.Q.shape if isinstance(self.Q, Sparse) else Space.of(self.Q)
        raise ValueError(
            space.missing_keys(self.Q, "Quadratic: Q")
            or f"Quadratic: Q has shape {shape}; expected weights that broadcast to x, {space}, "
            f"or a matrix {square}. {BATCH_HINT}"
        )


class LeastSquares(_QuadraticCost):
    """norm(A x - b)^2 / 2, for a dense or sparse A of any shape and rank, with x flattened.

    A dense A is never squared, so the answer is as accurate as its own conditioning allows. `A` may
    also be a linear function such as `lambda x: jnp.diff(x["u"])`, to whose result `b` broadcasts.

    Examples:
        >>> cost = jaxsip.LeastSquares([[1.0, 0.0], [1.0, 1.0]], [2.0, 1.0])
        >>> print(jaxsip.minimize(cost, [0.0, 0.0], jaxsip.Box(0.0, jnp.inf)).x.round(3))
        [1.5 0. ]
    """

    _dynamic = ("A", "b", "_staged")

    def __init__(self, A: Any, b: Any) -> None:
        if callable(A):
            self.of, self.A, self.b = A, None, as_tree(b, "LeastSquares: b", real=False)
            return
        self.A = as_matrix(A, "LeastSquares: A", real=False)
        self._stored_entries = stored_entries(A, self.A)
        self.b = as_array(b, "LeastSquares: b", real=False)

    def _function(self, space: Space, hints: Sequence[Any]) -> QuadraticFunction:
        zero = jnp.zeros(space.size, space.dtype)
        if self._staged is None:
            rows, targets = read_system(self.A, self.b, space, "LeastSquares")
        else:
            linear, constant = self._affine_parts(space)
            pattern = pattern_of(lambda v, own: own._affine_parts(space)[0](v), zero, self, hints)
            rows = _stored(matrix_of(linear, pattern, zero, "LeastSquares: A"))
            image = image_of(self._staged)
            targets = image.spread(self.b, "LeastSquares: b", broadcast=True) - constant
        if not len(rows):
            return QuadraticFunction(zero)
        return QuadraticFunction(linear=zero, matrix=None, rows=rows, targets=targets)


class Smooth(WithFunction, Cost):
    """fn(x, *params), for a convex JAX function with a scalar value and two derivatives.

    `params` are arrays or pytrees of arrays; they, and arrays that `fn` captures, can be batched
    and differentiated. `fn` may be NaN or infinite outside its domain. Then x0 must lie in that
    domain, unless bounds, a `Simplex` or a `PSDCone` keep x there.

    Negative curvature gives `INVALID_INPUT`, and a cost that falls without end gives `DIVERGED`.

    Examples:
        Log utility under a budget:

        >>> cost = jaxsip.Smooth(lambda x, w: -w @ jnp.log(x), [1.0, 3.0])
        >>> print(jaxsip.minimize(cost, [0.0, 0.0], jaxsip.Simplex(100.0)).x.round(3))
        [25. 75.]
    """

    def _check(self, result: Any, space: Space) -> None:
        values = Space.of(result)
        if values.size != 1 or not jnp.issubdtype(values.dtype, jnp.floating):
            raise TypeError(
                f"Smooth: fn must return one real number, not {result!r}. Sum its terms. "
                f"{BATCH_HINT}"
            )


def listed(cost: Any) -> tuple[Cost, ...]:
    """Checks the user's cost, or list of them."""
    costs = tuple(cost) if isinstance(cost, Sequence | Iterator) else (cost,)
    for one in costs:
        if not isinstance(one, Cost):
            is_function = callable(one) and not isinstance(one, type)
            raise TypeError(
                "cost must be a Linear, Quadratic, LeastSquares or Smooth, or a list of them, not "
                f"{one!r}.{' Wrap a convex function in Smooth(fn).' * is_function}"
            )
    return costs


def bound(costs: tuple[Cost, ...], space: Space) -> tuple[Cost, ...]:
    """Traces the costs' functions. This runs at every call, outside `jit`."""
    return tuple(_named(costs, index, cost._bind, space) for index, cost in enumerate(costs))


def summed(costs: tuple[Cost, ...], space: Space, hints: Sequence[Any]) -> ConvexFunction:
    """Returns the sum of bound costs. Each of their leaves has one of the `hints`."""
    function = _sum(costs, space, hints)
    if isinstance(function, QuadraticFunction):
        return function

    def product(vector: Array, data: Any) -> Array:
        return _sum(data[0], space, hints).curvature_times(data[1], vector)

    x = jax.ShapeDtypeStruct((space.size,), space.dtype)
    return dataclasses.replace(function, pattern=pattern_of(product, x, (costs, x), [*hints, None]))


def _sum(
    costs: tuple[Cost, ...], space: Space, hints: Sequence[Any]
) -> QuadraticFunction | SmoothFunction:
    quadratics, functions, rest = [], [], iter(hints)
    for index, cost in enumerate(costs):
        own = [next(rest) for _ in jax.tree.leaves(cost)]
        if isinstance(cost, Smooth):
            functions.append(cost._flat(Space.of(cost._staged.program.outputs)))
        else:
            assert isinstance(cost, _QuadraticCost)
            describe = functools.partial(cost._function, hints=own)
            quadratics.append(_named(costs, index, describe, space))
    total = functools.reduce(QuadraticFunction.plus, quadratics) if quadratics else None
    if functions:
        return SmoothFunction(tuple(functions), total)
    return total or QuadraticFunction(jnp.zeros(space.size, space.dtype))


def _named(
    costs: tuple[Cost, ...], index: int, method: Callable[[Space], Any], space: Space
) -> Any:
    return method(space) if len(costs) == 1 else named(index, method, space, "cost")


def _stored(matrix: Matrix) -> Matrix:
    """Holds a small sparse matrix dense, as one that the user gave would be."""
    return dense(matrix) if isinstance(matrix, Sparse) and better_dense(*matrix.shape) else matrix


def _symmetric(matrix: Any) -> Any:
    """Returns the symmetric part, as a vector if that is known to be diagonal."""
    if not isinstance(matrix, Sparse):
        return (matrix + matrix.T) / 2
    if np.array_equal(matrix.rows.array, matrix.columns.array):
        return matrix @ jnp.ones(len(matrix), matrix.dtype)
    return mapped(lambda values: values / 2, matrix.plus(matrix.T))
