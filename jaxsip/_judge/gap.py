"""Measures how nearly a feasible point minimises a cost.

Two things must hold. Each entry of the dual residual r = gradient + sum of A' y is small beside the
numbers that were summed to give it. And a bound on the duality gap is small beside the cost itself.
By convexity, a move d within the sets lowers the cost by at most

    (the multipliers times their primal residuals) - r . d - d' H d / 2.

For most costs the bound drops the last term, and takes d to be as large as x. For a least-squares
fit that would be false, so the last term is kept and d may be far longer. Each residual is first
forgiven its rounding, which is what rounding the data would change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge.candidate import Candidate
from jaxsip._judge.support import conic_cut, with_support
from jaxsip._linalg.arithmetic import divide, dot, dots, epsilon, largest, norm, quick_dot, quickly
from jaxsip._linalg.krylov import Descent, least_squares
from jaxsip._linalg.sparse import column_sums, has_sparse, mapped
from jaxsip._problem.functions import ConvexFunction
from jaxsip._problem.kinds import Duals
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Cuts, Term

# A sum is forgiven this many roundings of its terms: those of the data, the products and the sum.
_ROUNDINGS = 4
# The gap may be this many times rtol of the cost, which is a fifth of the promised accuracy or
# less.
_GAP_TOLERANCES = 20
# Multipliers that cancel loosen the test of the dual residual, but only up to this many times the
# cost's gradient. Otherwise huge multipliers would let any point pass.
_MOST_CANCELLATION = 1e3
# Beyond this many times the problem's scale, rounding may hide that the cost is unbounded.
_FAR = 100
# It does so once the cost's rounding is this share of the decrease, which then has two digits left.
_RIVALLING_SHARE = 0.01
# Columns at an angle of eps to this power stand for all that are nearly parallel. They allow so
# long a move that any dual residual beyond rounding is refused, as it would be for a smaller angle.
_PARALLEL_POWER = 0.5
# A bound on a fit's gap takes at most this many products with the Hessian. It is valid at any time,
# so stopping early can only refuse a point.
_MAX_ITERATIONS = 500


class _Constraints(NamedTuple):
    """What one term, or all of them, add to the optimality conditions.

    Attributes:
        normal: A' y.
        sizes: For each entry of that, the size of what was summed.
        complementarity: The multipliers times the primal residuals.
    """

    normal: Array
    sizes: Array
    complementarity: Array


class _Absolute(NamedTuple):
    """How far x may be off regardless of its size, in the test of the gap and of the residual."""

    for_gap: Array
    for_dual_residual: Array

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "_Absolute":
        """Under a steep cost, a move by atol could explain the whole gradient at a small x.

        So both shrink with x. Only at zero, which has no scale, is the gap forgiven all of atol.
        """
        size, atol = largest([jnp.abs(x)], x), problem.tolerances.atol
        shrunk = atol * jnp.minimum(jnp.maximum(size, atol), 1)
        return cls(for_gap=jnp.where(size <= atol, atol, shrunk), for_dual_residual=shrunk)


def relative_error(problem: Problem, function: ConvexFunction, candidate: Candidate) -> Array:
    """Returns the larger of the dual residual and the gap, each as a multiple of its tolerance."""
    x, first_scale = candidate.x, problem.scale
    problem, cost = problem.around(x), function.quadratic_model(x)
    constraints = _of_all_terms(problem, candidate)
    residual = function.gradient(x) + constraints.normal
    noise = _ROUNDINGS * epsilon(x) * (cost.gradient_sizes(x) + constraints.sizes)
    if not function.is_quadratic:
        # The terms of such a gradient are unknown. For a sum of losses they are of this size.
        noise += _ROUNDINGS * epsilon(x) * jnp.sqrt(cost.diagonal * jnp.abs(function.value(x)))
    beyond_rounding = jnp.maximum(jnp.abs(residual) - noise, 0)
    allowed = _allowed_dual_residual(problem, cost, x, candidate.duals, constraints.sizes)
    dual_error = jnp.where(beyond_rounding == 0, 0, beyond_rounding / allowed)

    if cost.rows is None:
        gap = quick_dot(beyond_rounding, _longest_move(problem, x)) + constraints.complementarity
    else:
        gap = _gap_of_a_fit(problem, cost, x, residual, constraints, jnp.all(dual_error <= 1))
    gap_error = jnp.where(gap == 0, 0, gap / _allowed_gap(problem, function, x))
    hidden = _rounding_may_hide_a_ray(cost, x, first_scale)
    hidden |= _rounding_moves_the_cost(problem, cost, candidate, first_scale)
    return jnp.where(hidden, jnp.inf, largest([dual_error, gap_error], x))


def is_unconstrained_minimum(problem: Problem, function: ConvexFunction, x: Array) -> Array:
    """Says whether x would minimise the cost without any constraint, as at a cost of zero.

    A solver's duals are then only rounding, and have no size at which they could be tested.
    """
    cost = function.quadratic_model(x)
    if problem.soft or not cost.has_hessian:
        return jnp.array(False)
    return cost.is_least_at(x, _Absolute.at(problem, x).for_dual_residual) & ~cost.dropped


def support_at_scale_of_x(
    problem: Problem, term: Term, x: Array, dual: Array
) -> tuple[Array, Array]:
    """Finds the support point with a step as long as x, so that the cost's unit does not matter."""
    tolerances = problem.tolerances
    size = jnp.maximum(largest([jnp.abs(x)], x), divide(tolerances.atol, tolerances.rtol))
    reach = jnp.maximum(term.block_lengths(term.apply(x)), size)
    return with_support(term, x, dual, divide(reach, term.block_lengths(dual), 1))


def _allowed_dual_residual(
    problem: Problem, cost: QuadraticFunction, x: Array, duals: Duals, normal_sizes: Array
) -> Array:
    """Returns, for each entry,

        rtol * (the size of the gradient's terms + the size of the terms of A' y) + floor.

    The floor is for an entry on which nothing but rounding acts. With h the Hessian's diagonal,

        floor = sqrt(h) * (noise * max(sqrt(h) abs(x)) + atol * sqrt(sum(h))) + noise * max(abs(y)),

    which is the gradient that the other entries' rounding, or a move by atol, would cause there.
    The last part applies only where a constraint acts, and is less for an entry with a small
    gradient. Beside a singular bound a `Smooth` cost has a huge curvature that lasts for less than
    atol, so there sum(h) is the entry's own h.
    """
    noise, gradient_sizes = _ROUNDINGS * epsilon(x), cost.gradient_sizes(x)
    roots, slack = jnp.sqrt(cost.diagonal), _Absolute.at(problem, x).for_dual_residual
    moved = jnp.sqrt(_trace(cost)) if problem.objective.is_quadratic else roots
    floors = roots * (noise * largest([roots * jnp.abs(x)], x) + slack * moved)
    strongest = jnp.minimum(largest(map(jnp.abs, duals), x), largest([normal_sizes], x))
    floors += jnp.where(normal_sizes > 0, noise * strongest * jnp.sqrt(cost.gradient_shares(x)), 0)
    most = _MOST_CANCELLATION * largest([gradient_sizes], x)
    return problem.tolerances.rtol * (gradient_sizes + jnp.minimum(normal_sizes, most)) + floors


def _allowed_gap(problem: Problem, function: ConvexFunction, x: Array) -> Array:
    """Returns the tolerance for the duality gap,

        _GAP_TOLERANCES * rtol * abs(cost) + the cost's rounding + atol^2 * min(trace H, x' H x).

    The last part is what a move by atol would cost, and matters where the least cost is zero. Its
    second form is for variables with small units. It is left out if every entry with curvature is
    zero, since it would then vanish.
    """
    cost, tolerances = function.quadratic_model(x), problem.tolerances
    soft = (term for term in problem.terms_at(x) if term.soft)
    value = function.value(x) + sum(term.penalty(term.apply(x)) for term in soft)
    allowed = _GAP_TOLERANCES * tolerances.rtol * jnp.abs(value) + _ROUNDINGS * function.rounding(x)
    is_nonzero = jnp.any((cost.diagonal > 0) & (jnp.abs(x) > tolerances.atol))
    in_proportion = tolerances.atol**2 * jnp.maximum(cost.curvature(x), 0)
    of_a_move = _Absolute.at(problem, x).for_gap ** 2 * _trace(cost)
    return allowed + jnp.minimum(of_a_move, jnp.where(is_nonzero, in_proportion, jnp.inf))


def _trace(cost: QuadraticFunction) -> Array:
    return quickly(lax.add, cost.diagonal)


def _longest_move(problem: Problem, x: Array) -> Array:
    """Returns how far each entry is assumed to be from the answer, at most."""
    return jnp.maximum(jnp.abs(x) - _Absolute.at(problem, x).for_gap, 0)


def _rounding_may_hide_a_ray(cost: QuadraticFunction, x: Array, first_scale: Array) -> Array:
    """Says whether x has gone so far down the linear part that rounding rivals what it gained."""
    slope, square = dots((cost.linear, x), (x, x))
    gained, far = -cost.weight * slope, jnp.sqrt(square) > _FAR * first_scale
    return far & (gained > 0) & (cost.rounding(x) > _RIVALLING_SHARE * gained)


def _rounding_moves_the_cost(
    problem: Problem, cost: QuadraticFunction, candidate: Candidate, first_scale: Array
) -> Array:
    """Says whether the rows' violations are worth more than the promised accuracy of the cost.

    The gap forgives their rounding. But where large multipliers cancel along a chain of thousands
    of sparse rows, that rounding is enough to buy a cost well below the least.
    """
    x, term, dual = candidate.x, problem.terms.rows, candidate.duals.rows
    if problem.soft or term is None or dual is None or not has_sparse(term):
        return jnp.array(False)
    beyond = jnp.maximum(term.distances(x) - problem.tolerances.atol, 0)
    reach = jnp.maximum(largest([jnp.abs(x)], x), first_scale)
    allowed = problem.precision.accuracy * reach * quickly(lax.add, cost.gradient_sizes(x))
    return (allowed > 0) & (quick_dot(jnp.abs(dual), beyond) > allowed)


def _gap_of_a_fit(
    problem: Problem,
    cost: QuadraticFunction,
    x: Array,
    residual: Array,
    constraints: _Constraints,
    is_stationary: Array,
) -> Array:
    """Bounds the gap by the Newton decrement, plus a long move against what that leaves.

    Between nearly parallel columns the answer may be far more than the size of x away, unless a
    bound is nearer. A point that is not stationary is refused anyway, and gets no iterations.
    """
    noise = _ROUNDINGS * epsilon(x) * (cost.dual_sizes(x) + constraints.sizes)
    enough = jnp.where(is_stationary, norm(noise) / 2, jnp.inf)
    decrement, rest = _newton_decrement(cost, residual, enough)
    lengths = jnp.sqrt(column_sums(mapped(jnp.square, cost.rows)))
    move = divide(norm(cost.rows @ x - cost.targets), lengths * epsilon(x) ** _PARALLEL_POWER)
    box: Any = problem.terms.box
    if box is not None:
        move = jnp.minimum(move, jnp.where(rest > 0, x - box.lower, box.upper - x))
    move = jnp.maximum(_longest_move(problem, x), move)
    along_move = quick_dot(jnp.maximum(jnp.abs(rest) - noise, 0), move)
    return along_move + (constraints.complementarity + decrement)


def _newton_decrement(
    cost: QuadraticFunction, residual: Array, enough: Array
) -> tuple[Array, Array]:
    """Returns s' H s / 2 and r - H s, for a step s that nearly solves H s = r, the dual residual.

    For any s and any move d, the Lagrangian decreases by at most s' H s / 2 - (r - H s) . d. The
    rounding in a fit's gradient, which grows with the square of A, lies in the range of H. So it
    goes into the first part, where it is harmless, and need not be forgiven in the second.
    Without a factor, s is improved until the second part is short `enough`.
    """
    if cost.factor is not None:
        whitened = cost.factor.basis @ residual
        rest = cost.factor.ridge * (whitened @ cost.factor.basis)
        return dot(whitened, whitened) / (2 * cost.weight), rest

    def descent(rest: Array) -> Descent:
        noise = (_ROUNDINGS * epsilon(rest)) ** 2 * jnp.sum(cost.diagonal) * dot(rest, rest)
        return Descent(rest, cost.curvature(rest), noise)

    zero = jnp.zeros_like(residual)
    fit = least_squares(descent, cost.hessian_product, residual, zero, enough, _MAX_ITERATIONS)
    return cost.curvature(fit.solution) / 2, fit.residual


def _of_all_terms(problem: Problem, candidate: Candidate) -> _Constraints:
    x, duals = candidate.x, candidate.duals
    atol = _Absolute.at(problem, x).for_gap
    cuts: Any = [None] * len(duals) if candidate.cuts is None else candidate.cuts.cuts
    each = [
        _of_dual(problem, term, x, dual, atol)
        if cut is None or isinstance(term, RowTerm)
        else _of_cuts(term, x, cut, atol)
        for term, dual, cut in zip(problem.terms, duals, cuts, strict=True)
    ]
    return jax.tree.map(lambda first, *rest: sum(rest, first), *each)


def _of_dual(problem: Problem, unscaled: Term, x: Array, dual: Array, atol: Array) -> _Constraints:
    term = unscaled.at(x, problem.scale)
    if term.conic is not None and not term.soft:
        return _of_conic_form(problem, term, x, dual, atol)
    values, (dual, support) = term.apply(x), support_at_scale_of_x(problem, term, x, dual)
    noise = _ROUNDINGS * epsilon(x) * _value_sizes(problem, unscaled, x, values) + atol
    residuals = jnp.maximum(term.block_lengths(values - support) - noise, 0)
    multipliers = term.block_lengths(dual)
    # Every entry of a block carries the block's length, so the entries share it out.
    shares = 1 if term.entrywise else divide(dual**2, multipliers**2, 1)
    if term.caps is not None:
        multipliers = jnp.where(jnp.isfinite(term.caps), term.caps, multipliers)
    return _Constraints(
        normal=term.adjoint(x, dual),
        sizes=_normal_sizes(term, x, dual),
        complementarity=dot(multipliers * shares, residuals),
    )


def _of_conic_form(
    problem: Problem, term: Term, x: Array, dual: Array, atol: Array
) -> _Constraints:
    """The cut bounds the least cost from below, and the way into the set bounds it from above."""
    values, (dual, excess) = term.apply(x), conic_cut(term, x, dual)
    noise = _ROUNDINGS * epsilon(x) * _value_sizes(problem, term, x, values) + atol
    multipliers = term.block_lengths(dual)
    # Every entry of a block carries the block's length, so the entries share it out.
    weights = divide(dual**2, multipliers)
    outside = jnp.maximum(term.block_lengths(values - term.project(values)) - noise, 0)
    inside = jnp.maximum(-jnp.sum(excess) - dot(weights, noise), 0)
    return _Constraints(
        normal=term.adjoint(x, dual),
        sizes=_normal_sizes(term, x, dual),
        complementarity=inside + dot(weights, outside),
    )


def _of_cuts(term: Term, x: Array, cuts: Cuts, atol: Array) -> _Constraints:
    """The cuts bound the least cost from below, and the way into the set bounds it from above."""
    sizes = jnp.abs(cuts.normals)
    gaps = jnp.abs(cuts.excess) + norm(cuts.normals) * largest([term.distances(x)], x)
    noise = _ROUNDINGS * epsilon(x) * sizes @ jnp.abs(x) + atol * norm(sizes)
    return _Constraints(
        normal=jnp.sum(cuts.normals, axis=0),
        # Cuts that cancel on an entry leave the rounding of their whole length there.
        sizes=jnp.full_like(x, jnp.sum(norm(sizes))),
        complementarity=jnp.sum(jnp.maximum(gaps - noise, 0)),
    )


def _normal_sizes(term: Term, x: Array, dual: Array) -> Array:
    """Returns the size of what is summed for each entry of A' y."""
    if isinstance(term, RowTerm):
        return jnp.abs(dual) @ abs(term.matrix)
    return term.block_lengths(dual) if term.is_identity else jnp.full_like(x, norm(dual))


def _value_sizes(problem: Problem, term: Term, x: Array, values: Array) -> Array:
    """Returns, for each value, the size of what it and its support point are computed from."""
    if isinstance(term, BoundTerm):
        return jnp.abs(x)
    if isinstance(term, RowTerm):
        return term.scales(problem.sizes(term, x))
    data = jnp.minimum(term.magnitude, problem.scale)
    return jnp.maximum(term.block_lengths(values), jnp.maximum(largest([jnp.abs(x)], x), data))
