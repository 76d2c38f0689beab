"""Estimates the error after a step from what the step has computed anyway."""

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import nearness, residuals
from jaxsip._linalg.arithmetic import divide, dot, norm, quick_norm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Violations
from jaxsip._qp import window
from jaxsip._sets.parts import Tangents
from jaxsip._stages.sweep.state import Model, QpMultipliers, image, shares, split_by_smoothness


def estimate(
    problem: Problem, model: Model, found: window.Outcome, x: Array, after: Tangents
) -> tuple[QpMultipliers, Array]:
    """Returns the multipliers at the new x, and the residual as far as they show it for free."""
    hessian_scale, rows = (
        model.hessian_scale,
        len(found.multipliers) - len(after.excess) - len(model.cut_weights),
    )
    known = rows + len(after.excess)
    exact, on_nonsmooth = hessian_scale * found.multipliers[:known], found.multipliers[known:]
    weights = exact[rows:]
    excess = jnp.where(weights > 0, after.excess, jnp.maximum(after.excess, 0))
    primal_residuals = [jnp.abs(jnp.append(found.slope[:rows], excess))]
    complementarity = dot(jnp.abs(exact), primal_residuals[0])

    _, nonsmooth = split_by_smoothness(problem, problem.terms.nonpolyhedral)
    if nonsmooth or rows or found.clipped is not None:
        # The QP met the optimality conditions for the normals at the old point, so what is left is
        # how they have turned.
        dual_residual = (1 - hessian_scale) * found.step - weights @ model.tangents.normals
    else:
        # This is the same, and lets the new normals overwrite the old.
        dual_residual = x - problem.start
    dual_residual += weights @ after.normals

    factors, weighted, lengths = shares(divide(on_nonsmooth, model.cut_weights), nonsmooth), [], []
    for k, (term, factor) in enumerate(zip(nonsmooth, factors, strict=True)):
        length, curvature = model.lengths[k], model.turning[k]
        offset = image(term, x) - model.supports[k]
        primal_residual = norm(offset)
        lengths.append(hessian_scale * factor * length)
        # A correction that the QP had to magnify may be nothing but magnified rounding.
        primal_residuals += [primal_residual, (factor - 2) * length]
        complementarity += dot(lengths[-1], primal_residual)
        weighted.append((hessian_scale * factor)[:, None] * model.corrections[k])
        if curvature is not None:
            dual_residual += (curvature * lengths[-1]) @ offset
    dual_norm = jnp.zeros_like(hessian_scale)
    if len(weights) or any(model.curvature_estimates):
        dual_norm = quick_norm(problem.linear.along(dual_residual))
    clipped = None if found.clipped is None else hessian_scale * found.clipped
    multipliers = QpMultipliers(
        rows=exact[:rows],
        clipped=clipped,
        smooth=weights,
        corrections=tuple(weighted),
        lengths=tuple(lengths),
        supports=model.supports,
        turning=model.turning,
    )
    return multipliers, nearness.with_amplification(
        problem, x, [dual_norm, *primal_residuals], complementarity
    )


def relative_violation(problem: Problem, model: Model, x: Array, after: Tangents) -> Array:
    """Estimates the violations at their own scales, which may be far below that of the residual."""
    smooth, nonsmooth = split_by_smoothness(problem, problem.terms.nonpolyhedral)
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
