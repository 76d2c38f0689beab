"""Estimates the error after a step from what the step has computed anyway."""

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import nearness, residuals
from jaxsip._linalg.arithmetic import divide, dot, norm, quick_norm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Violations
from jaxsip._qp import window
from jaxsip._sets.parts import Tangents
from jaxsip._stages.sweep.state import Forces, Model, apart, image, shares


def estimate(
    problem: Problem, model: Model, found: window.Outcome, x: Array, after: Tangents
) -> tuple[Forces, Array]:
    """Returns the forces at the new x, and the residual as far as they show it for free."""
    stiffness, rows = model.stiffness, len(found.multipliers) - len(after.excess) - len(model.pulls)
    known = rows + len(after.excess)
    exact, on_rough = stiffness * found.multipliers[:known], found.multipliers[known:]
    weights = exact[rows:]
    excess = jnp.where(weights > 0, after.excess, jnp.maximum(after.excess, 0))
    misfits = [jnp.abs(jnp.append(found.slope[:rows], excess))]
    complementarity = dot(jnp.abs(exact), misfits[0])

    _, nonsmooth = apart(problem, problem.terms.nonpolyhedral)
    if nonsmooth or rows or found.clipped is not None:
        # The QP balanced the normals at the old point, so what is left is how they have turned.
        unbalanced = (1 - stiffness) * found.step - weights @ model.tangents.normals
    else:
        # This is the same, and lets the new normals overwrite the old.
        unbalanced = x - problem.start
    unbalanced += weights @ after.normals

    factors, weighted, lengths = shares(divide(on_rough, model.pulls), nonsmooth), [], []
    for k, (term, factor) in enumerate(zip(nonsmooth, factors, strict=True)):
        length, curvature = model.lengths[k], model.turning[k]
        offset = image(term, x) - model.supports[k]
        misfit = norm(offset)
        lengths.append(stiffness * factor * length)
        # A correction that the QP had to magnify may be nothing but magnified rounding.
        misfits += [misfit, (factor - 2) * length]
        complementarity += dot(lengths[-1], misfit)
        weighted.append((stiffness * factor)[:, None] * model.corrections[k])
        if curvature is not None:
            unbalanced += (curvature * lengths[-1]) @ offset
    imbalance = jnp.zeros_like(stiffness)
    if len(weights) or any(model.bends):
        imbalance = quick_norm(problem.linear.along(unbalanced))
    clipped = None if found.clipped is None else stiffness * found.clipped
    on_sets = weights, tuple(weighted), tuple(lengths), model.supports, model.turning
    forces = Forces(exact[:rows], clipped, *on_sets)
    return forces, nearness.with_amplification(problem, x, [imbalance, *misfits], complementarity)


def relative_violation(problem: Problem, model: Model, x: Array, after: Tangents) -> Array:
    """Estimates the violations at their own scales, which may be far below that of the residual."""
    smooth, nonsmooth = apart(problem, problem.terms.nonpolyhedral)
    rows = [
        term
        for term in (*problem.terms.polyhedral, *problem.restated)
        if term is not problem.terms.box
    ]
    depths = shares(after.excess, smooth) + [
        jnp.where(length > 0, norm(image(term, x) - support), 0)
        for term, length, support in zip(nonsmooth, model.lengths, model.supports, strict=True)
    ]
    normals = shares(after.normals, smooth) + shares(model.nonsmooth.normals, nonsmooth)
    nonpolyhedral = [
        Violations(depth, term.scales(problem.sizes(term, x), normal))
        for term, depth, normal in zip(smooth + nonsmooth, depths, normals, strict=True)
    ]
    return residuals.worst(problem, problem.violations(problem.clipped(x), rows) + nonpolyhedral)[1]
