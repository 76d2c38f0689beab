"""A start for Newton's method, from the central path of rows, bounds and small cones.

Newton's steps see only the constraints that are already active. Under a control problem's dynamics
hundreds come and go on the way, which an interior-point method crosses in a dozen steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import epsilon, largest
from jaxsip._problem.kinds import Duals
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import for_each
from jaxsip._qp.conic import Cones, Limits, approach


def follow(problem: Problem, target: Array, basis: Array) -> tuple[Array, Duals, Array]:
    """Returns a point, its duals and their error. `basis` spans what the equalities leave free."""
    terms: Any = problem.terms
    origin = target + problem.linear.to_hull(target)
    size = jnp.maximum(
        largest((term.distances(origin) for term in terms), origin), problem.tolerances.atol
    )
    width = max(cone_shape(term)[1] for term in terms.nonpolyhedral)

    def in_cones(values: list[Array]) -> Array:
        blocks = [
            _in_cones(term, own) for term, own in zip(terms.nonpolyhedral, values, strict=True)
        ]
        return jnp.concatenate([jnp.pad(b, [(0, 0), (0, width - b.shape[1])]) for b in blocks]).T

    values = [term.apply(origin) for term in terms.nonpolyhedral]
    offsets, slope = jax.linearize(in_cones, values)
    slopes = jax.vmap(lambda vector: slope([term.apply(vector) for term in terms.nonpolyhedral]))(
        basis
    )
    flat = [_limits(term, origin, basis, size) for term in terms.polyhedral[1:]]
    end, error = approach([*flat, Cones(offsets, slopes)], size)
    duals = [jnp.zeros(terms.equalities.size, origin.dtype)]
    duals += [-group.signed(own) for group, own in zip(flat, end.multipliers, strict=False)]
    duals += jax.linear_transpose(slope, values)(-end.multipliers[-1])[0]
    return origin + end.z @ basis, terms.like(duals), error


def _limits(term: Any, origin: Array, basis: Array, size: Array) -> Limits:
    values, lower = term.apply(origin), -jnp.inf if term.lower is None else term.lower
    room = jnp.stack([values - lower, term.upper - values])
    # A side this far away has no say in a start, and the square of its slack could overflow.
    signs = jnp.where(room < size / epsilon(room) ** 2, jnp.array([[1], [-1]], room.dtype), 0)
    offsets = jnp.where(signs == 0, size, room).reshape(1, -1)
    return Limits(offsets, jax.vmap(term.apply)(basis), signs)


def cone_shape(term: Any) -> tuple[int, ...]:
    """Returns the number of a term's cones and their width, or zeros if it is not made of any."""
    if term.cones is None:
        return 0, 0
    values = jax.ShapeDtypeStruct((term.size,), term.magnitude.dtype)
    return jax.eval_shape(_in_cones, term, values).shape


def _in_cones(term: Any, values: Array) -> Array:
    each = for_each(term.pieces, lambda fn, z: fn(z), term.cones, term.by_piece(values))
    return each.reshape(-1, each.shape[-1])
