"""Decides whether a cost is unbounded along a ray: a direction in which every set recedes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dots, epsilon, largest, norm
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._sets.conic import ENDLESS

# A ray is found as a difference of iterates, and is only accurate to eps to this power. So it may
# lead out of a set at that slope, and its entries below that are taken for zero.
_SLOPE_POWER = 0.7
# For a row the slope is at most this, so that a long thin wedge is not called unbounded in float32.
_MOST_ROW_SLOPE = 2e-6
# The cost must decrease this many times more steeply, so that the ray's error cannot explain it.
_MARGIN = 30


def cleaned(ray: Array) -> Array:
    """Returns a unit direction without the entries that are only its error."""
    shares = divide(ray, largest([jnp.abs(ray)], ray))
    shares = jnp.where(jnp.abs(shares) > epsilon(ray) ** _SLOPE_POWER, shares, 0)
    return divide(shares, norm(shares))


def within_bounds(problem: Problem, ray: Array) -> Array:
    """Drops the entries that lead toward a finite bound, since those can be no part of a ray."""
    box: Any = problem.terms.box
    if box is None:
        return ray
    return jnp.where(jnp.where(ray > 0, box.upper, -box.lower) < ENDLESS, 0, ray)


def is_unbounded_along(problem: Problem, x: Array, direction: Array) -> Array:
    """Says whether the cost has a clearly negative slope along a direction, however far it goes.

    Leaving a soft set adds its penalty to the slope, and leaving a hard one adds infinity.
    """
    tolerance = epsilon(direction) ** _SLOPE_POWER
    of_cost = _slope_of_quadratic if problem.objective.is_quadratic else _slope_far_out
    slope, size = of_cost(problem, x, direction)
    for term in problem.terms:
        rates, sizes = _rates_of_leaving(problem, term, direction)
        share = min(tolerance, _MOST_ROW_SLOPE) if isinstance(term, RowTerm) else tolerance
        rates = jnp.where(rates <= share * sizes, 0, rates)
        caps = jnp.inf if term.caps is None else term.caps
        slope += jnp.sum(jnp.where(rates == 0, 0, caps * rates))
    return slope < -_MARGIN * tolerance * size


def _slope_of_quadratic(problem: Problem, x: Array, direction: Array) -> tuple[Array, Array]:
    """Returns the slope in the long run, and the size of what was summed for it."""
    cost, tolerance = problem.quadratic_model(x), epsilon(direction) ** _SLOPE_POWER
    linear, image = cost.weight * cost.linear, cost.hessian_product(direction)
    slope, size, square = dots((linear, direction), (abs(linear), abs(direction)), (image, image))
    # Along a flat direction the Hessian may still add a slope, which rounding leaves unknown.
    size = jnp.maximum(size, problem.scale * jnp.sqrt(square) / tolerance)
    return jnp.where(cost.is_flat(direction), slope, jnp.inf), size


def _slope_far_out(problem: Problem, x: Array, direction: Array) -> tuple[Array, Array]:
    """A convex function that still falls at a distant point has fallen all the way there."""
    far = problem.precision.escape * jnp.maximum(problem.scale, norm(x))
    gradient = -problem.negative_gradient(x + far * direction)
    slope, size = dots((gradient, direction), (abs(gradient), abs(direction)))
    return slope, size


def is_conclusive(problem: Problem) -> bool:
    """Says whether that test is a proof. A user's set or function may turn farther out."""
    return problem.objective.is_quadratic and all(term.builtin for term in problem.terms)


def _rates_of_leaving(problem: Problem, term: Term, direction: Array) -> tuple[Array, Any]:
    """Returns how fast each value leaves its set in the long run, and the scale of that rate."""
    if (limits := term.limits) is not None:
        rates = term.apply(direction)
        lower = -jnp.inf if limits.lower is None else limits.lower
        blocked = jnp.where(rates > 0, limits.upper < ENDLESS, lower > -ENDLESS)
        sizes = term.scales(jnp.abs(direction)) if isinstance(term, RowTerm) else 1.0
        return jnp.where(blocked, jnp.abs(rates), 0), sizes
    size = jnp.maximum(jnp.maximum(problem.scale, term.magnitude), 1)
    if not term.linear:
        far = size * problem.precision.escape
        return term.distances(problem.start + far * direction) / far, 1.0
    far = jnp.minimum(size / epsilon(size) ** 2, jnp.finfo(size.dtype).max ** 0.45)
    values = far * term.apply(direction)
    removed = (values - term.project(values)) / far
    # Each block's length is shared out over its entries.
    return divide(removed**2, term.block_lengths(removed)), 1.0
