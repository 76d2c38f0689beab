"""Undoes two things that CVXPY's conic form hides: least-squares terms, and bounds."""

from typing import NamedTuple

import numpy as np

from jaxsip.cvxpy._affine import Affine, constant_term, is_constant, scaled, selection
from jaxsip.cvxpy._conic_form import ConicForm


class Fit(NamedTuple):
    """Variables t that only serve a sum of squares, as CVXPY writes norm(B x + c)^2 / 2.

    Each has a constant curvature p in the objective, and is fixed by one equality
    a t + (the rest of that row) = 0.

    Attributes:
        variables: Those of the conic form.
        rows: Their equalities.
        coefficients: a.
        roots: The root of p.
    """

    variables: np.ndarray
    rows: np.ndarray
    coefficients: np.ndarray
    roots: np.ndarray


def find_fit(form: ConicForm) -> Fit:
    A, P, size = form.A, form.P, form.A.shape[1]
    curvatures = np.zeros(size)
    diagonal = (P.rows == P.columns) & is_constant(P.values)
    curvatures[P.rows[diagonal]] = constant_term(P.values)[diagonal]
    suits = (curvatures > 0) & (np.bincount(np.append(P.rows, P.columns), minlength=size) == 2)
    suits &= (np.diff(form.q.indptr) == 0) & (np.bincount(A.columns, minlength=size) == 1)
    suits &= _is_absent(form.lower) & _is_absent(form.upper)

    own = np.flatnonzero(suits[A.columns] & np.isin(A.rows, form.zero) & is_constant(A.values))
    # A row fixes only one variable, and a row that has no other would leave nothing to solve for.
    own = own[np.unique(A.rows[own], return_index=True)[1]]
    own = own[np.bincount(A.rows)[A.rows[own]] > 1]
    variables = A.columns[own]
    return Fit(variables, A.rows[own], constant_term(A.values)[own], np.sqrt(curvatures[variables]))


class Side(NamedTuple):
    """The lower or the upper bounds, with the inequalities that have joined them.

    Attributes:
        limits: One for each variable.
        rows: Those inequalities.
        variables: What each of them bounds.
        coefficients: Of those variables.
    """

    limits: Affine
    rows: np.ndarray
    variables: np.ndarray
    coefficients: np.ndarray

    @property
    def is_absent(self) -> bool:
        return bool(np.all(_is_absent(self.limits)))


def find_bounds(form: ConicForm, limits: Affine, sign: int) -> Side:
    """Takes inequalities of one entry with this sign, at most one for each variable.

    A bound is met exactly and costs less than a row. Any further one stays a row, so that each has
    its own multiplier.
    """
    A, (count, size) = form.A, form.A.shape
    coefficients = np.where(is_constant(A.values), constant_term(A.values), 0)
    single = (np.bincount(A.rows, minlength=count) == 1)[A.rows] & np.isin(A.rows, form.nonnegative)
    own = np.flatnonzero(single & (sign * coefficients > 0) & _is_absent(limits)[A.columns])
    own = own[np.unique(A.columns[own], return_index=True)[1]]
    rows, variables = A.rows[own], A.columns[own]
    kept = np.setdiff1d(np.arange(size), variables)
    joined = selection(variables, np.arange(len(own)), (size, len(own)))
    limits = selection(kept, kept, (size, size)) @ limits
    limits += joined @ scaled(-1 / coefficients[own], form.b[rows])
    return Side(limits, rows, variables, coefficients[own])


def _is_absent(limits: Affine) -> np.ndarray:
    return is_constant(limits) & np.isinf(constant_term(limits))
