"""The outer iteration of the augmented Lagrangian method: when to update the duals, and how."""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate, chains, nearness
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, root
from jaxsip._problem.kinds import ByKind, Duals, joined, split
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._stages.lagrangian import Lagrangian, Point
from jaxsip._tracing.instances import select

# The inner problem is solved once Newton's decrement is this share of the primal residual. The
# error of the updated duals is then no larger than the update itself.
_INNER_SHARE = 0.5
# A gradient is only rounding if it is within this many roundings of the penalties times the values.
_GRADIENT_ROUNDINGS = 4

# A penalty changes by at most this factor at an update. More would leave the last iterate too poor
# a start for the next inner problem.
_PENALTY_GROWTH = 10.0
# A penalty grows unless the last update shrank its primal residual to this share, which is a digit.
_WANTED_RATE = 0.1
# After more than this many updates without progress, all the rows of a possible chain take its
# highest penalty. Otherwise a chain's penalties would rise one link at a time.
_EVEN_AFTER = 2
# A penalty usually stays below eps to minus this power, so that the Hessian can be factorised.
PENALTY_POWER = 0.8
# A penalty beside a large multiplier may go this many times higher, since it converges no faster
# than its shift y / s is small.
_EXTRA_PENALTY = 20
# It does so only while that shift stays above this many roundings of the values that it is added
# to, so that the multiplier keeps three digits.
_LEAST_ROUNDINGS = 1000
# A penalty is not lowered once its shift y / s is this share of the values. The rounding in y would
# then make the primal residual grow.
_MOST_SHIFT = 0.03
# Penalties are lowered once the primal residual is this share of the tolerance. Each update without
# progress shows that it needs to be smaller than it seemed, and applies this share again.
_SETTLED_SHARE = 0.25

# Scaling the duals keeps their shifts below eps to minus this power times the problem's size, so
# that the projections keep most of their digits.
_REACH_POWER = 0.35
# It also keeps the depth of their aggregated cut above this many roundings of the shifts, so that
# the cut stays valid.
_DEPTH_ROUNDINGS = 100
# Duals are scaled only by at least this factor. Less is within what the updates do anyway.
_LEAST_BOOST = 1.1
# Where the penalties are at their limit and the best factor exceeds this, any common point is that
# many times farther from x0 than x is. The sets are then taken not to meet.
_HOPELESS_BOOST = 100.0


def is_inner_problem_solved(
    problem: Problem, lagrangian: Lagrangian, before: Point, direction: Array, point: Point
) -> Array:
    """Says whether a step from `before` has come close enough to the minimum to update the duals.

    It has if Newton's decrement was small beside the primal residual or the proximal
    residual, all in the norm of the Hessian. The gradient must also be below the problem's size,
    since only duals that nearly cancel can be scaled up or become a certificate. And it has in any
    case once only rounding is left.
    """
    x, eps = point.x, epsilon(point.x)
    penalties, duals = joined(lagrangian.penalties, x), joined(point.duals, x)
    roots, supports = jnp.sqrt(penalties), jnp.where(duals == 0, 0, joined(point.supports, x))
    decrement = root(-dot(before.gradient, direction))
    primal = norm(roots * joined(lagrangian.primal_residuals(point), x))
    close = decrement <= _INNER_SHARE * jnp.maximum(
        primal, lagrangian.objective.proximal_residual(x)
    )

    gradient, noise = norm(point.gradient), _GRADIENT_ROUNDINGS * eps
    cancel = gradient <= jnp.maximum(_size(problem, x), noise * norm(penalties * supports))
    only_rounding = decrement <= noise * norm(roots * supports)
    only_rounding |= gradient <= eps * jnp.sum(jnp.abs(duals))
    return close & cancel | only_rounding


def hard_cuts(lagrangian: Lagrangian, point: Point) -> Proof:
    """Returns the cuts that the duals of the hard constraints make at their support points."""
    terms, x = lagrangian.terms, point.x
    duals = terms.map(lambda t, y: jnp.where(t.hard, y, 0) if t.soft else y, point.duals)
    cuts = terms.map(lambda t, y, support: t.cuts_from(x, y, support), duals, point.supports)
    weight = jnp.sum(joined(terms.map(Term.lengths, duals), x))
    return Proof(x=x, cuts=list(cuts), duals=duals, weight=weight)


def is_primal_infeasible(problem: Problem, lagrangian: Lagrangian, point: Point) -> Array:
    """Says whether those cuts contradict each other by more than their rounding.

    A cut's rounding is that of projecting from its shift y / s away. Where the projection is not a
    clip, that rounding also turns the normal, by the penalty times the size of the values.
    """
    proof = certificate.balanced(problem, hard_cuts(lagrangian, point))
    distance = _longest_shift(lagrangian, point)
    each = lagrangian.terms, proof.duals, lagrangian.penalties, point.supports
    for term, dual, penalties, support in zip(*each, strict=True):
        if not term.entrywise:
            sizes = term.block_lengths(support if term.offset is None else support + term.offset)
            residuals = jnp.where(dual == 0, 0, jnp.abs(term.apply(point.x) - support))
            distance += divide(dot(penalties * sizes, residuals), proof.weight)
    return certificate.proves_empty(problem, proof, distance)


def with_penalties(
    problem: Problem,
    lagrangian: Lagrangian,
    point: Point,
    *,
    previous_residuals: Array,
    may_relax: Array,
    waited: Array,
) -> tuple[Lagrangian, Array]:
    """Raises the penalties, or lowers them once they would only magnify rounding.

    Args:
        problem: For the tolerance.
        lagrangian: That of the inner problem which has just been solved.
        point: Its solution.
        previous_residuals: The primal residual of each entry's block, at the last update.
        may_relax: False to keep the penalties from being lowered.
        waited: The number of updates without progress.

    Returns:
        The Lagrangian, and the primal residual of each entry's block.
    """
    x, penalties = point.x, joined(lagrangian.penalties, point.x)
    residuals = _by_block(lagrangian, lagrangian.primal_residuals(point))
    multipliers, sizes = _multipliers(lagrangian, point), _by_block(lagrangian, point.supports)
    highest = _highest_penalties(multipliers, sizes)
    raised = _raised(penalties, residuals, previous_residuals, highest)
    raised = jnp.where(waited > _EVEN_AFTER, _evened_along_chains(problem, raised), raised)
    relaxes = _is_primal_residual_settled(problem, lagrangian, point, waited) & may_relax
    wanted = jnp.where(relaxes, _lowered(penalties, multipliers, sizes), raised)
    adjusted = jnp.clip(wanted, lagrangian.objective.lightest_scale(x), highest)
    return lagrangian._replace(penalties=split(lagrangian.terms, adjusted)), residuals


def _highest_penalties(multipliers: Array, sizes: Array) -> Array:
    """Returns each penalty's limit: the usual one, or more where its shift keeps enough digits."""
    eps = epsilon(sizes)
    usual, resolved = eps**-PENALTY_POWER, _LEAST_ROUNDINGS * eps * sizes
    keeps_digits = divide(multipliers, resolved, multipliers / eps**2)
    return jnp.clip(keeps_digits, usual, _EXTRA_PENALTY * usual)


def _raised(penalties: Array, residuals: Array, previous: Array, highest: Array) -> Array:
    """A penalty grows if its residual fell too slowly, in proportion to that residual.

    A constraint whose penalty is high before its time would shorten every Newton step.
    """
    slow = jnp.where(
        (residuals > _WANTED_RATE * previous) & (penalties < highest / 2), residuals, 0
    )
    return penalties * jnp.maximum(_PENALTY_GROWTH * divide(slow, jnp.max(slow)), 1)


def _evened_along_chains(problem: Problem, penalties: Array) -> Array:
    """Gives all the rows of a possible chain the highest penalty among them."""
    evened = (
        jnp.full_like(own, jnp.max(own)) if chains.may_be_chain(problem, term) else own
        for term, own in zip(problem.terms, split(problem.terms, penalties), strict=True)
    )
    return joined(evened, penalties)


def _lowered(penalties: Array, multipliers: Array, sizes: Array) -> Array:
    """A penalty falls by the usual factor, but not so far that its shift becomes large."""
    least = divide(multipliers, _MOST_SHIFT * sizes, multipliers / epsilon(sizes) ** 2)
    return jnp.maximum(penalties / _PENALTY_GROWTH, jnp.minimum(least, penalties))


def _is_primal_residual_settled(
    problem: Problem, lagrangian: Lagrangian, point: Point, waited: Array
) -> Array:
    """Says whether the primal residual is as small as it needs to be, or as rounding allows.

    For a projection, the judge amplifies it by the multipliers, so that is done here too.
    """
    x = point.x
    residual = norm(joined(lagrangian.primal_residuals(point), x))
    complementarity = hard_cuts(lagrangian, point).weight * residual
    complementarity *= nearness.share_of_distance(problem, x, point.duals)
    amplified = nearness.with_amplification(problem, x, [residual], complementarity)
    enough = problem.tolerance(x) * _SETTLED_SHARE ** (1 + waited.astype(x.dtype))
    small_enough = select(problem.objective.is_distance, amplified, residual) <= enough
    return small_enough | (residual <= problem.rounding(x) / 4)


def with_duals(problem: Problem, lagrangian: Lagrangian, point: Point, stuck: Array) -> Lagrangian:
    """Takes the duals that the point suggests, with the hard ones scaled up if that is better.

    If the hard sets seem not to meet, or a problem with soft sets is `stuck` outside them, the
    stage seeks only a certificate from then on. The objective is moved to x and the soft penalties
    are given up, since both would only keep the hard duals from cancelling.
    """
    x, proof = point.x, hard_cuts(lagrangian, point)
    soft_duals = point.duals.map(jnp.subtract, proof.duals)
    best = _best_factor(problem, lagrangian, proof, soft_duals)
    boost = _safe_factor(problem, lagrangian, point, proof, best)

    seeks_certificate = _sets_seem_disjoint(lagrangian, proof, best)
    if problem.soft:
        seeks_certificate |= stuck & problem.objective.is_distance
        soft_weight = jnp.where(seeks_certificate, 0, lagrangian.soft_weight)
        lagrangian = lagrangian._replace(soft_weight=soft_weight)
    center = jnp.where(seeks_certificate, x, lagrangian.objective.center)
    terms = problem.terms_at(x)
    duals = proof.duals.map(lambda hard, soft: boost * hard + soft, soft_duals)
    return lagrangian._replace(
        objective=dataclasses.replace(lagrangian.objective, center=center),
        terms=terms,
        duals=rescaled(lagrangian.terms, terms, duals),
        penalties=terms.map(_carried_over, lagrangian.terms, lagrangian.penalties),
    )


def _best_factor(
    problem: Problem, lagrangian: Lagrangian, proof: Proof, soft_duals: Duals
) -> Array:
    """Returns the factor on the hard duals that maximises the dual function of a projection.

    Where the sets do not meet, this takes the duals to a certificate in a few updates. For a cost,
    which has no such formula, the factor is 1.
    """
    x, (normal, excess) = proof.x, certificate.summed(proof.cuts)
    pairs = zip(lagrangian.terms, soft_duals, strict=True)
    of_soft = sum(term.adjoint(x, dual) for term, dual in pairs if term.soft)
    depth = excess + dot(normal, lagrangian.objective.center - of_soft - x)
    best = divide(depth, dot(normal, normal), jnp.inf)
    return select(problem.objective.is_distance, best, jnp.ones_like(best))


def _safe_factor(
    problem: Problem, lagrangian: Lagrangian, point: Point, proof: Proof, best: Array
) -> Array:
    """Limits that factor so that the shifts y / s do not drown the projections in rounding."""
    eps, (_, excess) = epsilon(point.x), certificate.summed(proof.cuts)
    farthest = jnp.minimum(
        eps**-_REACH_POWER * _size(problem, point.x),
        divide(excess, proof.weight) / (_DEPTH_ROUNDINGS * eps),
    )
    boost = jnp.minimum(best, divide(farthest, _longest_shift(lagrangian, point), jnp.inf))
    return jnp.where((best > _LEAST_BOOST) & (boost > 1) & (boost < jnp.inf), boost, 1)


def _sets_seem_disjoint(lagrangian: Lagrangian, proof: Proof, best: Array) -> Array:
    """They do if the best factor is huge, or is large although the penalties can grow no more."""
    eps = epsilon(proof.x)
    at_limit = jnp.max(joined(lagrangian.penalties, proof.x)) >= eps**-PENALTY_POWER
    return (at_limit & (best > _HOPELESS_BOOST) | (best > eps**-0.5)) & (proof.weight > 0)


def _carried_over(new: Term, old: Term, penalties: Array) -> Array:
    """Keeps the rescaling of a function from raising its penalty more than an update could.

    At the edge of its domain a function is so steep that it takes a huge penalty. Farther in, that
    would leave only tiny steps along its level surface.
    """
    if new.linear:
        return penalties
    return jnp.minimum(_PENALTY_GROWTH * jnp.maximum(new.dual_from(old, penalties), 1), penalties)


def rescaled(old: ByKind[Term], new: ByKind[Term], duals: Duals) -> Duals:
    """Converts duals from terms that were scaled at one point to the same terms at another."""
    return new.map(lambda after, before, dual: after.dual_from(before, dual), old, duals)


def _size(problem: Problem, x: Array) -> Array:
    return jnp.maximum(problem.residual_scale(x), problem.scale)


def _by_block(lagrangian: Lagrangian, values: Iterable[Array]) -> Array:
    """Returns, for each entry of the duals, the length of its block of `values`."""
    return joined(lagrangian.terms.map(Term.block_lengths, values), lagrangian.objective.center)


def _multipliers(lagrangian: Lagrangian, point: Point) -> Array:
    """Leaves out the eliminated equalities, whose duals are solved for and shift nothing."""
    duals = point.duals
    if lagrangian.hull is not None and duals.equalities is not None:
        duals = dataclasses.replace(duals, equalities=jnp.zeros_like(duals.equalities))
    return _by_block(lagrangian, duals)


def _longest_shift(lagrangian: Lagrangian, point: Point) -> Array:
    return jnp.max(_multipliers(lagrangian, point) / joined(lagrangian.penalties, point.x))
