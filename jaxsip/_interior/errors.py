"""Turns the residuals of a point into relative errors, by which the method steers.

These only decide when a point is shown. Whether it is an answer is for the judge to say.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._interior.program import Point, Residuals
from jaxsip._interior.state import State
from jaxsip._linalg.arithmetic import divide, epsilon
from jaxsip._linalg.lanewise import peak
from jaxsip._tracing.lanes import like

# A size counts as at least this much, so that an answer of zero has a relative error.
_LEAST_SIZE = 1e-3
# A linear solve may leave this share of the residuals that its step is to remove.
_FORCING = 1e-2


class Errors(NamedTuple):
    """One number for each lane.

    Attributes:
        optimum: How far the point is from meeting the conditions of its goal.
        certificate: One over the distance at which the point, as a certificate, puts every answer.
        x_size: The scale of the primal residual.
        dual_size: That of the dual residual.
        tolerances: For the dual and the primal equations of the next linear system.
    """

    optimum: Array
    certificate: Array
    x_size: Array
    dual_size: Array
    tolerances: tuple[Array, Array]


def errors_at(state: State, point: Point, residuals: Residuals) -> Errors:
    # A certificate has been scaled to size one, and half of it is zero.
    least = jnp.where(state.seeks_certificate, 1, _LEAST_SIZE).astype(point.x.dtype)
    x_size = jnp.maximum(residuals.x_size, least)
    dual_size = jnp.maximum(residuals.dual_size, least)
    cost_size = jnp.maximum(jnp.maximum(jnp.abs(residuals.descent), jnp.abs(residuals.depth)), 1)

    # A slack that is far larger than x, as that of a distant bound is, has its own scale.
    each = zip(residuals.primal, point.pairs, strict=True)
    primal = peak(own / (like(x_size, own) + jnp.abs(pair.slacks)) for own, pair in each)
    dual = peak([residuals.dual]) / dual_size
    if residuals.stiffness is not None:
        dual = peak([residuals.dual / (dual_size[None] + residuals.stiffness)])
    mean_gap = jnp.where(state.is_trying, 0, residuals.gap / state.degree)
    error = jnp.maximum(
        jnp.maximum(primal, dual), mean_gap / jnp.minimum(x_size * dual_size, cost_size)
    )

    # No feasible x is shorter than depth / norm(A' y), and likewise for the multipliers.
    of_farkas = divide(residuals.normal_size, residuals.depth, jnp.inf)
    of_ray = divide(
        1 + peak(residuals.primal) + residuals.curvature_size, residuals.descent, jnp.inf
    )

    def tolerance(own: Array, size: Array, other_size: Array) -> Array:
        """A trial converges quadratically only if its solves keep pace."""
        share = jnp.where(state.is_trying, jnp.minimum(error, _FORCING), _FORCING)
        removed = jnp.maximum(size * own, jnp.minimum(mean_gap / other_size, 1))
        return share * removed + epsilon(size) * size

    return Errors(
        optimum=jnp.where(jnp.isfinite(error + residuals.gap), error, jnp.inf),
        certificate=jnp.minimum(of_farkas, of_ray),
        x_size=x_size,
        dual_size=dual_size,
        tolerances=(tolerance(dual, dual_size, x_size), tolerance(primal, x_size, dual_size)),
    )
