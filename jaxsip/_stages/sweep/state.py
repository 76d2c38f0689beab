"""What the sweep carries from step to step, and how it sorts the non-polyhedral terms."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.anderson import Anderson
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Cuts, Term
from jaxsip._sets.parts import Tangents
from jaxsip._stages.patience import Patience
from jaxsip._stages.sweep.curvature import CurvatureEstimate

# With a row for each piece. On flat vectors, as `Term.cuts_from` and Dykstra's step take them,
# XLA's kernels for many small pieces are several times slower.
Vectors = tuple[Array, ...]


class QpMultipliers(NamedTuple):
    """The multipliers of the last QP, and what they weight.

    Attributes:
        rows: Of the QP's rows.
        clipped: Of the box.
        smooth: Of each smooth piece.
        corrections: The dual vector of each non-smooth term.
        lengths: Of those, by piece.
        supports: Where each of those is a normal to its set.
        turning: The curvatures by which each of those turns away from its support. They are None
            for a term that is not taken to be spherical, and zero once it is seen not to be.
    """

    rows: Array
    clipped: Array | None
    smooth: Array
    corrections: Vectors
    lengths: Vectors
    supports: Vectors
    turning: tuple[Array | None, ...]


class State(NamedTuple):
    x: Array
    corrections: Vectors
    tangents: Tangents
    # Of each non-smooth term that is learnt.
    curvature_estimates: tuple[CurvatureEstimate | None, ...]
    # Whether every set has looked spherical so far. None if that is known not to hold.
    spherical: Array | None
    latest: QpMultipliers
    anderson: Anderson | None
    patience: Patience


class Model(NamedTuple):
    """The sets as seen from x. All multipliers are divided by h, the scale of the Hessian."""

    tangents: Tangents
    curvature_estimates: tuple[CurvatureEstimate | None, ...]
    hessian_scale: Array
    corrections: Vectors
    supports: Vectors
    turning: tuple[Array | None, ...]
    # Of the corrections, by piece.
    lengths: Vectors
    # The cuts of the corrections, and the length of each one's A' y.
    nonsmooth: Cuts
    cut_weights: Array
    # Of the level surfaces through x, for the smooth terms and then those that are learnt.
    curvatures: Array


def image(term: Term, x: Array) -> Array:
    return term.by_piece(term.apply(x))


def tangents_at(problem: Problem, x: Array) -> Tangents:
    smooth, _ = split_by_smoothness(problem, problem.terms.nonpolyhedral)
    none = Tangents(x[None][:0], x[:0], x[:0])
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), none, *(t.tangents(x) for t in smooth))


def split_by_smoothness(
    problem: Problem, values: Iterable[Any]
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Splits a value for each non-polyhedral term into those of smooth and non-smooth terms."""
    pairs = list(zip(problem.terms.nonpolyhedral, values, strict=True))
    return tuple(v for t, v in pairs if t.geometry.smooth), tuple(
        v for t, v in pairs if not t.geometry.smooth
    )


def merge_by_smoothness(
    problem: Problem, smooth: Iterable[Any], nonsmooth: Iterable[Any]
) -> tuple[Any, ...]:
    """Undoes `split_by_smoothness`."""
    smooth, nonsmooth = iter(smooth), iter(nonsmooth)
    return tuple(
        next(smooth if term.geometry.smooth else nonsmooth) for term in problem.terms.nonpolyhedral
    )


def shares(values: Array, terms: Iterable[Term]) -> list[Array]:
    found, start = [], 0
    for term in terms:
        found.append(values[start : start + term.pieces])
        start += term.pieces
    return found


def is_polyhedral(problem: Problem) -> bool:
    return not problem.terms.nonpolyhedral and problem.linear.l1_bounds is None
