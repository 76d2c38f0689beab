"""A convex quadratic function, which is what the built-in costs sum to."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, dots, epsilon, flushed, largest
from jaxsip._linalg.sparse import (
    Matrix,
    Sparse,
    column_sums,
    columns_times,
    dense,
    finite_entries,
    identity,
    mapped,
    rows_times,
    stacked,
)
from jaxsip._linalg.whitening import Factor
from jaxsip._sets.parts import not_finite
from jaxsip._tracing.records import record

# A direction is in the null space of a fit if its image is within this many roundings of what was
# summed. It is generous, since the direction has errors of its own.
_NULL_ROUNDINGS = 32
# A gradient, or the residual of a fit, is zero if it is within this many roundings of what was
# summed. It is strict, since the multipliers are then discarded.
_LEAST_ROUNDINGS = 2


@record
class QuadraticFunction:
    """weight (linear . x + x' matrix x / 2 + norm(rows x - targets)^2 / 2 + constant).

    Attributes:
        matrix: Symmetric. A diagonal one is held as a vector.
        weight: Gives the gradient the unit of x, as the terms' duals have. It is zero once a solve
            has dropped the cost, to find out whether the sets meet.
        factor: That of the Hessian without the weight, if the route uses one.
    """

    linear: Array
    matrix: Matrix = None
    rows: Matrix = None
    targets: Any = None
    constant: Any = None
    weight: Any = 1.0
    factor: Factor | None = None

    is_quadratic: ClassVar[bool] = True

    def quadratic_model(self, x: Array) -> "QuadraticFunction":
        return self

    def curvature_times(self, x: Array, vector: Array) -> Array:
        return self.hessian_product(vector)

    def to_differentiate(self, solved: Array) -> "QuadraticFunction":
        return self

    @property
    def has_hessian(self) -> bool:
        return self.matrix is not None or self.rows is not None

    @property
    def has_dense_matrix(self) -> bool:
        parts = self.matrix, self.rows
        return any(isinstance(part, Array) and part.ndim == 2 for part in parts)

    @property
    def is_tall_and_dense(self) -> bool:
        """Whether products with the Hessian cost about as much as those with a full matrix."""
        wide = self.rows is not None and 2 * len(self.rows) < self.linear.size
        return dataclasses.replace(self, rows=None if wide else self.rows).has_dense_matrix

    @property
    def dropped(self) -> Array:
        return self.weight == 0

    def plus(self, other: "QuadraticFunction") -> "QuadraticFunction":
        fits = [own for own in (self, other) if own.rows is not None]
        constants = [own.constant for own in (self, other) if own.constant is not None]
        return QuadraticFunction(
            constant=sum(constants) if constants else None,
            linear=self.linear + other.linear,
            matrix=_sum(self.matrix, other.matrix),
            rows=stacked([own.rows for own in fits]) if fits else None,
            targets=jnp.concatenate([own.targets for own in fits]) if fits else None,
        )

    def weighted(self, factor: Any) -> "QuadraticFunction":
        return dataclasses.replace(self, weight=self.weight * factor)

    def on_scaled(self, scales: Array) -> "QuadraticFunction":
        """Returns this cost as a function of x / scales."""
        matrix = self.matrix
        if matrix is not None and matrix.ndim == 1:
            matrix = scales * matrix * scales
        elif matrix is not None:
            matrix = rows_times(scales, columns_times(matrix, scales))
        rows = None if self.rows is None else columns_times(self.rows, scales)
        return dataclasses.replace(self, linear=scales * self.linear, matrix=matrix, rows=rows)

    def cleaned(self) -> tuple["QuadraticFunction", Array]:
        """Replaces what is not finite, which would reach shared gradients, and says if any was."""
        parts: Any = self.linear, self.matrix, self.rows, self.targets, self.constant
        return QuadraticFunction(*finite_entries(parts)), not_finite(*parts)

    def frozen(self) -> "QuadraticFunction":
        """Returns the cost without derivatives or subnormal entries, which no weight can lift."""
        parts = lax.stop_gradient(
            (self.linear, self.matrix, self.rows, self.targets, self.constant)
        )
        return QuadraticFunction(*jax.tree.map(flushed, parts))

    def value(self, x: Array) -> Array:
        total = dot(self.linear + self._product(x) / 2, x)
        if self.rows is not None:
            residuals = self.rows @ x - self.targets
            total += dot(residuals, residuals) / 2
        return self.weight * (total if self.constant is None else total + self.constant)

    def gradient(self, x: Array) -> Array:
        total = self.linear + self._product(x)
        if self.rows is not None:
            total += (self.rows @ x - self.targets) @ self.rows
        return self.weight * total

    def hessian_product(self, vector: Array) -> Array:
        total = self._product(vector)
        return self.weight * (
            total if self.rows is None else total + self.rows @ vector @ self.rows
        )

    def curvature(self, vector: Array) -> Array:
        """Returns vector' Hessian vector."""
        image = vector[:0] if self.rows is None else self.rows @ vector
        return self.weight * (dot(vector, self._product(vector)) + dot(image, image))

    @property
    def diagonal(self) -> Array:
        """Of the Hessian."""
        total = jnp.zeros_like(self.linear) if self.matrix is None else diagonal_of(self.matrix)
        if self.rows is not None:
            total += column_sums(mapped(jnp.square, self.rows))
        return self.weight * flushed(jnp.maximum(total, 0))

    def gradient_sizes(self, x: Array) -> Array:
        """Returns the size of what is summed for each entry of the gradient."""
        return self._absolute().gradient(jnp.abs(x))

    def dual_sizes(self, x: Array) -> Array:
        """Returns `gradient_sizes` with a fit's residual taken as exact, as a dual variable is."""
        sizes = self._absolute()
        total = sizes.linear + sizes._product(jnp.abs(x))
        if self.rows is not None:
            total += jnp.abs(self.rows @ x - self.targets) @ sizes.rows
        return self.weight * total

    def gradient_shares(self, x: Array) -> Array:
        """Returns the size of each entry of the gradient over the largest, or one if it is zero."""
        sizes = self.gradient_sizes(x) + self.diagonal * largest([jnp.abs(x)], x)
        return jnp.where(sizes > 0, divide(sizes, largest([sizes], x)), 1)

    def rounding(self, x: Array) -> Array:
        """Returns how much rounding the data would change the value."""
        sizes, eps = self._absolute(), epsilon(x)
        total = dot(sizes.linear + sizes._product(jnp.abs(x)), jnp.abs(x))
        if self.rows is not None:
            noise = sizes.rows @ jnp.abs(x) - sizes.targets
            total += dot(jnp.abs(self.rows @ x - self.targets) + 4 * eps * noise, noise)
        return eps * self.weight * total

    def is_least_at(self, x: Array, slack: Array) -> Array:
        """Says whether x minimises the cost over all of space, if each entry may be `slack` off."""
        sizes, noise = self._absolute(), _LEAST_ROUNDINGS * epsilon(x)
        moves = noise * jnp.abs(x) + slack
        least = jnp.abs(self.linear + self._product(x)) <= noise * sizes.linear + sizes._product(
            moves
        )
        if self.rows is None:
            return jnp.all(least)
        residuals = jnp.abs(self.rows @ x - self.targets)
        return jnp.all(least) & jnp.all(residuals <= sizes.rows @ moves - noise * sizes.targets)

    def is_flat(self, direction: Array) -> Array:
        """Says whether the curvature along a direction is no more than the data's rounding."""
        sizes, lengths, eps = self._absolute(), jnp.abs(direction), epsilon(direction)
        pairs = (direction, self._product(direction)), (lengths, sizes._product(lengths))
        curvature, summed = dots(*pairs)
        flat = curvature <= eps * summed
        if self.rows is not None:
            image, most = self.rows @ direction, _NULL_ROUNDINGS * eps * (sizes.rows @ lengths)
            flat &= dot(image, image) <= dot(most, most)
        return flat

    def _product(self, x: Array) -> Array:
        if self.matrix is None:
            return jnp.zeros_like(x)
        return self.matrix * x if self.matrix.ndim == 1 else self.matrix @ x

    def _absolute(self) -> "QuadraticFunction":
        """Returns the cost in which nothing cancels at a positive x."""
        own = lax.stop_gradient(self)
        linear, matrix, rows = jax.tree.map(jnp.abs, (own.linear, own.matrix, own.rows))
        return QuadraticFunction(
            linear=linear,
            matrix=matrix,
            rows=rows,
            targets=None if rows is None else -abs(own.targets),
            weight=own.weight,
        )


def diagonal_of(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        return column_sums(matrix.only(matrix.rows.array == matrix.columns.array))
    if matrix.ndim == 1:
        return matrix
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def _sum(left: Matrix | None, right: Matrix | None) -> Matrix | None:
    if left is None or right is None:
        return right if left is None else left
    if left.ndim == right.ndim == 1:
        return left + right
    left, right = (
        rows_times(own, identity(len(own), own.dtype)) if own.ndim == 1 else own
        for own in (left, right)
    )
    if isinstance(left, Sparse) and isinstance(right, Sparse):
        return left.plus(right)
    return dense(left) + dense(right)
