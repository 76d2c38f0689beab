"""The outer step of the augmented Lagrangian method: when to update the duals, and how."""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate, chains, residuals
from jaxsip._judge.certificate import Proof
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, root
from jaxsip._problem.kinds import ByKind, Duals, joined, split
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._stages.lagrangian import Lagrangian, Point
from jaxsip._tracing.instances import select

_PENALTY_GROWTH = 10.0
# A penalty grows unless an update of the duals shrank its misfit by this factor. It grows in
# proportion to that misfit, since a constraint that is stiff before its time shortens every step.
_WANTED_RATE = 0.1
# But a chain of rows would then stiffen one link at a time. After so many updates without
# progress, all its rows take the highest penalty.
_EVEN_AFTER = 2
# A penalty stays below eps to minus the first power, so that the Hessian can be factorised. It may
# go so many times higher while y / s stays above so many roundings. And y / s stays below eps to
# minus the second power, times the problem's size, so that projections keep their digits.
PENALTY_POWER = 0.8
_EXTRA_PENALTY = 20
_LEAST_ROUNDINGS = 1000
_REACH_POWER = 0.35
# A penalty is not lowered once y / s is this share of the values. The rounding in y is then all
# that is left, and the misfit would grow.
_MOST_SHIFT = 0.03
# Duals are scaled up only by at least this much; less is within what updates do anyway.
_LEAST_BOOST = 1.1
# Any common point is then at least this many times farther from x0 than x is.
_HOPELESS_BOOST = 100.0
# The duals are updated once Newton's decrement is this share of the misfit. A full step leaves at
# most the second share of the decrement.
_INNER_SHARE = 0.5
_LEFT_BY_FULL_STEP = 0.3
# The damping's force is negligible at this share of the tolerance. Its floor is eps to this power.
_NEGLIGIBLE_SHARE = 0.01
_LEAST_DAMPING_POWER = 1.2


def is_due(
    problem: Problem, function: Lagrangian, before: Point, direction: Array, point: Point
) -> Array:
    """Says whether a step from `before` has come close enough to the minimum."""
    x, eps = point.x, epsilon(point.x)
    penalties, duals = joined(function.penalties, x), joined(point.estimates, x)
    roots, supports = jnp.sqrt(penalties), jnp.where(duals == 0, 0, joined(point.supports, x))
    # These three are in the norm of the Hessian.
    decrement = root(-dot(before.gradient, direction))
    enough = _INNER_SHARE * norm(roots * joined(function.misfits(point), x))
    if function.cost is not None:
        held_back = jnp.sqrt(function.damping) * norm(x - function.target)
        enough = jnp.maximum(enough, jnp.where(function.cost.dropped, 0, _INNER_SHARE * held_back))
    noise = 4 * eps * norm(roots * supports)
    left = jnp.where(jnp.all(x == before.x + direction), _LEFT_BY_FULL_STEP, 1) * decrement
    # Only duals whose pulls are in balance can be scaled up, or turn into a certificate.
    gradient, size = norm(point.gradient), jnp.maximum(problem.moved_size(x), problem.scale)
    balanced = gradient <= jnp.maximum(size, 4 * eps * norm(penalties * supports))
    rounded = (decrement <= noise) | (gradient <= eps * jnp.sum(jnp.abs(duals)))
    return (left <= enough) & balanced | rounded


def hard_cuts(function: Lagrangian, point: Point) -> Proof:
    terms = function.terms
    duals = terms.map(lambda t, y: jnp.where(t.hard, y, 0) if t.soft else y, point.estimates)
    cuts = terms.map(lambda t, y, near: t.cuts_from(point.x, y, near), duals, point.supports)
    return Proof(
        point.x, list(cuts), duals, jnp.sum(joined(terms.map(Term.lengths, duals), point.x))
    )


def proves_empty(problem: Problem, function: Lagrangian, point: Point) -> Array:
    proof = certificate.balanced(problem, hard_cuts(function, point))
    far = jnp.max(_forces(function, point) / joined(function.penalties, point.x))
    each = function.terms, proof.duals, function.penalties, point.supports
    for term, dual, penalties, support in zip(*each, strict=True):
        if not term.entrywise:
            # A dual is a penalty times a difference, whose rounding turns it.
            sizes = term.block_lengths(support if term.offset is None else support + term.offset)
            misfits = jnp.where(dual == 0, 0, jnp.abs(term.apply(point.x) - support))
            far += divide(dot(penalties * sizes, misfits), proof.weight)
    return certificate.proves_empty(problem, proof, far)


def with_penalties(
    problem: Problem,
    function: Lagrangian,
    point: Point,
    before: Array,
    may_settle: Array,
    waited: Array,
) -> tuple[Lagrangian, Array]:
    """Adjusts the penalties. Returns the misfit of each entry's block too, the next `before`."""
    x, eps, penalties = point.x, epsilon(point.x), joined(function.penalties, point.x)
    misfits, forces = _by_block(function, function.misfits(point)), _forces(function, point)
    sizes = _by_block(function, point.supports)
    rounding = _LEAST_ROUNDINGS * eps * sizes
    usual = eps**-PENALTY_POWER
    most = jnp.clip(divide(forces, rounding, forces / eps**2), usual, _EXTRA_PENALTY * usual)
    slow = jnp.where((misfits > _WANTED_RATE * before) & (penalties < most / 2), misfits, 0)
    grown = penalties * jnp.maximum(_PENALTY_GROWTH * divide(slow, jnp.max(slow)), 1)
    parts = zip(problem.terms, split(function.terms, grown), strict=True)
    even = joined(
        (jnp.full_like(s, jnp.max(s)) if chains.may_be_chain(problem, t) else s for t, s in parts),
        x,
    )
    grown = jnp.where(waited > _EVEN_AFTER, even, grown)
    # Once the misfit is as small as it need or can be, a high penalty only magnifies rounding.
    misfit = norm(joined(function.misfits(point), x))
    complementarity = (
        hard_cuts(function, point).weight
        * misfit
        * residuals.share_of_start(problem, x, point.estimates)
    )
    complementarity = complementarity if problem.cost is None else 0 * complementarity
    # Each update that has `waited` in vain shows that it needs to be smaller than it seemed.
    enough = problem.tolerance(x) * 0.25 ** (1 + waited.astype(x.dtype))
    settled = residuals.combined(problem, x, [misfit], complementarity) <= enough
    settled |= misfit <= problem.rounding(x) / 4
    least = jnp.minimum(divide(forces, _MOST_SHIFT * sizes, forces / eps**2), penalties)
    wanted = jnp.where(settled & may_settle, jnp.maximum(penalties / _PENALTY_GROWTH, least), grown)
    lightest = (
        1 if problem.cost is None else jnp.sqrt(jnp.min(problem.cost.gradient_shares(x)) + eps)
    )
    adjusted = split(function.terms, jnp.clip(wanted, lightest, most))
    return function._replace(penalties=adjusted), misfits


def with_duals(problem: Problem, function: Lagrangian, point: Point, stuck: Array) -> Lagrangian:
    """Takes the estimates as the duals, scaled to the best point of their ray.

    If the hard sets seem not to meet, or a problem with soft ones is `stuck` outside them, all
    other pulls are given up. Those only keep the duals from cancelling.
    """
    eps, (x, cuts, hard, weight) = epsilon(point.x), hard_cuts(function, point)
    total, excess = certificate.summed(cuts)
    soft, penalties = point.estimates.map(jnp.subtract, hard), joined(function.penalties, x)
    pulls = (term.adjoint(x, y) for term, y in zip(function.terms, soft, strict=True) if term.soft)
    best = divide(excess + dot(total, function.target - sum(pulls) - x), dot(total, total), jnp.inf)
    if problem.cost is not None:
        # These rules are for a projection, which the problem becomes if its cost gets stuck.
        best, stuck = jnp.where(problem.cost.dropped, best, 1), stuck & problem.cost.dropped
    size = jnp.maximum(problem.moved_size(x), problem.scale)
    farthest = jnp.minimum(eps**-_REACH_POWER * size, divide(excess, weight) / (100 * eps))
    boost = jnp.minimum(
        best, divide(farthest, jnp.max(_forces(function, point) / penalties), jnp.inf)
    )
    boost = jnp.where((best > _LEAST_BOOST) & (boost > 1) & (boost < jnp.inf), boost, 1)

    exhausted = (jnp.max(penalties) >= eps**-PENALTY_POWER) & (best > _HOPELESS_BOOST)
    hopeless = (exhausted | (best > eps**-0.5)) & (weight > 0)
    if problem.soft:
        hopeless |= stuck
        function = function._replace(softness=jnp.where(hopeless, 0, function.softness))
    terms = problem.terms_at(x)
    duals = rescaled(function.terms, terms, hard.map(lambda y, rest: boost * y + rest, soft))
    return function._replace(
        terms=terms,
        target=jnp.where(hopeless, x, function.target),
        duals=duals,
        penalties=terms.map(_carried_over, function.terms, function.penalties),
    )


def _carried_over(new: Term, old: Term, penalties: Array) -> Array:
    """Keeps a new scale from stiffening a function much more than an update could.

    At the edge of its domain a function is so steep that it takes a huge penalty. Farther in, that
    would leave only tiny steps along its level surface.
    """
    if new.linear:
        return penalties
    return jnp.minimum(_PENALTY_GROWTH * jnp.maximum(new.dual_from(old, penalties), 1), penalties)


def recentred(problem: Problem, function: Lagrangian, x: Array) -> Lagrangian:
    """Moves a cost's target to x, and lowers the damping if its force was not negligible."""
    force = function.damping * norm((x - function.target) / problem.cost.gradient_shares(x))
    negligible = _NEGLIGIBLE_SHARE * problem.tolerances.rtol * norm(problem.cost.gradient_sizes(x))
    damping = function.damping / jnp.where(force > negligible, _PENALTY_GROWTH, 1)
    after = x, jnp.maximum(damping, epsilon(x) ** _LEAST_DAMPING_POWER)
    target, damping = select(problem.cost.dropped, (function.target, function.damping), after)
    return function._replace(target=target, damping=damping)


def rescaled(old: ByKind[Term], new: ByKind[Term], duals: Duals) -> Duals:
    return new.map(lambda after, before, dual: after.dual_from(before, dual), old, duals)


def _by_block(function: Lagrangian, values: Iterable[Array]) -> Array:
    return joined(function.terms.map(Term.block_lengths, values), function.target)


def _forces(function: Lagrangian, point: Point) -> Array:
    """Leaves out the eliminated equalities, whose duals are solved for and not projected from."""
    duals = point.estimates
    if function.hull is not None and duals.equalities is not None:
        duals = dataclasses.replace(duals, equalities=jnp.zeros_like(duals.equalities))
    return _by_block(function, duals)
