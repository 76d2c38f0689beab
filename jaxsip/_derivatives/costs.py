"""Solves the system of a cost, whose Hessian may be singular.

It does so by iterative refinement, from a solver for a nearby system in which H is definite. A
correction along which nothing has curvature means that the answer is not unique, and is left out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import nearby
from jaxsip._derivatives.context import WithCost
from jaxsip._derivatives.system import Estimate, Sides, System
from jaxsip._judge import recession
from jaxsip._linalg.anderson import Anderson
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.tolerances import Precision
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import any_instance, select

# Refinement aims at a relative error of eps to this power, which is well within the promised
# accuracy in both precisions.
_TOLERANCE_POWER = 0.7
# It ends after this many rounds that do not halve its error, since Anderson's method has then had
# several times its memory to recover.
_PATIENCE = 15


class _Refinement(NamedTuple):
    given: Array
    best: Array
    error: Array
    anderson: Anderson
    patience: Patience
    done: Array


def refined(with_cost: WithCost, system: System, sides: Sides, _: Any) -> tuple[Estimate, Array]:
    dual_side, primal_side, fixed = sides
    solved, size = system.context.solved, system.x.size
    primal_side = jnp.where(system.join(own.scales for own in system.slopes) > 0, primal_side, 0)
    solve, cost = nearby.solver(system, with_cost), with_cost.function
    # In these units both parts of the solution count alike.
    units = jnp.append(
        jnp.full_like(dual_side, nearby.mean_curvature(cost)), jnp.ones_like(primal_side)
    )

    def refine(state: _Refinement) -> _Refinement:
        step, weights = jnp.split(state.given / units, [size])
        normal, kept = system.parts(weights)
        primal_residual = primal_side - system.forward(step) + system.steps * kept
        change, others = solve(
            dual_side - system.hessian(step) - system.adjoint(normal), primal_residual
        )
        flat = (state.anderson.calls > 0) & _is_free(system, cost, change)
        along = divide(dot(change, step + change), dot(change, change)) * change
        correction = units * jnp.append(jnp.where(flat, 0, change), others)
        found = state.given + units * jnp.append(change - jnp.where(flat, along, 0), others)
        anderson, given = state.anderson.extrapolate(state.given, found)
        given = jnp.where(flat, found, given)
        # Where the nearby system has much more curvature, only the extrapolation shows what is
        # left.
        error = divide(norm(correction) + norm(given - found), norm(state.given + correction))
        best, error = select(~(error >= state.error), (found, error), (state.best, state.error))
        patience = state.patience.after(error)
        done = ~(error > epsilon(step) ** _TOLERANCE_POWER) | (patience.waited >= _PATIENCE)
        after = _Refinement(given, best, error, anderson, patience, done)
        return select(state.done, state, after)

    zero, unknown = jnp.zeros_like(units), jnp.full_like(nearby.mean_curvature(cost), jnp.inf)
    state = _Refinement(
        given=zero,
        best=zero,
        error=unknown,
        anderson=Anderson.start(zero),
        patience=Patience.start(zero),
        done=~solved,
    )
    state = lax.while_loop(lambda state: any_instance(~state.done), refine, state)
    sound = (state.error <= Precision.of(zero.dtype).accuracy) & system.context.reliable
    step, weights = jnp.split(state.best / units, [size])
    return Estimate(step, system.normal(weights), fixed), sound | (state.error == 0)


def _is_free(system: System, cost: QuadraticFunction, step: Array) -> Array:
    """Says whether neither the cost nor a constraint has any curvature along a step."""
    direction = recession.cleaned(step)
    values = system.forward(direction)
    curvature = dot(values, system.normal(values)) + dot(
        direction, system.constraint_curvature(direction)
    )
    free = cost.is_flat(direction) & (curvature <= nearby.DAMPING_ROUNDINGS * epsilon(step))
    return free & jnp.any(direction != 0)
