"""Rows and bounds on the variables z in which a cost's Hessian is nearly the identity."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide
from jaxsip._linalg.sparse import Matrix, columns_times, row_norms, rows_times
from jaxsip._qp.pool import Limits, Pool


class Whitened(NamedTuple):
    """A step in x is basis' times one in z.

    Attributes:
        basis: A matrix, the diagonal of one, or None for the identity.
        matrices: The constraints as unit rows on z. Bounds stay bounds unless `basis` is a matrix.
        gains: What each constraint was multiplied by.
    """

    basis: Any
    matrices: tuple[Matrix, ...]
    gains: Array

    @classmethod
    def of(cls, pool: Pool, basis: Array | None) -> "Whitened":
        if basis is None:
            return cls(
                None, pool.matrices, jnp.ones(len(pool.limits.upper), pool.limits.upper.dtype)
            )
        if basis.ndim == 1:
            matrices = [columns_times(matrix, basis) for matrix in pool.matrices]
            of_bounds = [1 / basis] * pool.has_bounds
        else:
            rows = pool.normals(basis[0]).rows @ basis.T
            matrices, of_bounds = [jnp.concatenate([rows] + [basis.T] * pool.has_bounds)], []
        gains = [divide(1, row_norms(matrix), 1) for matrix in matrices]
        return cls(
            basis, tuple(map(rows_times, gains, matrices)), jnp.concatenate(gains + of_bounds)
        )

    def of_gradient(self, gradient: Array) -> Array:
        """Takes a gradient with respect to x to that with respect to z."""
        if self.basis is None:
            return gradient
        return self.basis * gradient if self.basis.ndim == 1 else self.basis @ gradient

    def to_step(self, step: Array) -> Array:
        """Takes a step in z to that in x."""
        if self.basis is None:
            return step
        return step * self.basis if self.basis.ndim == 1 else step @ self.basis


def scaled(limits: Limits, gains: Array, dual_gains: Array) -> Limits:
    """Multiplies the limits by `gains`, and the caps by `dual_gains`."""
    caps = None if limits.caps is None else limits.caps * dual_gains
    return Limits(gains * limits.lower, gains * limits.upper, caps)
