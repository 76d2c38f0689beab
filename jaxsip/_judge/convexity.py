"""Looks for a sign that a user's projection is not onto a convex set.

It projects a few points around x and along the duals, and compares every pair. Finding no fault
proves nothing, but it catches the usual mistakes, such as a sphere in place of a ball.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, epsilon, norm, probe
from jaxsip._problem.kinds import Duals
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term

# A projection must break convexity by eps to this power, relatively, to be blamed. Less could be
# the inexactness of a projection that is itself computed by iteration.
_CONVEXITY_POWER = 0.3


def is_broken(problem: Problem, x: Array, duals: Duals) -> Array:
    size, found = jnp.maximum(problem.scale, norm(x)), jnp.array(False)
    for term, dual in zip(problem.terms, duals, strict=True):
        if term.linear and not term.builtin:
            found |= is_term_broken(term, x, problem.start, dual, size)
    return found


def is_term_broken(term: Term, x: Array, start: Array, dual: Array, size: Array) -> Array:
    """Tests one projection, at points that are about `size` from x."""
    values = term.apply(x)
    inside = term.project(values)
    outward = term.scaled(divide(size, term.lengths(dual)), dual)
    sideways = size * probe(term.size, x.dtype)
    points = jnp.stack(
        [
            inside + 4 * outward,
            values,
            inside + outward / 100,
            term.apply(start),
            inside + sideways,
            inside - sideways,
        ]
    )
    images = lax.map(term.project, points)
    # Every projection onto a convex set has <z - P(z), P(w) - P(z)> <= 0.
    removed = points - images
    overshoot = removed @ (images - inside[None]).T
    overshoot -= jnp.diagonal(overshoot)[:, None]
    allowed = epsilon(x) ** _CONVEXITY_POWER * size * (size / 100 + norm(removed)[:, None])
    return jnp.any(overshoot > allowed)
