"""Measures how nearly a point and its duals satisfy the optimality conditions of a projection.

The conditions are

    x - x0 + sum of A' y = 0,    apply(x) = the support point of y,

and their errors are the dual and the primal residual. Each is first forgiven its own rounding. The
larger is a backward error: x is the exact answer once x0 and each set are moved by that distance.
Where the sets meet in a thin wedge, the multipliers are large and such moves matter more, so the
residual is the larger of that and an estimate of the forward error.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge.candidate import Candidate
from jaxsip._judge.certificate import Proof, summed
from jaxsip._judge.support import with_support
from jaxsip._linalg.arithmetic import divide, dots, epsilon, largest, norm, quick_norm, root
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import METRIC_SLACK, Problem
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term

# A support point is found from at most this many times the problem's scale away. From farther out,
# rounding would swamp the primal residual, and a fifth more projections of a distant x0 onto a
# matrix inequality would stall in float32.
_FARTHEST = 10
# A dual residual moves x by no more than its own length. So its rounding is harmless as long as it
# is below this share of the promised accuracy.
_HARMLESS_SHARE = 0.2
# A constraint with a multiplier must be met to this share of the promised accuracy, at its own
# scale. Otherwise a slack constraint on small entries could pass for active beside large ones.
_ACTIVE_SHARE = 0.3
# Large multipliers amplify a primal residual into an error in x. The distance between the default
# tolerance and the promised accuracy already allows for this much amplification.
ALLOWED_AMPLIFICATION = 30
# An optimal point may move this many tolerances when it is projected onto the sets. Its error then
# stays within the promised accuracy.
_RESTORING_MOVE = 20
# The duality gap bounds the error only to about sqrt(eps), so this share of the promised
# accuracy is left out of that bound. The rest is for the other errors.
_GAP_ALLOWANCE = 0.6


class _Primal(NamedTuple):
    """A term's primal residuals, summarised.

    Attributes:
        residual: The largest, raised where it is large at its own constraint's scale.
        complementarity: The sum of the multipliers times the residuals.
        total_multiplier: The sum of the multipliers' lengths.
        largest_multiplier: The largest of those lengths.
    """

    residual: Array
    complementarity: Array
    total_multiplier: Array
    largest_multiplier: Array


def residual(problem: Problem, candidate: Candidate) -> Array:
    """Returns the least residual that the candidate's duals, or else its cuts, establish."""
    x, at = candidate.x, candidate.duals_at
    if at is None:
        found = kkt_residual(problem, candidate)
    else:
        found = kkt_residual(problem, candidate._replace(x=at))
        found = jnp.maximum(found, norm(x - at) / _RESTORING_MOVE)
    if candidate.cuts is not None:
        found = jnp.fmin(found, _bound_from_duality_gap(problem, candidate.cuts))
    return found


def kkt_residual(problem: Problem, candidate: Candidate) -> Array:
    """Returns the largest of the primal residuals, the dual residual and their amplification."""
    x, duals, conditioning = candidate.x, candidate.duals, candidate.conditioning
    supports = candidate.supports or [None] * len(duals)
    dual_residual, primals, offset_errors = x - problem.start, [], []
    each = zip(problem.terms, problem.terms_at(x), duals, supports, strict=True)
    for unscaled, term, dual, support in each:
        if support is None:
            dual, support = support_at_unit_step(problem, term, x, dual)
        normal = term.adjoint(x, dual)
        dual_residual += normal
        if term.offset is not None:
            offset_errors.append(_offset_rounding(problem, x, term.offset, dual, normal))
        primals.append(_primal(problem, unscaled, x, jnp.abs(term.apply(x) - support), dual))

    total_multiplier: Any = sum(own.total_multiplier for own in primals)
    beyond_rounding, may_move_x = _dual(problem, x, dual_residual, total_multiplier, primals)
    if conditioning.of_dual_residual is not None:
        may_move_x = jnp.minimum(may_move_x, conditioning.of_dual_residual)
    complementarity: Any = sum(own.complementarity for own in primals)
    complementarity *= share_of_distance(problem, x, duals)
    amplified = with_amplification(problem, x, [may_move_x], complementarity)
    if conditioning.of_all is not None:
        bounded = jnp.fmin(amplified, conditioning.of_all)
        amplified = jnp.where(jnp.isfinite(total_multiplier), bounded, jnp.inf)
    primal_residuals = (own.residual for own in primals)
    return largest([beyond_rounding, *primal_residuals, *offset_errors, amplified], x)


def with_amplification(
    problem: Problem, x: Array, residuals: Iterable[Array], complementarity: Array
) -> Array:
    """Returns the largest residual, or the error that the complementarity implies if that is more.

    The sum of multipliers times primal residuals bounds the error in the objective. Divided by the
    distance from x0, it is an error in that distance.
    """
    distance = jnp.maximum(quick_norm(x - problem.start), problem.tolerance(x))
    return largest([divide(complementarity, ALLOWED_AMPLIFICATION * distance), *residuals], x)


def share_of_distance(problem: Problem, x: Array, duals: Iterable[Array]) -> Array | float:
    """Returns the share of the objective's gradient that is not due to soft penalties.

    Multipliers that only balance those penalties are no sign of a thin wedge.
    """
    if not problem.soft:
        return 1.0
    lengths = [(t, t.lengths(y)) for t, y in zip(problem.terms, duals, strict=True) if t.soft]
    penalties = sum(jnp.sum(own - term.enforced(own)) for term, own in lengths)
    distance = norm(x - problem.start) + problem.tolerance(x)
    return divide(distance, distance + penalties, 1)


def support_at_unit_step(
    problem: Problem, term: Term, x: Array, dual: Array
) -> tuple[Array, Array]:
    """Finds the support point with a step of one, or a shorter one if the dual is very long.

    After a full step the primal residual also bounds how far the dual is from a normal, so a hard
    term's dual is then kept.
    """
    values, scale = term.apply(x), problem.residual_scale(x)
    if term.soft:
        reach = jnp.maximum(term.block_lengths(values), scale + problem.tolerances.atol)
        step = jnp.minimum(divide(reach, term.block_lengths(dual), 1), 1)
        return with_support(term, x, dual, step)
    if term.geometry.smooth or not isinstance(term, SetTerm):
        return dual, with_support(term, x, dual, 1.0)[1]
    reach = _FARTHEST * jnp.maximum(term.lengths(values), scale)
    steps = jnp.where(reach > 0, jnp.minimum(divide(reach, term.lengths(dual), 1), 1), 1)
    step = term.scaled(steps, jnp.ones_like(dual))
    normal, support = with_support(term, x, dual, step)
    return jnp.where(step == 1, dual, normal), support


def _primal(problem: Problem, term: Term, x: Array, residuals: Array, dual: Array) -> _Primal:
    sizes = problem.sizes(term, x)
    if term is problem.terms.box:
        scales, multipliers = sizes, jnp.abs(dual)
    else:
        scales = term.violations(x, sizes).scales
        residuals, multipliers = term.lengths(residuals), term.lengths(dual)
    complementarity, total = dots(
        (multipliers, residuals), (multipliers, jnp.ones_like(multipliers))
    )
    beyond_rounding = residuals - NOISE_ROUNDINGS * epsilon(x) * scales
    strictness = _strictness_at_own_scale(problem, term, x, scales, multipliers)
    return _Primal(
        residual=largest([strictness * beyond_rounding], x),
        complementarity=complementarity,
        total_multiplier=total,
        largest_multiplier=largest([multipliers], x),
    )


def _strictness_at_own_scale(
    problem: Problem, term: Term, x: Array, scales: Array, multipliers: Array
) -> Array:
    """Returns the factor, at least one, by which each piece's primal residual is raised.

    In mixed units, a slack that is small beside all of x can be wide for the piece itself. So a
    piece with a multiplier must be active at its own scale. A distant x0 makes it uncertain where x
    meets a non-polyhedral set, and that rounding is forgiven, but it cannot lift x off a row.
    """
    tolerance, precision = problem.tolerance(x), problem.precision
    share = _ACTIVE_SHARE * precision.accuracy / precision.rtol
    allowed = share * problem.tolerances.allowed(scales)
    if not isinstance(term, RowTerm | BoundTerm):
        allowed = jnp.maximum(allowed, problem.rounding(x))
    active = (multipliers > tolerance) & (scales > 0)
    return jnp.where(active, jnp.maximum(divide(tolerance, allowed), 1), 1)


def _offset_rounding(
    problem: Problem, x: Array, offset: Array, dual: Array, normal: Array
) -> Array:
    """Returns the residual that stands for the rounding of a linear map's constant term.

    That rounding moves the set in x by as much more as A' shortens the dual.
    """
    gain, precision = divide(quick_norm(dual), quick_norm(normal)), problem.precision
    size = quick_norm(jnp.where(dual == 0, 0, offset))
    size = jnp.minimum(size, gain * problem.residual_scale(x))
    return precision.rtol / precision.accuracy * epsilon(x) * gain * size


def _dual(
    problem: Problem, x: Array, residual: Array, total_multiplier: Array, primals: Sequence[_Primal]
) -> tuple[Array, Array]:
    """Returns the length of the dual residual beyond its rounding, and how far it may move x.

    Large multipliers that nearly cancel leave much rounding, which could itself move x. So the
    second result forgives only as much of it as is harmless.
    """
    eps = epsilon(x)
    residual = jnp.maximum(jnp.abs(residual) - 2 * eps * jnp.abs(problem.start), 0)
    harmless = _HARMLESS_SHARE * problem.precision.accuracy * problem.residual_scale(x)
    if problem.units is not None:
        residual *= jnp.maximum(problem.units, problem.strictness(x))
        harmless *= problem.strictness(x) / METRIC_SLACK
    length = quick_norm(residual)
    may_move_x = length - jnp.minimum(2 * eps * total_multiplier, harmless)
    if problem.soft:
        # The rounding of large penalties may cancel by luck, and then says nothing of the error.
        strongest = largest((own.largest_multiplier for own in primals), x)
        may_move_x = jnp.maximum(may_move_x, eps * strongest / 2 - harmless)
    return length - NOISE_ROUNDINGS * eps * total_multiplier, may_move_x


def _bound_from_duality_gap(problem: Problem, weighted: Proof) -> Array:
    """Returns the error in x that the duality gap of some weighted cuts allows.

    If their normals sum to x0 - x and x lies on them, x is nearest to x0 in a larger set. So its
    squared error is at most what it would cost to reach the true set: twice the multipliers times
    the violation.
    """
    x, cuts, _, weight = weighted
    scale, precision, violation = problem.residual_scale(x), problem.precision, problem.violation(x)
    (normal, excess), noise = summed(cuts), NOISE_ROUNDINGS * epsilon(x)
    dual_residual = norm(x - problem.start + normal) - noise * (weight + scale)
    slack = jnp.maximum(-excess - noise * weight * scale, 0)
    square = 2 * (weight * jnp.maximum(violation, epsilon(x) * scale) + slack)
    size = jnp.minimum(scale, problem.tolerance(x) / precision.rtol)
    allowance = _GAP_ALLOWANCE * precision.accuracy * size
    return largest([violation, dual_residual, root(square - allowance**2)], x)
