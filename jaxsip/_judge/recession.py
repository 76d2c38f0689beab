"""Decides whether a cost falls without end along a direction in which every set recedes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dots, epsilon, largest, norm
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import ENDLESS, Term

# A direction may lead out of a set by eps to this power, and its entries below that are noise.
_SLOPE_POWER = 0.7
# For a row that share is at most this, lest a long thin wedge pass for endless in float32.
_MOST_ROW_SLOPE = 2e-6
# The cost must fall this many times more steeply.
_MARGIN = 30


def cleaned(heading: Array) -> Array:
    """Returns a unit direction without its noise."""
    shares = divide(heading, largest([jnp.abs(heading)], heading))
    shares = jnp.where(jnp.abs(shares) > epsilon(heading) ** _SLOPE_POWER, shares, 0)
    return divide(shares, norm(shares))


def within_bounds(problem: Problem, heading: Array) -> Array:
    """Drops the entries that lead toward a bound, since those can be no part of a ray."""
    box: Any = problem.terms.box
    if box is None:
        return heading
    return jnp.where(jnp.where(heading > 0, box.upper, -box.lower) < ENDLESS, 0, heading)


def falls(problem: Problem, direction: Array) -> Array:
    cost, tolerance = problem.cost, epsilon(direction) ** _SLOPE_POWER
    linear, image = cost.weight * cost.linear, cost.hessian_product(direction)
    slope, size, square = dots((linear, direction), (abs(linear), abs(direction)), (image, image))
    recedes = cost.is_flat(direction)
    for term in problem.terms:
        rates, sizes = _rates(problem, term, direction)
        share = min(tolerance, _MOST_ROW_SLOPE) if isinstance(term, RowTerm) else tolerance
        rates = jnp.where(rates <= share * sizes, 0, rates)
        caps = jnp.inf if term.caps is None else term.caps
        slope += jnp.sum(jnp.where(rates == 0, 0, caps * rates))
    # Along a flat direction the curved part may still add a slope, which rounding leaves unknown.
    size = jnp.maximum(size, problem.scale * jnp.sqrt(square) / tolerance)
    return recedes & (slope < -_MARGIN * tolerance * size)


def is_proof(problem: Problem) -> bool:
    """Says whether `falls` can be believed, which it cannot for a user's own set."""
    return all(term.trusted for term in problem.terms)


def _rates(problem: Problem, term: Any, direction: Array) -> tuple[Array, Any]:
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
    return _shares(term, (values - term.project(values)) / far), 1.0


def _shares(term: Term, removed: Array) -> Array:
    """Spreads each block's length over its entries."""
    return divide(removed**2, term.block_lengths(removed))
