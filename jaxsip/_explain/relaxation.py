"""Measures by how much sets are missed, and finds the point at which that is least in total."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._costs import Linear
from jaxsip._explain.nesting import chain
from jaxsip._linalg.arithmetic import largest, norm
from jaxsip._problem.tolerances import Precision
from jaxsip._qp.constraints import Bounds, Rows, clip
from jaxsip._sets.base import ConvexSet, bound_within
from jaxsip._sets.lifting import constraints
from jaxsip._sets.linear import Affine
from jaxsip._sets.parts import Level, Projected
from jaxsip._sets.soft import Soft
from jaxsip._sets.space import Space
from jaxsip._solve import minimize


class Compromise(NamedTuple):
    """A point of least total violation, and whether the solve that found it converged."""

    x: Any
    is_least: bool


def compromise(sets: list[ConvexSet], start: Any) -> Compromise:
    found = minimize(Linear(0.0), start, [Soft(own, 1.0) for own in sets])
    return Compromise(found.x, bool(found.converged))


def misses(given: ConvexSet, point: Any, rtol: float = 0.0) -> Any:
    """Returns the amounts that `Soft` would charge for. One within `rtol` of its scale is zero."""
    space = Space.of(point)
    soft = bound_within(Soft(given, 1.0), space)
    (part,) = constraints(soft._parts(space))
    excess, sizes = _excess(part, space.flatten(point))
    allowed = rtol * sizes + (Precision.of(space.dtype).atol if rtol else 0)
    is_whole = isinstance(part, Projected) and part.limits is None
    if is_whole and not isinstance(chain(given)[-1], Affine):
        return jnp.where(norm(excess) <= largest([allowed], excess), 0, norm(excess))
    excess = jnp.where(jnp.abs(excess) <= allowed, 0, excess)
    # They are laid out as multipliers are, with one number for each row, bound or value.
    return jax.tree.map(jnp.abs, soft._multipliers(space, iter([excess])))


def _excess(part: Any, x: Array) -> tuple[Array, Array]:
    """Returns how far each of a part's values is outside, and the size of what it is made from."""
    # An entry that should be zero has the rounding of the largest.
    sizes = jnp.full_like(x, largest([jnp.abs(x)], x))
    if isinstance(part, Level):
        return jnp.maximum(part.function(x), 0), jnp.abs(jax.jacobian(part.function)(x)) @ sizes
    if isinstance(part, Bounds):
        return x - clip(part.lower, part.upper, x), sizes
    if isinstance(part, Rows):
        values = part.matrix @ x
        return values - clip(part.lower, part.upper, values), abs(part.matrix) @ sizes
    values = x if part.linear is None else part.linear(x)
    return values - part.project(values), jnp.full_like(values, norm(values))
