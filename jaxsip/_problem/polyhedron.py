"""Hands the rows and bounds of a problem to the QP, and its multipliers back."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.sparse import Sparse, mapped
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.linear_terms import merge_rows
from jaxsip._problem.quadratic import QuadraticFunction, diagonal_of
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.eliminated import Eliminated
from jaxsip._qp.linear import Clipped, Multipliers, PolyhedralForm
from jaxsip._qp.pool import Pool
from jaxsip._qp.saddle import Curvature


def all_rows(terms: ByKind[Any]) -> Rows | None:
    """Returns the equalities, and then the other rows."""
    present = [term for term in (terms.equalities, terms.rows) if term is not None]
    return merge_rows(present).as_rows() if present else None


def pool_of(terms: ByKind[Any]) -> Pool:
    """Returns the rows and bounds in the order of their duals."""
    rows = [term.as_rows() for term in (terms.equalities, terms.rows) if term is not None]
    return Pool.of(rows, _bounds(terms))


def clipped_form(terms: ByKind[Any]) -> Clipped:
    return Clipped(all_rows(terms), _bounds(terms))


def eliminated_form(terms: ByKind[Any], data_precision: float, gram: bool = False) -> Eliminated:
    equalities, rows = (term and term.as_rows() for term in (terms.equalities, terms.rows))
    return Eliminated.of(equalities, rows, _bounds(terms), gram, data_precision)


def _bounds(terms: ByKind[Any]) -> Bounds | None:
    return None if terms.box is None else Bounds(terms.box.lower, terms.box.upper)


def to_multipliers(linear: PolyhedralForm, duals: Duals, like: Array) -> Array:
    """Returns the multipliers of the QP's rows."""
    return joined(linear.packed(Multipliers(duals.equalities, duals.rows, duals.box)), like)


def to_duals(
    terms: ByKind[Any],
    linear: PolyhedralForm,
    multipliers: Array,
    clipped: Array | None,
    rest: Array,
) -> Duals:
    """Returns the duals of the rows and bounds. See `Linear.unpacked`."""
    kinds = terms.equalities, terms.rows, terms.box
    found = linear.unpacked(multipliers, clipped, rest, 0 if kinds[0] is None else kinds[0].size)
    equalities, rows, box = (term and dual for term, dual in zip(kinds, found, strict=True))
    return ByKind(equalities, rows, box)


def curvature_of(cost: QuadraticFunction, damping: Array) -> Curvature:
    """Returns the Hessian of a cost that has no dense matrix, for a sparse factorisation."""
    diagonal, upper, rows = jnp.zeros_like(cost.linear), None, None
    if cost.matrix is not None:
        diagonal = cost.weight * jnp.maximum(diagonal_of(cost.matrix), 0)
    if isinstance(cost.matrix, Sparse):
        upper = cost.matrix.only(cost.matrix.rows.array < cost.matrix.columns.array)
        upper = mapped(lambda values: cost.weight * values, upper)
    if cost.rows is not None:
        rows = mapped(lambda values: jnp.sqrt(cost.weight) * values, cost.rows)
    return Curvature(damping, diagonal, upper, rows)
