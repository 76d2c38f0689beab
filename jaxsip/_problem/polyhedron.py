"""Hands the rows and bounds of a problem to the QP, and its multipliers back."""

from typing import Any

from jax import Array

from jaxsip._linalg.arithmetic import added
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.linear_terms import merge_rows
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.linear import Linear, prepare, with_clip
from jaxsip._qp.pool import Pool


def all_rows(terms: ByKind[Any]) -> Rows | None:
    """Returns the equalities, and then the other rows."""
    present = [term for term in (terms.equalities, terms.rows) if term is not None]
    return merge_rows(present).as_rows() if present else None


def pool_of(terms: ByKind[Any]) -> Pool:
    """Returns the rows and bounds in the order of their duals."""
    rows = [term.as_rows() for term in (terms.equalities, terms.rows) if term is not None]
    return Pool.of(rows, terms.box and Bounds(terms.box.lower, terms.box.upper))


def linear_part(
    terms: ByKind[Any], *, eliminate: bool = True, gram: bool = False, data_precision: float = 0.0
) -> Linear:
    """Prepares the rows and bounds for the QP.

    Args:
        terms: Merged by kind.
        eliminate: Whether to work within the equalities, with the bounds as rows. Otherwise the
            equalities lead the rows, and the bounds stay a clip.
        gram: Whether to form the Gram matrix of the rows.
        data_precision: The rounding of their data, if that is coarser than their dtype.
    """
    box = None if terms.box is None else Bounds(terms.box.lower, terms.box.upper)
    if not eliminate:
        return with_clip(all_rows(terms), box)
    equalities = None if terms.equalities is None else terms.equalities.as_rows()
    rows = None if terms.rows is None else terms.rows.as_rows()
    return prepare(equalities, rows, box, gram, data_precision)


def to_multipliers(linear: Linear, duals: Duals, like: Array) -> Array:
    """Returns the multipliers of the QP's rows."""
    kept = [
        duals.equalities if linear.hull is None else None,
        duals.rows,
        None if linear.bounds is None else duals.box,
    ]
    return joined((dual for dual in kept if dual is not None), like)


def to_duals(
    terms: ByKind[Any], linear: Linear, multipliers: Array, clipped: Array | None, rest: Array
) -> Duals:
    """Returns the duals of the rows and bounds, given the QP's multipliers.

    `rest` is x0 - x less what all other terms pull; the eliminated equalities make it up.
    """

    def pulled(multipliers: Array) -> Array | float:
        count = 0 if linear.rows is None else len(linear.rows.upper)
        of_rows = 0.0 if linear.rows is None else multipliers[:count] @ linear.rows.matrix
        return of_rows if linear.bounds is None else of_rows + multipliers[count:]

    if (equal_limits := linear.equal_limits) is not None:
        free = multipliers
        multipliers = equal_limits.if_any(
            lambda: added(
                free, equal_limits.places, (rest - pulled(free)) @ equal_limits.transposed
            ),
            free,
        )
    equalities = (
        None if linear.hull is None else linear.hull.multipliers(rest - pulled(multipliers))
    )
    if linear.bounds is not None:
        multipliers, clipped = multipliers[: -len(rest)], multipliers[-len(rest) :]
    if linear.hull is None and terms.equalities is not None:
        count = terms.equalities.size
        equalities, multipliers = multipliers[:count], multipliers[count:]
    return ByKind(equalities, None if terms.rows is None else multipliers, clipped)
