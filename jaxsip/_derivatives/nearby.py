"""Factorises a system that is near that of a cost, and in which the Hessian is definite.

Each route does so in the way that it solved the problem.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsip._derivatives import interior
from jaxsip._derivatives.context import WithCost
from jaxsip._derivatives.polyhedral import ranks_of
from jaxsip._derivatives.system import System
from jaxsip._linalg.arithmetic import divide, epsilon, largest
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.polyhedron import pool_of
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.regularised import ProximalCost
from jaxsip._problem.terms import Term
from jaxsip._qp import held
from jaxsip._qp.linear import Pooled
from jaxsip._qp.pool import Limits, Pool
from jaxsip._stages.directions import LinearSolver
from jaxsip._stages.lagrangian import Hessian, Lagrangian, Point

# Newton's Hessian is the nearby system, with penalties of eps to minus this power. Higher ones
# would bring it nearer, but cost its factorisation more digits.
_PENALTY_POWER = 0.4
# A penalty is lower where needed to keep the dual over the penalty above this many roundings of the
# values, so that the projection still sees the constraint as active.
_LEAST_ROUNDINGS = 100
# The damping is this many roundings of the Hessian, which is just enough to make it definite.
DAMPING_ROUNDINGS = 4

# Takes s and t, and returns an approximate a and c.
Nearby = Callable[[Array, Array], tuple[Array, Array]]


def solver(system: System, cost: WithCost) -> Nearby:
    if cost.layout is not None:
        return _by_interior_point(system, cost.function, cost.layout)
    if isinstance(system.context.linear, Pooled):
        return _by_active_set(system, cost.function)
    return _by_newton(system, cost.function, cost.linear_solver)


def mean_curvature(cost: QuadraticFunction) -> Array:
    return jnp.maximum(jnp.mean(cost.diagonal), 1)


def _by_interior_point(system: System, cost: QuadraticFunction, layout: Layout) -> Nearby:
    values = system.terms.map(lambda term: term.apply(system.x))
    normals = system.split(system.normal(jnp.ones_like(system.steps)))
    solve = interior.solver(system.terms, cost, layout, (values, system.duals, normals))

    def nearby(dual_side: Array, primal_side: Array) -> tuple[Array, Array]:
        step, duals = solve(dual_side, system.split(primal_side))
        return step, system.join(duals) + (system.forward(step) - primal_side) / system.steps

    return nearby


def _by_active_set(system: System, cost: QuadraticFunction) -> Nearby:
    pool, frame = pool_of(system.terms), system.context.linear.whitened
    assert frame is not None
    binding = system.normal(jnp.ones_like(frame.gains)) > 0
    ranks = ranks_of(system, pool.limits.equal)
    weight = jnp.where(jnp.any(cost.diagonal > 0), cost.weight, 1)

    def nearby(dual_side: Array, primal_side: Array) -> tuple[Array, Array]:
        ends = (jnp.where(binding, frame.gains * primal_side, end) for end in (-jnp.inf, jnp.inf))
        limits, point = Limits(*ends), frame.of_gradient(dual_side) / weight
        normals = Pool(frame.matrices, limits).normals(dual_side)
        found = held.project(
            normals, limits, point, 0 * primal_side, ranks, system.context.data_precision
        )
        step = frame.to_step(found.point)
        weights = weight * frame.gains * found.multipliers
        return step, jnp.where(binding, weights, system.forward(step) - primal_side)

    return nearby


def _by_newton(system: System, cost: QuadraticFunction, method: LinearSolver) -> Nearby:
    """With W the Hessian's N, the duals are (W + (I - W / penalty) / h) (L step - gap)."""
    x, eps, hull = system.x, epsilon(system.x), system.context.linear.hull
    most = mean_curvature(cost) * eps**-_PENALTY_POWER
    values = system.terms.map(lambda term: term.apply(x))

    def penalty(term: Term, dual: Array, own: Array, step: Array) -> Array:
        noise = _LEAST_ROUNDINGS * eps * term.block_lengths(own)
        resolved = jnp.clip(divide(term.block_lengths(dual), noise, most), 1 / step, most)
        if term.limits is None or term.limits.lower is None or term.soft:
            return resolved
        return jnp.where(term.limits.lower == term.limits.upper, most, resolved)

    steps = system.split(system.steps)
    penalties = system.terms.map(penalty, system.duals, values, steps)
    # The Hessian is taken at the support points, which a high penalty would miss otherwise.
    shifts = system.terms.map(
        lambda term, y, own, s, flags, h: y + s * (term.proximal(own + h * y, flags, h) - own),
        system.duals, values, penalties, system.context.saturated, steps,
    )  # fmt: skip
    of_sets = (s for term, s in zip(system.terms, penalties, strict=True) if not term.entrywise)
    one = jnp.ones_like(most)
    damping = DAMPING_ROUNDINGS * eps * largest([mean_curvature(cost), *of_sets], x)
    lagrangian = Lagrangian(
        objective=ProximalCost(center=x, damping=damping, cost=cost),
        terms=system.terms,
        duals=shifts,
        penalties=penalties,
        hull=hull,
        met=one > 0,
        soft_weight=one,
    )
    hessian = Hessian(lagrangian, Point(x=x, gradient=x, duals=system.duals, supports=values))
    solve = method.solver(hessian, method.basis(hull), 0 * one)

    def removed(vector: Array) -> Array:
        parts = zip(hessian.parts, system.split(vector), strict=True)
        return system.join(system.masked(removal(own) for (_, _, removal), own in parts))

    def nearby(dual_side: Array, primal_side: Array) -> tuple[Array, Array]:
        count = 0 if hull is None else system.terms.polyhedral[0].size
        onto = jnp.zeros_like(x) if hull is None else hull.solve(primal_side[:count])
        right = dual_side + system.adjoint(removed(primal_side)) - hessian(onto)
        step = onto + solve(hessian.along(right))
        primal_residual = system.forward(step) - primal_side
        multipliers = removed(primal_residual)
        weights = (
            multipliers + (primal_residual - multipliers / system.join(penalties)) / system.steps
        )
        if hull is None:
            return step, weights
        rest = (
            dual_side
            - lagrangian.objective.hessian_product(x, step)
            - system.constraint_curvature(step)
        )
        rest -= system.adjoint(jnp.pad(multipliers[count:], (count, 0)))
        return step, jnp.append(hull.multipliers(rest), weights[count:])

    return nearby
