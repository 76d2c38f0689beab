"""The derivative of one step of `find_point`, for `unroll=True`.

A step projects onto a polyhedron of rows, bounds and cuts, so it has that projection's derivative.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.context import Answer, Context
from jaxsip._derivatives.implicit import attach
from jaxsip._linalg.arithmetic import norm
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.polyhedron import to_duals
from jaxsip._problem.regularised import SquaredDistance
from jaxsip._problem.terms import Term
from jaxsip._stages.cutting import Differentiate, Projection


def rule(unroll: bool) -> Differentiate | None:
    """Returns what a stage needs to differentiate its steps, if it is to."""
    return _with_derivative if unroll else None


def _with_derivative(projection: Projection) -> Array:
    x, cuts, terms, linear, outcome, result, active = projection
    anchor, normals = lax.stop_gradient((x, cuts.normals))
    of_rows, of_cuts = (
        outcome.multipliers[: linear.row_count],
        outcome.multipliers[linear.row_count :],
    )
    duals = to_duals(terms, linear, of_rows, outcome.clipped, -outcome.step - of_cuts @ normals)
    halfspaces: tuple[Term, ...] = ()
    if len(cuts.excess):
        halfspaces = (RowTerm.of_halfspaces(cuts.normals, cuts.normals @ x - cuts.excess),)
        duals = dataclasses.replace(duals, nonpolyhedral=(of_cuts,))
    polyhedron = dataclasses.replace(terms, nonpolyhedral=halfspaces)
    context = Context(
        linear=linear,
        solved=active & jnp.isfinite(norm(result)),
        reliable=jnp.array(True),
        saturated=polyhedron.map(lambda term, dual: term.saturated(anchor, dual), duals),
    )
    return attach(Answer(result, duals), SquaredDistance(x), polyhedron, context).x
