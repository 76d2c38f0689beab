"""Functions of symmetric matrices, with derivatives of every order at repeated eigenvalues.

Eigenvectors have no derivative where eigenvalues meet, but these functions do. Each derivative
solves a Sylvester equation S D + D S = R, in which the eigenvectors are only the means.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._numerics import epsilon, exact_products
from jaxsip._tracing.instances import one_at_a_time


class Spectrum(NamedTuple):
    values: Array
    vectors: Array

    def matrix(self, values: Array) -> Array:
        """Returns the matrix with these eigenvectors and the given eigenvalues."""
        return (self.vectors * values[None]) @ self.vectors.T


@one_at_a_time
def _eigh(matrix: Array) -> Spectrum:
    return Spectrum(*jnp.linalg.eigh(matrix, symmetrize_input=False))


def spectrum(matrix: Array) -> Spectrum:
    """Returns the eigenvalues, in rising order, and eigenvectors. Neither has a derivative."""
    return _eigh(lax.stop_gradient(matrix))


def positive_part(matrix: Array, known: Spectrum) -> Array:
    """Sets the negative eigenvalues of a symmetric matrix, whose spectrum is `known`, to zero."""
    return (matrix + _magnitude(matrix, known)) / 2


@jax.custom_jvp
def _magnitude(matrix: Array, known: Spectrum) -> Array:
    return known.matrix(jnp.abs(known.values))


@_magnitude.defjvp
def _magnitude_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # M = |X| has M M = X X, so M dM + dM M = X dX + dX X.
    (matrix, known), (change, _) = primals, tangents
    with exact_products():
        magnitude = _magnitude(matrix, known)
        half = matrix @ change
        return magnitude, _sylvester(
            magnitude, known._replace(values=jnp.abs(known.values)), half + half.T
        )


@jax.custom_jvp
def inverse_root(matrix: Array, known: Spectrum) -> Array:
    """Returns the inverse square root of a positive definite matrix whose spectrum is `known`."""
    return known.matrix(lax.rsqrt(known.values))


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # S = X^(-1/2) has S S = inv(X), so S dS + dS S = -inv(X) dX inv(X).
    (matrix, known), (change, _) = primals, tangents
    with exact_products():
        result = inverse_root(matrix, known)
        inverse = result @ result
        return result, _sylvester(
            result, known._replace(values=lax.rsqrt(known.values)), -inverse @ change @ inverse
        )


def _sylvester(matrix: Array, known: Spectrum, right: Array) -> Array:
    values, vectors = lax.stop_gradient(known)
    sums = values[:, None] + values[None]
    # Below this size a sum is a kink: dividing by it would only magnify rounding.
    resolved = sums > epsilon(matrix) ** (2 / 3) * jnp.max(values)
    weights = jnp.where(resolved, 1 / jnp.where(resolved, sums, 1), 0)

    def solve(_: Any, right: Array) -> Array:
        return vectors @ (weights * (vectors.T @ right @ vectors)) @ vectors.T

    return lax.custom_linear_solve(lambda d: matrix @ d + d @ matrix, right, solve, symmetric=True)
