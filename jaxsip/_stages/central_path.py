"""A start for Newton's method, from the central path of rows, bounds and small cones.

Newton's steps see only the constraints that already press. Under a plant's dynamics hundreds come
and go on the way, which an interior-point method crosses in a dozen steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import largest
from jaxsip._problem.kinds import ByKind, Duals, split
from jaxsip._problem.task import Task
from jaxsip._problem.terms import for_each
from jaxsip._qp.conic import Cones, approach


def follow(task: Task, target: Array, basis: Array) -> tuple[Array, Duals, Array]:
    """Returns a point, its duals and their error. `basis` spans what the equalities leave free."""
    terms: Any = task.terms
    origin = target + task.linear.to_hull(target)
    size = jnp.maximum(largest((term.distances(origin) for term in terms), origin), task.atol)
    flat = ByKind(rows=terms.rows, box=terms.box)
    width = max(cone_shape(term)[1] for term in terms.curved)

    def in_cones(values: list[Array]) -> Array:
        blocks = [_in_cones(term, own) for term, own in zip(terms.curved, values, strict=True)]
        return jnp.concatenate([jnp.pad(b, [(0, 0), (0, width - b.shape[1])]) for b in blocks]).T

    def in_limits(values: list[Array]) -> Array:
        above = [term.upper - own for term, own in zip(flat, values, strict=True)]
        below = [v - t.lower for t, v in zip(flat, values, strict=True) if t.lower is not None]
        room = jnp.concatenate([origin[:0], *above, *below])[None]
        return jnp.where(jnp.isfinite(room), room, size)

    groups, pullbacks = [], []
    for members, function in (flat, in_limits), (terms.curved, in_cones):
        values = [term.apply(origin) for term in members]
        offsets, slope = jax.linearize(function, values)
        images = [jax.vmap(term.apply)(basis) for term in members]
        slopes = jax.vmap(slope, axis_size=len(basis))(images)
        groups.append(Cones(offsets, slopes))
        pullbacks.append(jax.linear_transpose(slope, values))
    end, error = approach(groups, size)
    duals = [y for back, own in zip(pullbacks, end.multipliers, strict=True) for y in back(-own)[0]]
    vector = jnp.concatenate([jnp.zeros(terms.equalities.size, origin.dtype), *duals])
    return origin + end.z @ basis, split(terms, vector), error


def cone_shape(term: Any) -> tuple[int, ...]:
    """Returns the number of a term's cones and their width, or zeros if it is not made of any."""
    if getattr(term, "cones", None) is None:
        return 0, 0
    values = jax.ShapeDtypeStruct((term.size,), term.magnitude.dtype)
    return jax.eval_shape(_in_cones, term, values).shape


def _in_cones(term: Any, values: Array) -> Array:
    each = for_each(term.pieces, lambda fn, z: fn(z), term.cones, term.by_piece(values))
    return each.reshape(-1, each.shape[-1])
