"""Factorises the Hessian of a quadratic cost, which also shows whether the cost is convex."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg import whitening
from jaxsip._linalg.arithmetic import epsilon, norm, probe
from jaxsip._linalg.sparse import Sparse, column_sums, dense, mapped, zero_row
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.polyhedron import curvature_of
from jaxsip._problem.quadratic import QuadraticFunction, diagonal_of
from jaxsip._problem.terms import Term
from jaxsip._qp.saddle import FillError, Saddle


def factorised(
    cost: QuadraticFunction, terms: ByKind[Term], densely: bool, rounding: float
) -> tuple[QuadraticFunction, Any]:
    """Returns the cost with its `factor`, and whether it is indefinite.

    Unless it is factorised `densely`, the least-squares part is left out, since that is convex in
    any case. The factor is kept only if it is of the whole Hessian.
    """
    if densely:
        matrix, rows = (None if own is None else dense(own) for own in (cost.matrix, cost.rows))
    else:
        matrix, rows = cost.matrix, None
    if matrix is None and rows is None:
        return cost, False
    if isinstance(matrix, Sparse):
        return cost, _is_indefinite(matrix, rounding)
    own = jnp.zeros_like(cost.linear) if matrix is None else diagonal_of(matrix)
    diagonal = jnp.maximum(own, 0) if rows is None else cost.diagonal
    squares = (mapped(jnp.square, t.matrix) for t in terms if isinstance(t, RowTerm))
    columns = lax.stop_gradient(sum(map(column_sums, squares), jnp.zeros_like(own)))
    factor = whitening.factorise(matrix, rows, (own, diagonal), columns, rounding)
    whole = rows is not None or cost.rows is None
    return dataclasses.replace(cost, factor=factor if whole else None), factor.indefinite


def _is_indefinite(matrix: Sparse, rounding: float) -> Array:
    """A factorisation that had to mend a pivot is of another matrix, which a solve reveals."""
    size, diagonal = len(matrix), diagonal_of(matrix)
    right, peak = probe(size, matrix.dtype), jnp.max(jnp.abs(matrix.values))
    ridge = whitening.leeway(size, rounding)
    cost = QuadraticFunction(right, matrix, weight=1 / jnp.where(peak > 0, peak, 1))
    free = jnp.full(size + 1, jnp.inf, matrix.dtype)
    try:
        system = Saddle.of(zero_row(size, matrix.dtype), free, curvature_of(cost, ridge + 0 * peak))
    except FillError:
        raise ValueError(
            f"Quadratic: the sparse {size} x {size} Q is too large to factorise. If it is A' A, "
            "give LeastSquares(A, b)."
        ) from None
    step, _ = system.solve(right, jnp.zeros_like(free))
    residual = norm(cost.hessian_product(step) + ridge * step - right)
    allowed = ridge * norm(step) + epsilon(step) ** 0.5 * norm(right)
    return (jnp.min(diagonal) < -ridge * peak) | ~(residual <= allowed)
