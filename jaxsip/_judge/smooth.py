"""What the judge adds for a `Smooth` cost: answers beside a singular bound, and convexity."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge.candidate import Candidate
from jaxsip._linalg.arithmetic import dot, epsilon, largest
from jaxsip._linalg.cholesky import factor_and_inverse
from jaxsip._linalg.sparse import dense
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import diagonal_of
from jaxsip._problem.smooth import SmoothFunction
from jaxsip._tracing.instances import select

# Curvature counts as negative beyond eps to this power of an entry's own. A second derivative by
# autodiff is often a difference of far larger numbers, as that of a softmax is.
_CURVATURE_POWER = 0.4
# It must also exceed eps to this power of the largest curvature, for an entry that has none.
_SHARED_POWER = 0.75
# The slope is compared at this many points between the start and the end.
_CHORD_POINTS = 8
# The Hessian is factorised for that test up to this many variables. Beyond, its diagonal is tested.
_MAX_FACTORISED = 2000


def polished(
    problem: Problem, function: SmoothFunction, candidate: Candidate, snapped: Array, eligible: Any
) -> Candidate:
    """Gives the bounds that x is next to their best multipliers, and keeps x within the domain.

    The gradient of an entropy changes by a whole unit each time that a tiny entry shrinks by e, so
    a stage's multiplier for that bound is always stale. Any multiplier of the right sign is valid,
    and the gap counts it. An entry stays `snapped` to its bound only if it has such a one there.
    """
    box: Any = problem.terms.box
    if box is None or function.inside is None:
        return candidate._replace(x=snapped)
    x, duals = problem.clipped(candidate.x), candidate.duals
    near = problem.precision.accuracy * largest([jnp.abs(x)], x) + problem.tolerances.atol
    others = zip(problem.terms_at(x), dataclasses.replace(duals, box=0 * x), strict=True)
    normal = sum(term.adjoint(x, dual) for term, dual in others)

    def best_multipliers(x: Array) -> tuple[Array, Array]:
        wanted = -function.gradient(x) - normal
        return wanted, jnp.where(wanted > 0, box.upper - x, x - box.lower) <= near

    is_on_bound = (snapped == box.lower) | (snapped == box.upper)
    x = jnp.where(is_on_bound & ~best_multipliers(snapped)[1], x, snapped)
    value, slopes = jax.value_and_grad(function.unextended)(x)
    x = jnp.where(jnp.isfinite(value) | jnp.isfinite(slopes), x, problem.clipped(function.held(x)))
    wanted, valid = best_multipliers(x)
    # A bound that has no multiplier keeps none, or rounding would make it look active.
    own: Any = duals.box
    own = jnp.where(valid & (own != 0), wanted, jnp.where(own * wanted < 0, 0, own))
    has_cost = (function.weight > 0) & eligible
    better = candidate._replace(x=x, duals=dataclasses.replace(duals, box=own))
    return select(has_cost, better, candidate._replace(x=snapped))


def is_concave_somewhere(function: SmoothFunction, start: Array, end: Array, scale: Array) -> Array:
    """Says whether the function is seen not to be convex at either point, or between the two."""

    def is_indefinite(x: Array) -> Array:
        return _is_indefinite(function, x, largest([jnp.abs(function.gradient(x))], x) / scale)

    start, end = function.held(start), function.held(end)
    shares = jnp.linspace(0, 1, _CHORD_POINTS, dtype=start.dtype)[:, None]
    gradients = lax.map(function.gradient, (1 - shares) * start[None] + shares * end[None])
    # The slope along a chord never falls. The cost is weighted to a curvature of about one.
    way = end - start
    sizes = jnp.max(jnp.abs(gradients), axis=0) + largest([abs(start), abs(end)], start)
    noise = epsilon(start) ** _CURVATURE_POWER * dot(sizes, jnp.abs(way))
    falls = jnp.any(jnp.diff(gradients @ way) < -noise)
    return falls | jnp.any(lax.map(is_indefinite, jnp.stack([start, end])))


def _is_indefinite(function: SmoothFunction, x: Array, typical: Array) -> Array:
    """`typical` is the curvature that would change the gradient within the problem's scale."""
    matrix, eps = function.quadratic_model(x).matrix, epsilon(x)
    diagonal = function.weight * diagonal_of(matrix)
    sizes = jnp.abs(diagonal)
    leeway = eps**_CURVATURE_POWER * (sizes + typical) + eps**_SHARED_POWER * largest([sizes], x)
    leeway = jnp.maximum(leeway, eps)
    if matrix.ndim == 1 or x.size > _MAX_FACTORISED:
        return jnp.any(diagonal < -leeway)
    _, inverse = factor_and_inverse(function.weight * dense(matrix) + jnp.diag(leeway))
    return jnp.isfinite(typical) & ~jnp.isfinite(inverse[-1, -1])
