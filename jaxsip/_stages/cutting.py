"""Steps that the solvers of `find_point` share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon, norm, quick_norm
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.polyhedron import eliminated_form
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Cuts, Term, join, on_support
from jaxsip._problem.tolerances import Precision
from jaxsip._qp import window
from jaxsip._qp.linear import PolyhedralForm

# The dual method of the QP gets this many iterations for its changes of face.
_QP_ITERATIONS = 12
# It gets this many more for each constraint, and needs about one for each that is active.
_QP_ITERATIONS_PER_ROW = 2
# It never gets more than this. A QP that needs more is left inexact, which is safe.
_MAX_QP_ITERATIONS = 500
# A QP that will be differentiated is taken to be solved, so it gets this many times more.
_UNROLLED_EFFORT = 10
# Solving beyond this share of the violation changes the next cuts too little to pay.
_FORCING = 1e-7
# A cut from this many roundings away is tilted by a hundredth at most.
_SLIGHT_TILT = 100


class Projection(NamedTuple):
    """One step's projection of `x`, for a derivative rule to look at.

    Attributes:
        x: The point that was projected.
        cuts: The cuts, relative to x.
        terms: The rows and bounds.
        linear: Those as the QP took them.
        outcome: The QP's step and multipliers.
        result: The projected point, without a derivative.
        active: False for an instance that had finished.
    """

    x: Array
    cuts: Cuts
    terms: ByKind[Term]
    linear: PolyhedralForm
    outcome: window.Outcome
    result: Array
    active: Array


# Returns a projection's result with its derivative. A stage is given one under `unroll=True`.
Differentiate = Callable[[Projection], Array]


def qp_limit(size: int) -> int:
    return min(_QP_ITERATIONS + _QP_ITERATIONS_PER_ROW * size, _MAX_QP_ITERATIONS)


def sharp(cuts: Cuts, x: Array, deepest: Array) -> Cuts:
    """Drops the cuts whose tilt could exclude a solution, given the deepest of all cuts at x.

    A cut from a distance d is tilted by about eps |x| / d. Over the length D of the coming step
    that must stay below d, or be slight and stay below the default tolerance.
    """
    eps = epsilon(x)
    # Entries that a cut leaves alone may add rounding, but never as much as a tolerance.
    noise = jnp.minimum(eps * norm(x), Precision.of(x.dtype).atol / _SLIGHT_TILT)
    noise = jnp.maximum(noise, eps * on_support(x, cuts.normals))
    slight = jnp.maximum(_SLIGHT_TILT * noise, 10 * eps**0.5 * deepest)
    tilted = (cuts.excess**2 < noise * deepest) & (cuts.excess < slight)
    return cuts.only(~tilted | (cuts.excess < 0))


def project_onto(
    problem: Problem,
    terms: ByKind[Term],
    linear: PolyhedralForm,
    x: Array,
    cuts: Cuts,
    active: Array,
    differentiate: Differentiate | None,
) -> tuple[Array, Array]:
    """Moves x toward its projection onto cuts, rows and bounds, never away from any common point.

    Args:
        problem: For the tolerance.
        terms: Those whose rows and bounds `linear` was prepared from.
        linear: The linear constraints.
        x: The point.
        cuts: Relative to x.
        active: False for an instance that has finished, so that it does not hold up its batch.
        differentiate: Gives the new point its derivative, if that is wanted.

    Returns:
        The new point, and whether the constraints seem inconsistent.
    """
    anchor, (normals, excess), problem = lax.stop_gradient((x, cuts, problem))
    count, exact = linear.row_count, differentiate is not None
    rounding = 2 * epsilon(x) * jnp.maximum(quick_norm(anchor), problem.scale)
    found = window.project(
        linear,
        anchor,
        normals,
        excess,
        tolerance=jnp.where(active, jnp.minimum(rounding, Precision.of(x.dtype).atol / 4), jnp.inf),
        limit=qp_limit(count + len(excess)) * (_UNROLLED_EFFORT if exact else 1),
        forcing=max(2 * epsilon(x), 0 if exact or not len(excess) else _FORCING),
    )
    moved = anchor + found.safe_step
    if terms.box is not None:
        moved = lax.stop_gradient(terms.box).project(moved)
    if differentiate is not None:
        moved = differentiate(
            Projection(
                x=x,
                cuts=cuts,
                terms=terms,
                linear=linear,
                outcome=found,
                result=moved,
                active=active,
            )
        )
    return moved, found.inconsistent


def prepare_equalities(problem: Problem) -> tuple[PolyhedralForm | None, ...]:
    """Factorises each term of equalities, for solvers that visit the terms in order."""
    return tuple(
        eliminated_form(ByKind(equalities=term), problem.tolerances.data_precision)
        if isinstance(term, RowTerm) and term.equality
        else None
        for term in lax.stop_gradient(problem.terms)
    )


def onto_equalities(
    problem: Problem,
    term: Term,
    linear: PolyhedralForm,
    x: Array,
    differentiate: Differentiate | None,
) -> Array:
    return project_onto(
        problem, ByKind(equalities=term), linear, x, join([], x), jnp.array(True), differentiate
    )[0]
