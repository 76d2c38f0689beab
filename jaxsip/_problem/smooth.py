"""A convex function that is known only by its JAX program, which is what `Smooth` costs sum to.

A function such as an entropy is not finite on or beyond its bounds. It is then evaluated at z, the
nearest point that lies a margin inside them, and continued by its tangent there. A convex function
lies above its tangents, so no answer moves by more than that margin.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import dot, epsilon, take, with_value
from jaxsip._linalg.sparse import Sparse, columns_times, finite_entries, rows_times
from jaxsip._problem.operators import hessian_of
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._qp.constraints import Bounds
from jaxsip._tracing.records import record, static


class Transposition(NamedTuple):
    """Takes each matrix in x that a `PSDCone` holds to its conjugate transpose."""

    places: Array
    signs: Array


@record
class SmoothFunction:
    """weight (the sum of the user's functions + quadratic).

    Attributes:
        functions: Each takes a flat x to a vector of one number.
        quadratic: The other costs, if there are any.
        pattern: That of the Hessian, or None if it is full.
        weight: See `QuadraticFunction`.
        scales: If they are given, the argument is x / scales.
        inside: The bounds on z.
        transposition: If it is given, the user's functions see only the symmetric part of those
            matrices. A log determinant is convex on no others.
        rigid: Whether z follows every change in x, as it must for the derivative of an answer,
            where the bounds may move too.
    """

    functions: tuple[Partial, ...]
    quadratic: QuadraticFunction | None
    pattern: Sparse | None = static(None)
    weight: Any = 1.0
    scales: Array | None = None
    inside: Bounds | None = None
    transposition: Transposition | None = None
    rigid: bool = static(False)

    is_quadratic: ClassVar[bool] = False

    def unextended(self, x: Array) -> Array:
        """Returns the user's cost as it is, without the weight."""
        x = x if self.scales is None else self.scales * x
        total: Any = 0 if self.quadratic is None else self.quadratic.value(x)
        if self.transposition is not None:
            x = (x + self.transposition.signs * take(x, self.transposition.places)) / 2
        return sum((function(x)[0] for function in self.functions), total)

    def held(self, x: Array) -> Array:
        """Returns z."""
        if self.inside is None:
            return x
        lower, upper = self.inside.lower, self.inside.upper
        z = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
        return with_value(x, z) if self.rigid else z

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        z = self.held(x)
        value, gradient = jax.value_and_grad(self.unextended)(z)
        if self.inside is not None:
            value += dot(lax.stop_gradient(gradient), x - z)
        return self._weighted(value), self._weighted(gradient)

    def value(self, x: Array) -> Array:
        return self.value_and_gradient(x)[0]

    def gradient(self, x: Array) -> Array:
        return self.value_and_gradient(x)[1]

    def curvature_times(self, x: Array, vector: Array) -> Array:
        z = self.held(x)
        free = (z == x) | self.rigid
        _, image = jax.jvp(jax.grad(self.unextended), (z,), (jnp.where(free, vector, 0),))
        return self._weighted(jnp.where(free, image, 0))

    def quadratic_model(self, x: Array) -> QuadraticFunction:
        z = self.held(x)
        gradient, product = jax.linearize(jax.grad(self.unextended), z)
        matrix = hessian_of(product, self.pattern, x, "Smooth: the Hessian")
        if self.inside is not None and not self.rigid:
            # The tangent has no curvature.
            free = (z == x).astype(x.dtype)
            matrix = (
                free * matrix if matrix.ndim == 1 else rows_times(free, columns_times(matrix, free))
            )
        # A second derivative may be undefined at single points, as that of a norm to a power is.
        matrix = finite_entries(matrix)
        linear = gradient - (matrix * x if matrix.ndim == 1 else matrix @ x)
        return QuadraticFunction(
            linear=jnp.where(self.weight == 0, 0, linear), matrix=matrix, weight=self.weight
        )

    def rounding(self, x: Array) -> Array:
        return epsilon(x) * dot(jnp.abs(self.gradient(x)), jnp.abs(x))

    def weighted(self, factor: Any) -> "SmoothFunction":
        return dataclasses.replace(self, weight=self.weight * factor)

    def on_scaled(self, scales: Array) -> "SmoothFunction":
        return dataclasses.replace(self, scales=scales)

    def cleaned(self) -> tuple["SmoothFunction", Array]:
        """A function may have a use for an infinite parameter, so only NaN is a flaw there."""
        flaws = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(self.functions)]
        quadratic, flaw = self.quadratic.cleaned() if self.quadratic else (None, False)
        return dataclasses.replace(self, quadratic=quadratic), jnp.any(jnp.array([flaw, *flaws]))

    def frozen(self) -> "SmoothFunction":
        return lax.stop_gradient(self)

    def to_differentiate(self, solved: Array) -> "SmoothFunction":
        """An instance that is not `solved` may be outside the domain, where derivatives are NaN.

        Its data are cut off from them, since a batch may share those data.
        """

        def gated(leaf: Any) -> Any:
            inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            return jnp.where(solved, leaf, lax.stop_gradient(leaf)) if inexact else leaf

        return dataclasses.replace(self, functions=jax.tree.map(gated, self.functions), rigid=True)

    def _weighted(self, array: Array) -> Array:
        """Once the cost is dropped, the iterates may leave its domain."""
        return jnp.where(self.weight == 0, 0, self.weight * array)
