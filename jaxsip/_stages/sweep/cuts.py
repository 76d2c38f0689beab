"""Makes a step's cuts, and learns the curvature that goes with them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import nearness
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._problem.kinds import joined
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, Cuts, Term, join
from jaxsip._stages.dykstra import correct
from jaxsip._stages.sweep.curvature import turned
from jaxsip._stages.sweep.state import Model, QpMultipliers, State, image, split_by_smoothness
from jaxsip._tracing.instances import select

# A spherical set is projected onto from this share of its correction away. Nearer, rounding would
# tilt the normal; farther, an error in the curvature would.
_PUSH = 0.1
# A term that adds less than this to the scale of the Hessian needs no turning of its normals at the
# end.
_FLAT = 0.1


class _Step(NamedTuple):
    correction: Array
    lengths: Array
    support: Array


def cut(problem: Problem, state: State, active: Array) -> Model:
    """Linearises the smooth sets, and sweeps over the non-smooth ones."""
    _, nonsmooth = split_by_smoothness(problem, problem.terms.nonpolyhedral)
    before = _hessian_scale(
        state, [learnt and learnt.curvature for learnt in state.curvature_estimates]
    )
    # A finished instance projects zero, which an eigendecomposition does at once.
    live = active.astype(state.x.dtype)
    x = swept = live * state.x
    steps, cuts, cut_weights, curvature_estimates = [], [], [], list(state.curvature_estimates)
    for k, term in enumerate(nonsmooth):
        swept, step = _corrected(problem, state, k, swept, live / before)
        found, weight_of_cut = _cuts(term, x, step)
        if (learnt := curvature_estimates[k]) is not None:
            last, length = state.latest.corrections[k], state.latest.lengths[k]
            turn = found.normals - divide(1, length)[:, None] * last
            chord = step.support - state.latest.supports[k]
            curvature_estimates[k] = learnt.after(
                turn, chord, (length > 0) & (weight_of_cut > 0), problem.scale
            )
        steps.append(step)
        cuts.append(found)
        cut_weights.append(weight_of_cut)
    levels = [b and b.at_distance(c.excess) for b, c in zip(curvature_estimates, cuts, strict=True)]
    hessian_scale = _hessian_scale(state, levels)
    share = before / hessian_scale if any(curvature_estimates) else 1
    return Model(
        tangents=state.tangents,
        curvature_estimates=tuple(curvature_estimates),
        hessian_scale=hessian_scale,
        corrections=tuple(share * step.correction for step in steps),
        supports=tuple(step.support for step in steps),
        turning=turning_of(state.spherical, curvature_estimates),
        lengths=tuple(share * step.lengths for step in steps),
        nonsmooth=join(cuts, x),
        cut_weights=share * joined(cut_weights, x),
        curvatures=joined(
            [state.tangents.curvature, *(level for level in levels if level is not None)], x
        ),
    )


def _cuts(term: Any, x: Array, step: _Step) -> tuple[Cuts, Array]:
    """Returns a correction's cuts, with unit normals, and the lengths of its A' y."""
    normals = term.normals(x, step.correction)
    cut_weights = step.lengths if term.in_place else norm(normals)
    inverse = divide(1, cut_weights, 1)
    excess = dot(step.correction, image(term, x) - step.support)
    return Cuts(inverse[:, None] * normals, inverse * excess), cut_weights


def turning_of(all_spherical: Array | None, curvature_estimates: Any) -> tuple[Array | None, ...]:
    return tuple(
        None if all_spherical is None else jnp.where(all_spherical, b.curvature, 0)
        for b in curvature_estimates
    )


def has_estimated_curvature(term: Any) -> bool:
    return term.in_place and not term.builtin


def _hessian_scale(state: State, curvatures: list[Array | None]) -> Array:
    hessian_scale = 1 + dot(state.latest.smooth, jnp.maximum(state.tangents.curvature, 0))
    for correction, curvature in zip(state.corrections, curvatures, strict=True):
        if curvature is not None:
            hessian_scale += dot(norm(correction), curvature)
    return hessian_scale


def _corrected(
    problem: Problem, state: State, k: int, x: Array, weight: Array
) -> tuple[Array, _Step]:
    """Takes Dykstra's step, or cuts a spherical set at x with a correction about as long."""
    term, dual = (
        split_by_smoothness(problem, problem.terms.nonpolyhedral)[1][k],
        state.corrections[k],
    )
    if not has_estimated_curvature(term):
        swept, correction, support = correct(term, x, weight * dual.ravel())
        correction = term.by_piece(correction)
        return swept, _Step(correction, norm(correction), term.by_piece(support))
    all_spherical = jnp.array(False) if state.spherical is None else state.spherical
    share = jnp.where(all_spherical, _PUSH, jnp.ones_like(weight))
    outward = turned(
        dual, state.latest.supports[k], turning_of(state.spherical, state.curvature_estimates)[k], x
    )
    values = x[None] + term.gain * share * weight * outward
    support = term.by_piece(term.project(values.ravel()))
    correction = (values - support) / term.gain
    swept = x - term.adjoint(x, (correction - weight * dual).ravel())
    lengths = norm(correction)
    growth = 1 + (1 - share) * weight * divide(norm(dual), lengths)
    # A user's projection may move a point of its set by rounding, in any direction.
    noise = jnp.minimum(NOISE_ROUNDINGS * epsilon(x) * problem.scale, problem.tolerance(x) / 10)
    growth = jnp.where(term.gain * lengths > noise, growth, 0)
    step = _Step(growth[:, None] * correction, growth * lengths, support)
    return jnp.where(all_spherical, x, swept), step


def supported_dual(
    problem: Problem, term: Term, multipliers: QpMultipliers, k: int, x: Array
) -> tuple[Array, Array]:
    """Returns the dual of the k-th non-smooth term, and its support point."""
    correction, support, curvature = (
        multipliers.corrections[k],
        multipliers.supports[k],
        multipliers.turning[k],
    )
    known = correction.ravel(), support.ravel()
    if curvature is None:
        return known
    # Only a projection can tell whether a set bends as it was taken to.
    tested = nearness.support_at_unit_step(
        problem, term, x, turned(correction, support, curvature, x).ravel()
    )
    return select(dot(curvature, norm(correction)) > _FLAT, tested, known)
