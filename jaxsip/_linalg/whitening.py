"""Finds variables in which a semidefinite Hessian H = Q + A' A is nearly the identity.

It factorises H plus a diagonal ridge, the least of a few that leaves the factor well defined. A' A
is never formed. A batch that shares H and its rows shares the factor.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg import hull
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._linalg.cholesky import factor_and_inverse
from jaxsip._tracing.instances import any_instance, select

# Without a ridge, the factor's condition number may be eps to minus this power. Normals that the
# change of variables brings closer than that would pass for parallel.
_CONDITION_POWER = 0.62
# Without a ridge, rounding Q may change its inverse by this share. Each round of refinement then
# gains more than a digit.
_MOST_INVERSE_ERROR = 0.05
# The usual ridge is this share of the diagonal, which is small enough for the proximal rounds to
# end soon.
_LEAST_RIDGE = 1e-10
# It is at least this many roundings for each root of n, which is what the factorisation's own
# rounding may take off an eigenvalue.
_RIDGE_ROUNDINGS = 4
# The wide ridge is this share of the diagonal. Under it, the active-set method finds the
# constraints of a support vector machine in a fifth of the steps.
_WIDE_RIDGE = 1e-3
# The wide ridge is used from this condition number on, where the unconstrained minimum lies very
# far outside the constraints.
_SINGULAR = 1e8
# Q is indefinite if it is so by more than this many roundings of its norm, for each root of n.
_INDEFINITE_ROUNDINGS = 64
# An entry without curvature gets eps to this power of the most that any has, which leaves half the
# digits for its steps.
_FLAT_POWER = 0.5
# Any entry gets at least eps to this power of what is usual for its place in the rows, so that the
# change of variables does not make rows parallel.
_LIGHT_POWER = 0.85


class Factor(NamedTuple):
    """`basis` is B with B (H + ridge) B' = I, or its diagonal if H is diagonal.

    Attributes:
        ridge: The diagonal that was added.
        condition: Of H + ridge, once its diagonal is scaled to one.
        indefinite: Whether Q is.
        singular: Whether H is so, or all but.
        wide_basis: If so, the basis for a wide ridge, and otherwise `basis` again.
    """

    basis: Array
    ridge: Array
    condition: Array
    indefinite: Array
    singular: Array
    wide_basis: Array


def leeway(size: int, rounding: float) -> float:
    """Returns how far below zero rounding may take an eigenvalue, as a share of the diagonal."""
    return _INDEFINITE_ROUNDINGS * rounding * size**0.5


def factorise(
    matrix: Any, rows: Any, diagonals: tuple[Array, Array], columns: Array, rounding: float
) -> Factor:
    """Returns the factor.

    Args:
        matrix: Q, its diagonal, or None.
        rows: A, or None.
        diagonals: Of Q and of H.
        columns: The squared length of each column of the constraints' unit rows.
        rounding: That of the data.
    """
    own, diagonal = diagonals
    size, eps, peak = len(diagonal), epsilon(diagonal), jnp.max(diagonal)
    lightest = jnp.where(diagonal > 0, eps ** (2 * _CONDITION_POWER), eps**_FLAT_POWER) * peak
    # An entry that is light for its place in the rows would make them all but parallel.
    usual = jnp.maximum(diagonal, jnp.minimum(columns * jnp.max(divide(diagonal, columns)), peak))
    lightest = jnp.maximum(lightest, eps**_LIGHT_POWER * usual)
    floors = jnp.where(peak > 0, jnp.maximum(lightest - diagonal, 0), 1).astype(diagonal.dtype)
    slack = leeway(size, rounding) * jnp.max(jnp.abs(own))
    negative = jnp.min(own) < -slack
    if rows is None and matrix.ndim == 1:
        basis = lax.rsqrt(diagonal + floors)
        return Factor(
            basis=basis,
            ridge=floors,
            condition=jnp.ones_like(peak),
            indefinite=negative,
            singular=jnp.array(False),
            wide_basis=basis,
        )
    share = max(_LEAST_RIDGE, _RIDGE_ROUNDINGS * eps * size**0.5)
    if matrix is None or matrix.ndim == 1:
        # A is never squared, so a fit takes about the least ridge that passes the test below. Its
        # rounds would crawl along the directions that a larger one hides.
        share = min(share, 2 * size * eps ** (2 * _CONDITION_POWER))
    shares = jnp.array([0, _WIDE_RIDGE, share, share], diagonal.dtype)

    def attempt(state: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
        level, done, found = state
        ridge = floors + shares[level] * usual + jnp.where(level == len(shares) - 1, slack, 0)
        basis = _inverse_root(matrix, rows, ridge)
        squares = jnp.ones(size, basis.dtype) @ basis**2
        condition = dot(squares, usual)
        sound = condition < eps ** (-2 * _CONDITION_POWER)
        if matrix is not None and matrix.ndim == 2:
            sound &= eps * dot(squares, own) < jnp.where(
                level > 0, 1 / _MOST_INVERSE_ERROR, _MOST_INVERSE_ERROR
            )
        basis = jnp.where(jnp.isfinite(basis), basis, 0)
        singular = jnp.where(level == 0, ~(sound & (condition < _SINGULAR)), found.singular)
        wide_basis = jnp.where((level == 0) | (level == 1) & singular, basis, found.wide_basis)
        found = select(
            done | (level == 1),
            found,
            Factor(
                basis=basis,
                ridge=ridge,
                condition=condition,
                indefinite=~sound,
                singular=singular,
                wide_basis=wide_basis,
            ),
        )
        return level + 1, done | sound & (level != 1), found._replace(wide_basis=wide_basis)

    def unfinished(state: tuple[Array, Array, Factor]) -> Array:
        level, done, found = state
        return any_instance(~done | (level == 1) & found.singular) & (level < len(shares))

    zeros, no = jnp.zeros((size, size), diagonal.dtype), jnp.array(False)
    found = lax.while_loop(
        unfinished,
        attempt,
        (
            jnp.int32(0),
            no,
            Factor(
                basis=zeros,
                ridge=floors,
                condition=peak,
                indefinite=no,
                singular=no,
                wide_basis=zeros,
            ),
        ),
    )[2]
    return found._replace(indefinite=found.indefinite | negative)


def _inverse_root(matrix: Any, rows: Any, ridge: Array) -> Array:
    """Returns B, with NaN where that does not exist."""
    if matrix is None or matrix.ndim == 1:
        lower = jnp.diag(jnp.sqrt(ridge if matrix is None else jnp.maximum(matrix, 0) + ridge))
    else:
        lower, inverse = factor_and_inverse(matrix + jnp.diag(ridge))
        if rows is None:
            return inverse
    # B is what makes the columns of A, each with its row of the other factor, orthonormal.
    columns = jnp.concatenate([rows.T, lower], axis=1)
    inverses = 1 / norm(columns)
    basis = hull.factorise(inverses[:, None] * columns).transform * inverses[None]
    return jnp.where(jnp.any(basis[-1] != 0), basis, jnp.nan)
