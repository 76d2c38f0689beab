"""An objective that is not quadratic.

Each step replaces it by its quadratic model at the iterate, so the step is still Newton's for the
optimality conditions. A step along the path is then shortened until the model holds.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._interior.program import Program
from jaxsip._interior.step import Linearisation, Step
from jaxsip._linalg.arithmetic import divide, epsilon
from jaxsip._linalg.lanewise import total
from jaxsip._tracing.lanes import each_lane, like

# The objective may rise above its model by this share of the decrease that Newton's step predicts.
_EXCESS = 0.25
# Its slope may do so by this share. A logarithm may then shrink to about a third in one step.
_SLOPE_EXCESS = 1.0
# A value is forgiven this many roundings.
_ROUNDINGS = 16
# A step is halved at most this often. In the flat tail of a loss it may be that much too long.
_MAX_HALVINGS = 50


def modelled(program: Program, x: Array) -> Program:
    """Returns the program with the objective's quadratic model at x."""
    model = each_lane(lambda own, x: own.model(x), program.nonlinear, x)
    has_cost = program.weight > 0
    linear, diagonal, hessian = jax.tree.map(
        lambda own: jnp.where(like(has_cost, own), own, 0), model
    )
    return dataclasses.replace(
        program, linear=linear, diagonal=diagonal, hessian=hessian, curvatures=diagonal
    )


class _Search(NamedTuple):
    """`length` is the next to try in a lane that is `searching`, and otherwise the result."""

    length: Array
    searching: Array
    trials: Array


def _work_of_constraints(at: Linearisation, step: Step) -> Array:
    """Returns what the multipliers pay for the changes in the slacks and for the primal residuals.

    That is the barrier's share of the predicted decrease. Like the barrier's curvature, it is of
    second order in a slack that hardly changes. Otherwise distant constraints would excuse any rise
    in the objective, and the iterates could cycle or stray to where it is flat.
    """

    def felt(slacks: Array, change: Array) -> Array:
        return change * jnp.minimum(divide(jnp.abs(change), jnp.abs(slacks), 1), 1)

    each = list(zip(at.point.pairs, step.direction.pairs, at.residuals.primal, strict=True))
    products = [pair.multipliers * felt(pair.slacks, change.slacks) for pair, change, _ in each]
    products += [(pair.multipliers + change.multipliers) * own for pair, change, own in each]
    return total(map(jnp.abs, products))


def shortened(program: Program, at: Linearisation, step: Step) -> Step:
    """Halves the length until the objective is finite, and little above its model."""
    x, direction = at.point.x, step.direction.x

    def along(share: Array) -> tuple[Array, Array]:
        point = x + share[None] * direction
        value, gradient = each_lane(
            lambda own, x: own.value_and_gradient(x), program.nonlinear, point
        )
        return value, total([gradient * direction])

    value, slope = along(jnp.zeros_like(step.length))
    curvature = total([direction * program.curvature(direction)])
    decrease = curvature + _work_of_constraints(at, step)

    def tried(last: _Search) -> _Search:
        share = last.length / (1 + last.length * step.tau)
        new_value, new_slope = along(share)
        excess = new_value - value - share * (slope + share * curvature / 2)
        slope_excess = new_slope - slope - share * curvature
        allowed = _EXCESS * share * decrease + _ROUNDINGS * epsilon(x) * jnp.abs(value)
        holds = (excess <= allowed) & (slope_excess <= _SLOPE_EXCESS * decrease)
        # Near the answer the values differ only by rounding, and the slope alone must do.
        holds |= jnp.isfinite(new_value) & (jnp.abs(slope_excess) <= _EXCESS * decrease / 2)
        searching = last.searching & ~holds
        return _Search(
            length=jnp.where(searching, last.length / 2, last.length),
            searching=searching,
            trials=last.trials + 1,
        )

    needed = at.follows & (program.weight > 0) & jnp.isfinite(decrease + slope)
    found = lax.while_loop(
        lambda last: jnp.any(last.searching) & (last.trials < _MAX_HALVINGS),
        tried,
        _Search(length=step.length, searching=needed, trials=jnp.int32(0)),
    )
    return step._replace(length=jnp.where(found.searching, 0, found.length))
