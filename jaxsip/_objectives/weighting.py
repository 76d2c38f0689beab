"""Weights a cost so that its gradient has the unit of x, which the stages and the judge assume."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, largest, norm
from jaxsip._problem.kinds import Duals
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._sets.conic import ENDLESS


def typical_scale(problem: Problem) -> Array:
    """Returns the problem's scale. x0 may say nothing of it, so the sets' own numbers count too."""
    return _at_least_typical(problem.scale, problem.terms)


def typical_entry(terms: Iterable[Term], x0: Array) -> Array:
    """Returns the size that x0 and the sets suggest for an entry of x."""
    return _at_least_typical(largest([jnp.abs(x0)], x0), terms)


def _at_least_typical(size: Array, terms: Iterable[Term]) -> Array:
    sizes = [_typical_size(term, size) for term in terms]
    typical = jnp.min(jnp.array(sizes, size.dtype), initial=jnp.inf)
    size = jnp.maximum(size, jnp.where(typical < jnp.inf, typical, 0))
    return jnp.where(size > 0, size, 1)


def at_start(problem: Problem) -> Array:
    """Returns the weight under which the mean curvature, or the slope over the scale, is one."""
    cost, scale = problem.quadratic_model(problem.start), problem.scale
    slope = cost.linear if cost.rows is None else cost.linear - cost.targets @ cost.rows
    steepness = jnp.maximum(jnp.mean(cost.diagonal), _length(slope) / scale)
    if caps := [term.caps for term in problem.terms if term.caps is not None]:
        # The penalties may be all the cost there is, as in a median regression.
        heaviest = largest((jnp.where(own < jnp.inf, own, 0) for own in caps), scale)
        steepness = jnp.where(steepness > 0, steepness, heaviest / scale)
    # A cost that is not finite at the start is invalid, and its weight must not spread that.
    return jnp.where(steepness < jnp.inf, divide(1, steepness, 1), 1)


def at_answer(problem: Problem, x: Array, duals: Duals) -> Array:
    """Returns the factor that makes the largest dual as large as x."""
    size = largest([jnp.abs(x)], x)
    size = jnp.where(size > problem.tolerances.atol, size, problem.scale)
    strongest = largest(map(jnp.abs, duals), x)
    # Duals that act only on entries with little curvature are small, and yet are not rounding.
    diagonal = problem.quadratic_model(x).diagonal
    lightest = jnp.min(jnp.where(diagonal > 0, jnp.minimum(diagonal, 1), 1))
    usable = (strongest > lightest * problem.rounding(x)) & (strongest < jnp.inf) & (size < jnp.inf)
    return jnp.where(usable, divide(size, strongest, 1), 1)


def _length(vector: Array) -> Array:
    """Returns the norm, though the squares may not be floats."""
    peak = largest([jnp.abs(vector)], vector)
    return peak * norm(divide(vector, peak))


def _typical_size(term: Term, like: Array) -> Array:
    """Returns the geometric mean of a term's limits, or infinity if it has none to go by."""
    if (own := term.limits) is None:
        sizes = jnp.asarray(term.magnitude, like.dtype)[None]
    else:
        sizes = jnp.abs(own.upper if own.lower is None else jnp.append(own.lower, own.upper))
    known = (sizes > 0) & (sizes < ENDLESS)
    logs = jnp.sum(jnp.log(jnp.where(known, sizes, 1)))
    return jnp.exp(divide(logs, jnp.sum(known, dtype=like.dtype), jnp.inf))
