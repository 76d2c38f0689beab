"""Functions of symmetric matrices, with derivatives of every order at repeated eigenvalues.

Eigenvectors have no derivative where eigenvalues meet, but these functions do. Each derivative
solves a Sylvester equation S D + D S = R, in which the eigenvectors are only the means.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon, vanishes
from jaxsip._linalg.graded import eigh
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.rules import LastingJvp


class Spectrum(NamedTuple):
    """Eigenvalues, and eigenvectors as columns. A diagonal matrix has None for those."""

    values: Array
    vectors: Any

    def matrix(self, values: Array) -> Array:
        """Returns the matrix with these eigenvectors and the given eigenvalues."""
        if self.vectors is None:
            return jnp.diag(values)
        return (self.vectors * values[None]) @ self.vectors.T


def spectrum(matrix: Array) -> Spectrum:
    """Returns the eigenvalues, in rising order, and eigenvectors. Neither has a derivative."""
    return Spectrum(*eigh(lax.stop_gradient(matrix)))


@LastingJvp
def positive_part(matrix: Array, known: Spectrum) -> Array:
    """Sets the negative eigenvalues of a symmetric matrix, whose spectrum is `known`, to zero."""
    # A factor times its transpose is symmetric as it stands.
    factor = known.vectors * jnp.sqrt(jnp.maximum(known.values, 0))[None]
    return factor @ factor.T


@positive_part.defjvp
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The positive part is (X + sqrt(X X)) / 2.
    matrix, known = primals
    values, vectors = lax.stop_gradient(known)

    def by_root(matrix: Array) -> Array:
        twice = matrix + square_root(matrix @ matrix, Spectrum(jnp.abs(values), None))
        return (twice + twice.T) / 4

    with exact_products():
        # In the eigenvectors' basis X is diagonal, and X X keeps its small eigenvalues.
        turned = vectors.T @ (matrix - lax.stop_gradient(matrix)) @ vectors + jnp.diag(values)
        _, change = jax.jvp(by_root, (turned,), (vectors.T @ tangents[0] @ vectors,))
        return positive_part(matrix, known), vectors @ change @ vectors.T


@LastingJvp
def square_root(matrix: Array, root: Spectrum) -> Array:
    """Returns the square root of a positive semidefinite matrix, given the root's spectrum."""
    return root.matrix(root.values)


@square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # S S = X, so S dS + dS S = dX.
    (matrix, root), (change, _) = primals, tangents
    with exact_products():
        result = square_root(matrix, root)
        return result, _sylvester(result, root, change)


def right_divide(top: Array, matrix: Array, known: Spectrum) -> Array:
    """Returns top @ inv(matrix), for a positive definite matrix whose spectrum is `known`."""
    values, vectors = lax.stop_gradient(known)

    def solve(_: Any, right: Array) -> Array:
        return (right @ vectors / values[None]) @ vectors.T

    return lax.custom_linear_solve(lambda y: y @ matrix, top, solve, symmetric=True)


def _sylvester(matrix: Array, known: Spectrum, right: Array) -> Array:
    values, vectors = lax.stop_gradient(known)
    sums = values[:, None] + values[None]
    # Below this size a sum is a kink: dividing by it would only magnify rounding.
    resolved = ~vanishes(sums - 4 * epsilon(matrix) * jnp.max(values))
    weights = jnp.where(resolved, 1 / jnp.where(resolved, sums, 1), 0)

    def solve(_: Any, right: Array) -> Array:
        if vectors is None:
            return weights * right
        return vectors @ (weights * (vectors.T @ right @ vectors)) @ vectors.T

    return lax.custom_linear_solve(lambda d: matrix @ d + d @ matrix, right, solve, symmetric=True)
