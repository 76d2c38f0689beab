"""Measures how nearly a point of the sets minimises a cost.

Two things must hold. Each entry of the dual residual r, the gradient plus the duals' pulls, is
small relative to what was summed there. And a bound on the duality gap is small beside the cost
itself. By convexity, a move d within the sets lowers the cost by at most

    (the duals times their primal residuals) - r . d - d' H d / 2.

For most costs the bound drops the last term, and takes d to be as large as x. For a least-squares
fit that would be false, so the last term is kept and d may be far longer. Each residual is first
forgiven its rounding, which is what rounding the data would change.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, dots, epsilon, largest, norm
from jaxsip._linalg.krylov import Descent, least_squares
from jaxsip._linalg.sparse import column_sums, mapped
from jaxsip._problem.kinds import Duals
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Cuts, Term

_ROUNDINGS = 4
# The gap may be this many times rtol of the cost, which is a fifth of the promise or less.
_GAP_TOLERANCES = 20
# Duals that cancel loosen the balance only up to this many times the cost's own forces.
_MOST_CANCELLATION = 1e3
# Beyond this many times the problem's scale, rounding may hide that the cost falls without end.
_FAR = 100
# Columns at an angle of eps to this power stand for all that are nearly parallel. They need so long
# a move that any force beyond rounding is refused, as it would be for a smaller angle.
_PARALLEL_POWER = 0.5
# The most products with the Hessian that go into one bound on a fit's gap.
_MAX_ITERATIONS = 500


class _Share(NamedTuple):
    """What one term adds to the forces, to their sizes and to the gap."""

    pull: Array
    sizes: Array
    complementarity: Array


def relative_error(
    problem: Problem, x: Array, duals: Duals, scale: Array, cuts: Sequence[Any] | None = None
) -> Array:
    """Returns the error as a multiple of its tolerance. `scale` is the problem's, before x."""
    cost, rtol, (atol, slack) = problem.cost, problem.tolerances.rtol, _absolute(problem, x)
    noise, own = _ROUNDINGS * epsilon(x), cost.gradient_sizes(x)
    shares = [
        _of_dual(problem, term, x, dual, atol)
        if cut is None or isinstance(term, RowTerm)
        else _of_cuts(term, x, cut, atol)
        for term, dual, cut in zip(problem.terms, duals, cuts or [None] * len(duals), strict=True)
    ]
    pull, pulls, complementarity = jax.tree.map(lambda first, *rest: sum(rest, first), *shares)
    imbalance = cost.gradient(x) + pull
    strongest = jnp.minimum(largest(map(jnp.abs, duals), x), largest([pulls], x))
    soft = (term for term in problem.terms_at(x) if term.soft)
    value = cost.value(x) + sum(term.penalty(term.apply(x)) for term in soft)

    # An entry on which only noise acts has the rounding of the others, at its own stiffness.
    roots = jnp.sqrt(cost.diagonal)
    beyond = (jnp.abs(x) > problem.tolerances.atol).astype(x.dtype)
    trace, seen = dots((roots, roots), (roots, beyond))
    floors = roots * (noise * largest([roots * jnp.abs(x)], x) + slack * jnp.sqrt(trace))
    floors += jnp.where(pulls > 0, noise * strongest * jnp.sqrt(cost.gradient_shares(x)), 0)
    unbalanced = jnp.maximum(jnp.abs(imbalance) - noise * (own + pulls), 0)
    sizes = own + jnp.minimum(pulls, _MOST_CANCELLATION * largest([own], x))
    balance = jnp.where(unbalanced == 0, 0, unbalanced / (rtol * sizes + floors))

    rounding = cost.rounding(x)
    allowed = _GAP_TOLERANCES * rtol * jnp.abs(value) + _ROUNDINGS * rounding
    # Where the least cost is zero, a move by atol is forgiven. A stiff entry's unit may be small,
    # so that counts in proportion to x in the cost's own norm, unless the cost sees only zeros.
    size = jnp.maximum(cost.curvature(x), 0)
    in_proportion = jnp.where(seen > 0, problem.tolerances.atol**2 * size, jnp.inf)
    allowed += jnp.minimum(atol**2 * trace, in_proportion)
    reach = jnp.maximum(jnp.abs(x) - atol, 0)
    if cost.rows is not None:
        blur = noise * (cost.dual_sizes(x) + pulls)
        enough = jnp.where(jnp.all(balance <= 1), norm(blur) / 2, jnp.inf)
        gain, rest = _newton_decrement(cost, imbalance, enough)
        complementarity += gain
        unbalanced = jnp.maximum(jnp.abs(rest) - blur, 0)
        reach = jnp.maximum(reach, _reach_of_a_fit(problem, x, rest))
    gap, slope, square = dots((unbalanced, reach), (cost.linear, x), (x, x))
    gap += complementarity
    gap = jnp.where(gap == 0, 0, gap / allowed)
    fall = -cost.weight * slope
    blurred = (jnp.sqrt(square) > _FAR * scale) & (fall > 0) & (rounding > fall / _FAR)
    return jnp.where(blurred, jnp.inf, largest([balance, gap], x))


def _newton_decrement(
    cost: QuadraticFunction, imbalance: Array, enough: Array
) -> tuple[Array, Array]:
    """Returns s' H s / 2 and r - H s, for a step s that nearly solves H s = r, the imbalance.

    For any s and any move d, the Lagrangian falls by at most s' H s / 2 - (r - H s) . d. The
    rounding in a fit's gradient, which grows with the square of A, lies in the range of H. So it
    goes into the first part, where it is harmless, and need not be forgiven in the second.
    Without a factor, s is improved until the second part is short `enough`.
    """
    if cost.factor is not None:
        whitened = cost.factor.basis @ imbalance
        rest = cost.factor.ridge * (whitened @ cost.factor.basis)
        return dot(whitened, whitened) / (2 * cost.weight), rest

    def descent(rest: Array) -> Descent:
        noise = (_ROUNDINGS * epsilon(rest)) ** 2 * jnp.sum(cost.diagonal) * dot(rest, rest)
        return Descent(rest, cost.curvature(rest), noise)

    zero = jnp.zeros_like(imbalance)
    fit = least_squares(descent, cost.hessian_product, imbalance, zero, enough, _MAX_ITERATIONS)
    return cost.curvature(fit.solution) / 2, fit.residual


def _reach_of_a_fit(problem: Problem, x: Array, rest: Array) -> Array:
    """Returns how far each entry may have to move against `rest`, to reach the least cost.

    Between nearly parallel columns that is far more than the size of x, unless a bound is nearer.
    """
    cost = problem.cost
    box: Any = problem.terms.box
    lengths = jnp.sqrt(column_sums(mapped(jnp.square, cost.rows)))
    far = divide(norm(cost.rows @ x - cost.targets), lengths * epsilon(x) ** _PARALLEL_POWER)
    return (
        far if box is None else jnp.minimum(far, jnp.where(rest > 0, x - box.lower, box.upper - x))
    )


def _absolute(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Returns how far x may be off for the gap, and for the forces.

    Where a cost is stiff, the force of a move by atol could hide all that pulls on a small x. So
    both shrink with x. Only at zero, which has no scale, is the gap forgiven all of atol.
    """
    size, atol = largest([jnp.abs(x)], x), problem.tolerances.atol
    slack = atol * jnp.minimum(jnp.maximum(size, atol), 1)
    return jnp.where(size <= atol, atol, slack), slack


def _of_dual(problem: Problem, given: Term, x: Array, dual: Array, atol: Array) -> _Share:
    term = given.at(x, problem.scale)
    values, (dual, support) = term.apply(x), with_support(problem, term, x, dual)
    noise = _ROUNDINGS * epsilon(x) * _scales(problem, given, x, values) + atol
    misfits = jnp.maximum(term.block_lengths(values - support) - noise, 0)
    forces = term.block_lengths(dual)
    shares = 1 if term.entrywise else divide(dual**2, forces**2, 1)
    if term.caps is not None:
        forces = jnp.where(jnp.isfinite(term.caps), term.caps, forces)
    return _Share(term.adjoint(x, dual), _pull_sizes(term, x, dual), dot(forces * shares, misfits))


def _of_cuts(term: Term, x: Array, cuts: Cuts, atol: Array) -> _Share:
    """The cuts bound the least cost from below, and the way into the set from above."""
    sizes = jnp.abs(cuts.normals)
    complementarity = jnp.abs(cuts.excess) + norm(cuts.normals) * largest([term.distances(x)], x)
    noise = _ROUNDINGS * epsilon(x) * sizes @ jnp.abs(x) + atol * norm(sizes)
    # Cuts that cancel on an entry leave the rounding of their whole length there.
    lengths = jnp.full_like(x, jnp.sum(norm(sizes)))
    return _Share(
        jnp.sum(cuts.normals, axis=0), lengths, jnp.sum(jnp.maximum(complementarity - noise, 0))
    )


def with_support(problem: Problem, term: Term, x: Array, dual: Array) -> tuple[Array, Array]:
    """Returns a dual vector much like this one and its support point, whatever the cost's unit."""
    values, lengths = term.apply(x), term.block_lengths(dual)
    tolerances = problem.tolerances
    size = jnp.maximum(largest([jnp.abs(x)], x), divide(tolerances.atol, tolerances.rtol))
    step = divide(jnp.maximum(term.block_lengths(values), size), lengths, 1)
    shifted = values + step * dual
    support = term.project(shifted)
    removed = term.prox_residual(shifted, shifted - support, step)
    support = shifted - removed if term.soft else support
    if term.entrywise:
        return dual, support
    return jnp.where(lengths > 0, removed / step, 0), support


def _pull_sizes(term: Any, x: Array, dual: Array) -> Array:
    """Returns the size of what is summed for each entry of a term's pull."""
    if isinstance(term, RowTerm):
        return jnp.abs(dual) @ abs(term.matrix)
    if term.is_identity:
        return term.block_lengths(dual)
    return jnp.full_like(x, norm(dual))


def _scales(problem: Problem, term: Term, x: Array, values: Array) -> Array:
    """Returns, for each value, the size of what it and its support point are computed from."""
    if isinstance(term, BoundTerm):
        return jnp.abs(x)
    if isinstance(term, RowTerm):
        return term.scales(problem.sizes(term, x))
    data = jnp.minimum(term.magnitude, problem.scale)
    return jnp.maximum(term.block_lengths(values), jnp.maximum(largest([jnp.abs(x)], x), data))


def snapped(problem: Problem, x: Array, duals: Duals) -> Array:
    """Puts x exactly on the bounds that bind, hard or soft, and on a projection's zeros."""
    near = problem.precision.accuracy * largest([jnp.abs(x)], x) + problem.tolerances.atol
    term: Any
    for term, dual in reversed(list(zip(problem.terms, duals, strict=True))):
        binds = (dual != 0) & (term.caps is None or jnp.abs(dual) < term.caps * (1 - epsilon(x)))
        target = x
        if isinstance(term, RowTerm) and term.soft:
            # Soft bounds are unit rows of one entry.
            binds &= term.scales(jnp.ones_like(x)) == 1
            counts = binds.astype(x.dtype) @ abs(term.matrix)
            target = divide(jnp.where(binds, term.active_limits(dual), 0) @ term.matrix, counts, x)
        elif term.is_identity and term.entrywise:
            target = jnp.where(binds, term.active_limits(dual), x)
        elif term.is_identity and term.trusted and not (term.geometry.smooth or term.soft):
            target = jnp.where(with_support(problem, term, x, dual)[1] == 0, 0, x)
        x = x if target is x else jnp.where(jnp.abs(target - x) <= near, target, x)
    return x


def duals_are_noise(problem: Problem, x: Array) -> Array:
    """Says whether x would minimise the cost without any constraint, as at a cost of zero.

    A solver's duals are then only rounding, and have no size at which they could balance.
    """
    if problem.soft or not problem.cost.has_hessian:
        return jnp.array(False)
    return problem.cost.is_least_at(x, _absolute(problem, x)[1]) & ~problem.cost.dropped
