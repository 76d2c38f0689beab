"""Tells iterates that diverge from ones that have stalled, in a projection that is stuck.

Disjoint sets may approach each other at infinity. No certificate of emptiness exists then, and the
iterates follow a direction in which every set recedes (Theorem 6.2 of Pang's paper).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge.candidate import Candidate
from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, join

# A stalled solve may be diverging if it went this many times the problem's scale, which is farther
# than it is to any one set.
_FAR = 2
# Recession is tested at the distance travelled divided by this slope. A direction that leads out of
# a set at a smaller slope cannot be told from one that recedes.
_RECESSION_SLOPE = 0.01
# The test point is first projected this many times, which removes its sideways error.
_RECESSION_STEPS = 8
# The iterates are still on their way if the sets lie this share of the distance travelled farther
# on. Next to a true answer they would lie much nearer.
_STILL_TO_GO = 0.6
# A user's sets may approach each other exponentially, and then each cut reaches only a little way.
_STILL_TO_GO_BY_USERS = 0.005


def sets_may_meet_at_infinity(problem: Problem) -> bool:
    """Polyhedra cannot, and a bounded set leaves nowhere to go. Soft sets are not examined."""
    polyhedral = all(isinstance(term, RowTerm | BoundTerm) for term in problem.terms)
    bounded = any(term.geometry.bounded for term in (*problem.terms, *problem.restated))
    return not (polyhedral or bounded or problem.soft)


def of_iterates(
    problem: Problem, last: Candidate, violation: Array, escaped: Array
) -> tuple[Array, Array]:
    """Says whether the iterates diverge, and returns their unit direction.

    They do if they have `escaped` or the sets recede ahead of them, and they have not arrived.
    """
    x = last.x
    ahead, outside_by = _point_far_ahead(problem, x)
    travelled, length = norm(x - problem.start), norm(ahead - x)
    recedes = (travelled > _FAR * problem.scale) & (length >= travelled / _RECESSION_SLOPE / 2)
    recedes &= outside_by <= _RECESSION_SLOPE**2 * length
    diverges = (escaped | recedes) & _has_not_arrived(problem, last, violation, travelled)
    direction = jnp.where(escaped, divide(x - problem.start, travelled), divide(ahead - x, length))
    return diverges, direction


def _has_not_arrived(
    problem: Problem, last: Candidate, violation: Array, travelled: Array
) -> Array:
    """The duals' aggregated cut must lie well ahead. Without duals, x must be infeasible."""
    x, duals = last.x, last.duals
    share = _STILL_TO_GO if all(term.builtin for term in problem.terms) else _STILL_TO_GO_BY_USERS
    normal_length, excess = _aggregated_cut(problem, x, duals)
    return jnp.where(
        jnp.any(joined(duals, x) != 0),
        excess > share * travelled * normal_length,
        violation > problem.tolerance(x),
    )


def _aggregated_cut(problem: Problem, x: Array, duals: Duals) -> tuple[Array, Array]:
    """Returns the length of the sum of A' y, and the excess of its cut beyond rounding."""
    normal, excess = jnp.zeros_like(x), jnp.zeros_like(problem.scale)
    for term, dual in zip(problem.terms_at(x), duals, strict=True):
        values = term.apply(x)
        rounding = NOISE_ROUNDINGS * epsilon(x) * dot(jnp.abs(dual), jnp.abs(values))
        excess += dot(dual, values - term.project(values + dual)) - rounding
        normal += term.adjoint(x, dual)
    return norm(normal), excess


def _point_far_ahead(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Returns a point far along the iterates' way, and its violation before the last projection."""

    def toward_the_sets(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, _ = state
        cuts = join([term.cuts(point) for term in problem.terms], x)
        normals, excess = cuts.deepest()
        return point - jnp.maximum(excess, 0) @ normals, largest([cuts.excess], x)

    far = x + (x - problem.start) / _RECESSION_SLOPE
    return lax.fori_loop(0, _RECESSION_STEPS + 1, toward_the_sets, (far, problem.scale))
