"""Finds small violations that add up to a long way, as they do under rows of differences.

Any non-negative weights w on rows with excess v make one valid cut, so every point of the set is
at least w . v / norm(A' w) away. Along a chain of differences A' w nearly vanishes for smooth w,
and that distance is far more than any one violation. Two choices of w are tried on the rows that
touch x: all ones, and a smooth bump over each run of neighbouring rows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, norm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import ActiveConstraints, Term
from jaxsip._tracing.instances import only_if

# Fewer rows or variables than this cannot magnify a tolerance beyond the promised accuracy.
_SHORTEST_CHAIN = 25
# Rows in general position give about one; a chain of length L gives the root of L or more.
_LEAST_CANCELLATION = 2.0
# The distance may be this many times the rows' tolerances, taken together, and still be well within
# the promised accuracy.
_ALLOWANCE = 10


def may_be_chain(problem: Problem, term: Term) -> bool:
    """Says whether a term has enough hard scalar constraints that are only met approximately."""
    eliminated = term is problem.terms.equalities and problem.linear.meets_equalities
    long = min(term.size, problem.start.size) >= _SHORTEST_CHAIN
    scalar = term.geometry.scalar_constraints and term.hard is not False
    return problem.optimises and scalar and long and not eliminated


def add_up(problem: Problem, x: Array, relative_violation: Array) -> Array:
    """Says whether a term is shown to be farther from x than its tolerances allow."""
    terms = [term for term in problem.terms if may_be_chain(problem, term)]

    def examine(found: Array) -> Array:
        for term in terms:
            active = term.active_constraints(x, problem.sizes(term, x))
            found |= _adds_up(x, active, problem.tolerances.allowed(active.scales))
        return found

    # Second differences magnify a violation by less than the square of their length.
    possible = relative_violation * float(x.size) ** 2 > 1
    return only_if(possible, examine, jnp.array(False)) if terms else jnp.array(False)


def _adds_up(x: Array, active: ActiveConstraints, tolerances: Array) -> Array:
    """Says whether either choice of weights gives a cut that lies too far from x."""
    touching = active.sides != 0
    excess = jnp.where(touching, active.excess, 0)
    length = norm(active.sides)
    # Rows that cancel exactly, such as the two sides of a plane, are no chain.
    most = (2 * x.size) ** 0.5
    cancellation = jnp.minimum(divide(length, norm(active.adjoint(active.sides)), most), most)

    def measure(_: Array) -> Array:
        # Under first differences a bump gains a third of the cancellation once more.
        flat = divide(jnp.sum(excess), length) * cancellation**2 / 3
        weights = _bumps(touching, x.dtype)
        smooth = divide(dot(weights, excess), norm(active.adjoint(active.sides * weights)))
        return jnp.maximum(flat, smooth) > _ALLOWANCE * norm(jnp.where(touching, tolerances, 0))

    return only_if((length > 0) & (cancellation > _LEAST_CANCELLATION), measure, jnp.array(False))


def _bumps(flags: Array, dtype: np.dtype) -> Array:
    """Returns weights that rise smoothly from both ends of each run, the longest run's to one."""
    places = jnp.arange(len(flags), dtype=jnp.int32)
    before = places - lax.cummax(jnp.where(flags, -1, places))
    after = lax.cummin(jnp.where(flags, len(flags), places), reverse=True) - places
    heights = before.astype(dtype) * after.astype(dtype)
    return divide(heights, jnp.max(heights)) ** 3
