"""Solves the system of a projection onto rows and bounds, in the way that found the answer.

N is then zero or one, so the system is a projection onto the constraints that bind.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._derivatives.system import Estimate, Sides, System
from jaxsip._problem.polyhedron import all_rows, pool_of
from jaxsip._qp import held, saddle
from jaxsip._qp.pool import Limits
from jaxsip._tracing.instances import only_if


def sparsely(system: System, sides: Sides, _: Any) -> tuple[Estimate, Array]:
    matrix, binding = all_rows(system.terms).matrix, _binding(system)  # type: ignore[union-attr]
    absent = (0, sum(matrix.shape) - len(binding))
    x, duals, done = saddle.solve_exactly(
        matrix, jnp.pad(binding, absent), sides.dual, jnp.pad(sides.primal, absent)
    )
    return Estimate(x, jnp.where(binding, duals[: len(binding)], 0), sides.fixed), done


def by_active_set(system: System, sides: Sides, _: Any) -> tuple[Estimate, bool]:
    binding = _binding(system)
    x, multipliers = _held(system, binding, sides.dual, sides.primal)
    return Estimate(x, jnp.where(binding, multipliers, 0), sides.fixed), True


def ranks_of(system: System, equal: Array) -> Array:
    """Where more constraints bind than are needed, those with the largest multipliers are kept."""
    return jnp.where(equal, jnp.inf, jnp.abs(system.join(system.duals)))


def _binding(system: System) -> Array:
    return (system.normal(jnp.ones_like(system.steps)) > 0) & system.context.solved


def _held(
    system: System, binding: Array, dual_side: Array, primal_side: Array
) -> tuple[Array, Array]:
    pool, context, zeros = pool_of(system.terms), system.context, 0 * primal_side
    ranks, subspace = ranks_of(system, pool.limits.equal), context.linear.subspace

    def holding(needed: Array) -> Limits:
        ends = -jnp.inf, jnp.inf
        return Limits(*(jnp.where(binding & needed, primal_side, end) for end in ends))

    def as_given(needed: Array) -> tuple[Array, Array]:
        normals = pool.normals(dual_side)
        found = held.project(
            normals, holding(needed), dual_side, zeros, ranks, context.data_precision
        )
        return found[:2]

    if subspace is None:
        return as_given(jnp.array(True))
    method = functools.partial(
        held.project, ranks=ranks[subspace.leading :], data_precision=context.data_precision
    )
    # A constraint with a multiplier is not fixed by the equalities, however nearly it seems so.
    has_multiplier = ((ranks > 0) & (ranks < jnp.inf))[subspace.leading :]
    inside = subspace.suits(pool.limits) & ~jnp.any(has_multiplier & (subspace.gains == 0))
    within = pool._replace(limits=holding(inside))
    found = only_if(
        inside, lambda _: subspace.project(method, within, dual_side, zeros)[:2], (dual_side, zeros)
    )
    return only_if(~inside & context.solved, lambda _: as_given(~inside), found)
