"""Estimates the error after a step from what the step has computed anyway."""

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, folded_norm, norm
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Gauge
from jaxsip._qp import window
from jaxsip._sets.parts import Tangents
from jaxsip._stages.sweep.state import Forces, Model, apart, image, shares


def estimate(
    task: Task, model: Model, found: window.Outcome, x: Array, after: Tangents
) -> tuple[Forces, Array]:
    """Returns the forces at the new x, and the residual as far as they show it for free."""
    stiffness, rows = model.stiffness, task.linear.row_count
    known = rows + len(after.excess)
    exact, on_rough = stiffness * found.multipliers[:known], found.multipliers[known:]
    weights = exact[rows:]
    excess = jnp.where(weights > 0, after.excess, jnp.maximum(after.excess, 0))
    misfits = [jnp.abs(jnp.append(found.slope[:rows], excess))]
    effort = dot(jnp.abs(exact), misfits[0])

    # The QP balanced the normals at the old point, so what is left is how they have turned.
    unbalanced = weights @ after.normals - weights @ model.tangents.normals
    unbalanced += (1 - stiffness) * found.step

    _, rough = apart(task, task.terms.curved)
    factors, weighted = shares(divide(on_rough, norm(model.rough.normals)), rough), []
    for term, factor, correction, witness, curvature in zip(
        rough, factors, model.corrections, model.witnesses, model.turning, strict=True
    ):
        offset = image(term, x) - witness
        length, misfit = norm(correction), norm(offset)
        # A correction that the QP had to magnify may be nothing but magnified rounding.
        misfits += [misfit, (factor - 2) * length]
        effort += stiffness * dot(factor * length, misfit)
        weighted.append((stiffness * factor)[:, None] * correction)
        if curvature is not None:
            unbalanced += (curvature * stiffness * factor * length) @ offset
    imbalance = jnp.zeros_like(stiffness)
    if len(weights) or any(model.bends):
        imbalance = folded_norm(task.linear.along(unbalanced))
    clipped = None if found.clipped is None else stiffness * found.clipped
    forces = Forces(exact[:rows], clipped, weights, tuple(weighted), model.witnesses, model.turning)
    return forces, task.combined(x, imbalance, misfits, effort)


def strain(task: Task, model: Model, x: Array, after: Tangents) -> Array:
    """Estimates the violations at their own scales, which may be far below that of the residual."""
    smooth, rough = apart(task, task.terms.curved)
    rows = [term for term in (*task.terms.polyhedral, *task.restated) if term is not task.terms.box]
    depths = shares(after.excess, smooth) + [
        jnp.where(norm(correction) > 0, norm(image(term, x) - witness), 0)
        for term, correction, witness in zip(rough, model.corrections, model.witnesses, strict=True)
    ]
    normals = shares(after.normals, smooth) + shares(model.rough.normals, rough)
    curved = [
        Gauge(depth, term.scales(task.sizes(term, x), normal))
        for term, depth, normal in zip(smooth + rough, depths, normals, strict=True)
    ]
    return task.strain(task.gauges(task.clipped(x), rows) + curved)
