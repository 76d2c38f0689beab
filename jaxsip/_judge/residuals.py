"""Measures a candidate: how well it lies in the sets, and how nearly it is the nearest point.

`tolerances.py` has the rule for scale. Each error is first forgiven its own rounding: a misfit
that of its scale, and a force that of x0 and of the multipliers.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import chains, gap
from jaxsip._judge.certificate import Proof, summed
from jaxsip._linalg.arithmetic import divide, dots, epsilon, largest, norm, quick_norm, root
from jaxsip._problem.kinds import Duals
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import LENIENCE, Problem
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term, Violations

# A dual vector is tested as a normal from at most this many times the problem's scale away.
_FARTHEST = 10
# An unbalanced force moves x by no more than its own length, up to this share of the accuracy.
_HARMLESS_SHARE = 0.2
# A constraint that pushes on x must lie within this share of the accuracy, at its own scale.
_TOUCHING_SHARE = 0.3
# Large multipliers turn a small misfit into a large error. This much amplification is already
# allowed for by the distance between the default tolerance and the promised accuracy.
ALLOWED_AMPLIFICATION = 30
# An optimal point may move this many tolerances on its way into the sets.
_RESTORING_MOVE = 20
# The share of the promised accuracy that the duality gap may leave unaccounted for.
_GAP_ALLOWANCE = 0.6


class Candidate(NamedTuple):
    """What a stage offers.

    Attributes:
        x: The point, which the loop clips to the bounds.
        duals: One for each term, scaled at x. `find_point` needs none.
        supports: For each term, the dual's support point if it is known. That saves a projection.
        sensitivity: How far rounding the forces and the limits could move x, if the stage has a
            factorisation that tells. It can excuse large multipliers, but never a residual.
        force_sensitivity: The same for the forces alone.
        unrestored: The point that the duals belong to, if x is that point's projection onto the
            sets. Optimality is measured there, and x must be near it.
        lenient: Whether to forgive the rounding of float32 data, as a stage does once it has tried.
        doubted: Whether the stage knows a reason to refuse this point.
        heading: Under a cost, a long step along which that may fall without end, or zero.
        cuts: Weighted cuts at x, which can show that it is optimal where the duals cannot, as at a
            kink.
    """

    x: Array
    duals: Duals
    supports: Sequence[Array | None] | None = None
    sensitivity: Array | None = None
    force_sensitivity: Array | None = None
    unrestored: Array | None = None
    lenient: Any = True
    doubted: Any = False
    heading: Any = None
    cuts: Proof | None = None


class Residuals(NamedTuple):
    """How good a candidate is.

    Attributes:
        violation: The largest distance to one set or row; infinity if a projection is NaN.
        relative_violation: The largest, as a multiple of the tolerance at its own scale.
        hidden: Whether a set is shown to be farther off than any one violation says.
        residual: See `optimality`. For `find_point` it is the violation, and under a cost the
            tolerance times the error of `gap.py`.
        optimal: Whether that is within its tolerance, and the stage has no doubt.
    """

    violation: Array
    relative_violation: Array
    hidden: Array
    residual: Array
    optimal: Array

    @property
    def inside(self) -> Array:
        return (self.relative_violation <= 1) & ~self.hidden

    @property
    def converged(self) -> Array:
        return self.inside & self.optimal


def measure(problem: Problem, candidate: Candidate) -> Residuals:
    """Judges a candidate that lies within the bounds."""
    x, scale = candidate.x, problem.scale
    problem = problem.coarsened(candidate.lenient).around(x)
    # The clip leaves nothing to measure, unless boxes all but miss each other.
    terms = [t for t in (*problem.terms, *problem.restated) if not _is_one_box(t)]
    violations = problem.violations(x, terms)
    violation, relative = worst(problem, violations)
    finite = jnp.isfinite(problem.moved_size(x))
    residual, optimal = violation, finite & jnp.logical_not(candidate.doubted)
    if problem.cost is not None:
        cuts = None if candidate.cuts is None else candidate.cuts.cuts
        error = gap.relative_error(problem, x, candidate.duals, scale, cuts)
        residual = jnp.where(problem.cost.dropped, violation, error * problem.tolerance(x))
        optimal &= problem.cost.dropped | (error <= 1)
    elif problem.optimises:
        at = x if candidate.unrestored is None else candidate.unrestored
        residual = optimality(problem, candidate._replace(x=at))
        if candidate.unrestored is not None:
            residual = jnp.maximum(residual, norm(x - at) / _RESTORING_MOVE)
        if candidate.cuts is not None:
            residual = jnp.fmin(residual, _by_the_gap(problem, candidate.cuts))
        optimal &= residual <= problem.tolerance(x)
    hidden = hides_a_gap(problem, x, zip(terms, violations, strict=True), relative)
    return Residuals(jnp.where(finite, violation, jnp.inf), relative, hidden, residual, optimal)


def _is_one_box(term: Term) -> bool:
    return isinstance(term, BoundTerm) and len(term.box_owners) == 1


def worst(problem: Problem, violations: Iterable[Violations]) -> tuple[Array, Array]:
    """Returns the largest violation, and the largest as a multiple of its own tolerance."""
    violations = list(violations)
    relative = (
        jnp.where(d <= 0, 0, d / problem.tolerances.allowed(scales)) for d, scales in violations
    )
    return largest((own.distances for own in violations), problem.scale), largest(
        relative, problem.scale
    )


def within(problem: Problem, violations: Iterable[Violations]) -> Array:
    return worst(problem, violations)[1] <= 1


def hides_a_gap(
    problem: Problem, x: Array, measured: Iterable[tuple[Term, Violations]], relative: Array
) -> Array:
    """Says whether small violations understate the way: along a chain, or up a steep function."""
    hidden = chains.add_up(problem, x, relative)
    for term, (_, scales) in measured:
        hidden |= not term.soft and term.understates_distance(x, problem.tolerances.allowed(scales))
    return hidden


class _Fit(NamedTuple):
    """How a term's constraints fit their duals.

    Attributes:
        misfit: The largest distance from one's value to its support point, raised where that is
            wide at its own scale.
        complementarity: The sum of multipliers times misfits.
        force: The sum of the multipliers.
        strongest: The largest of them.
    """

    misfit: Array
    complementarity: Array
    force: Array
    strongest: Array


def optimality(problem: Problem, candidate: Candidate) -> Array:
    """Returns how far a point and its duals are from the optimality conditions.

    This is a backward error: x is the exact answer once x0 and each set are moved by at most this
    distance. It is raised where the multipliers show that such moves matter more, unless the
    candidate's `sensitivity` shows that they do not.
    """
    x, duals, supports = candidate[:3]
    imbalance, fits, blurs = x - problem.start, [], []
    for given, term, dual, support in zip(
        problem.terms, problem.terms_at(x), duals, supports or [None] * len(duals), strict=True
    ):
        if support is None:
            dual, support = with_support(problem, term, x, dual)
        pull = term.adjoint(x, dual)
        imbalance += pull
        blurs += [] if term.offset is None else [_blur(problem, x, term.offset, dual, pull)]
        fits.append(_fit(problem, given, x, jnp.abs(term.apply(x) - support), dual))
    misfits, works, forces, strongest = zip(*fits, strict=True)
    force = sum(forces)
    unbalanced, doubtful = _unbalanced(problem, x, imbalance, force, strongest)
    if candidate.force_sensitivity is not None:
        doubtful = jnp.minimum(doubtful, candidate.force_sensitivity)
    complementarity: Any = sum(works) * share_of_start(problem, x, duals)
    amplified = combined(problem, x, [doubtful], complementarity)
    if candidate.sensitivity is not None:
        excused = jnp.fmin(amplified, candidate.sensitivity)
        amplified = jnp.where(jnp.isfinite(force), excused, jnp.inf)
    return largest([unbalanced, *misfits, *blurs, amplified], x)


def _by_the_gap(problem: Problem, weighted: Proof) -> Array:
    """Returns the error that the duality gap of some weighted cuts allows.

    If their normals sum to x0 - x and x lies on them, it is nearest to x0 in a larger set. So its
    squared error is at most what it would cost to reach the true one: twice the multipliers times
    the violation. That root cannot fall below the root of rounding, so the part of it that is
    within the promised accuracy is not counted.
    """
    x, cuts, _, weight = weighted
    scale, precision, violation = problem.moved_size(x), problem.precision, problem.violation(x)
    (pull, excess), noise = summed(cuts), NOISE_ROUNDINGS * epsilon(x)
    unbalanced = norm(x - problem.start + pull) - noise * (weight + scale)
    slack = jnp.maximum(-excess - noise * weight * scale, 0)
    square = 2 * (weight * jnp.maximum(violation, epsilon(x) * scale) + slack)
    size = jnp.minimum(scale, problem.tolerance(x) / precision.rtol)
    allowance = _GAP_ALLOWANCE * precision.accuracy * size
    return largest([violation, unbalanced, root(square - allowance**2)], x)


def combined(problem: Problem, x: Array, errors: Iterable[Array], complementarity: Array) -> Array:
    """Returns the residual from its parts; `complementarity` sums multipliers times misfits."""
    distance = jnp.maximum(quick_norm(x - problem.start), problem.tolerance(x))
    return largest([divide(complementarity, ALLOWED_AMPLIFICATION * distance), *errors], x)


def _fit(problem: Problem, term: Term, x: Array, misfits: Array, dual: Array) -> _Fit:
    rounding, sizes = NOISE_ROUNDINGS * epsilon(x), problem.sizes(term, x)
    if term is problem.terms.box:
        scales, forces = sizes, jnp.abs(dual)
    else:
        scales = term.violations(x, sizes).scales
        misfits, forces = term.lengths(misfits), term.lengths(dual)
    # In mixed units, a slack that is small beside all of x can be wide for the piece itself.
    tolerance, precision = problem.tolerance(x), problem.precision
    wide = (
        _TOUCHING_SHARE * precision.accuracy / precision.rtol * problem.tolerances.allowed(scales)
    )
    # A far x0 blurs where x meets a curved set, but cannot lift it off a row that pushes.
    flat = isinstance(term, RowTerm | BoundTerm)
    gain = divide(tolerance, wide if flat else jnp.maximum(wide, problem.rounding(x)))
    gain = jnp.where((forces > tolerance) & (scales > 0), jnp.maximum(gain, 1), 1)
    complementarity, force = dots((forces, misfits), (forces, jnp.ones_like(forces)))
    return _Fit(
        largest([gain * (misfits - rounding * scales)], x),
        complementarity,
        force,
        largest([forces], x),
    )


def _blur(problem: Problem, x: Array, offset: Array, dual: Array, pull: Array) -> Array:
    """Returns the residual that stands for an offset's rounding, which a weak pull magnifies."""
    gain, precision = divide(quick_norm(dual), quick_norm(pull)), problem.precision
    size = jnp.minimum(quick_norm(jnp.where(dual == 0, 0, offset)), gain * problem.moved_size(x))
    return precision.rtol / precision.accuracy * epsilon(x) * gain * size


def _unbalanced(
    problem: Problem, x: Array, imbalance: Array, force: Any, strongest: Any
) -> tuple[Array, Array]:
    """Returns the length of what the pulls leave of x0 - x, beyond their rounding.

    Large pulls that nearly cancel leave much rounding, which could itself move x. So the second
    result forgives only as much of it as is harmless.
    """
    eps = epsilon(x)
    imbalance = jnp.maximum(jnp.abs(imbalance) - 2 * eps * jnp.abs(problem.start), 0)
    harmless = _HARMLESS_SHARE * problem.precision.accuracy * problem.moved_size(x)
    if problem.units is not None:
        imbalance *= jnp.maximum(problem.units, problem.strictness(x))
        harmless *= problem.strictness(x) / LENIENCE
    length = quick_norm(imbalance)
    doubtful = length - jnp.minimum(2 * eps * force, harmless)
    if problem.soft:
        # By luck the rounding may cancel, and say nothing of the error.
        doubtful = jnp.maximum(doubtful, eps * largest(strongest, x) / 2 - harmless)
    return length - NOISE_ROUNDINGS * eps * force, doubtful


def share_of_start(problem: Problem, x: Array, duals: Iterable[Array]) -> Array | float:
    """Returns x0's share of all that pulls on x. That of soft sets is no sign of a wedge."""
    if not problem.soft:
        return 1.0
    pulls = [(t, t.lengths(y)) for t, y in zip(problem.terms, duals, strict=True) if t.soft]
    soft = sum(jnp.sum(lengths - term.enforced(lengths)) for term, lengths in pulls)
    distance = norm(x - problem.start) + problem.tolerance(x)
    return divide(distance, distance + soft, 1)


def with_support(problem: Problem, term: Term, x: Array, dual: Array) -> tuple[Array, Array]:
    """Returns a dual vector much like this one, and its support point."""
    values = term.apply(x)
    if term.soft:
        most = jnp.maximum(
            term.block_lengths(values), problem.moved_size(x) + problem.tolerances.atol
        )
        step = jnp.minimum(divide(most, term.block_lengths(dual), 1), 1)
        values += step * dual
        removed = term.prox_residual(values, values - term.project(values), step)
        return dual if term.entrywise else removed / step, values - removed
    if term.geometry.smooth or not isinstance(term, SetTerm):
        return dual, term.project(values + dual)
    # Projecting from much farther out would round the misfit away, and stall a fifth more of the
    # far matrix inequalities in float32.
    most = _FARTHEST * jnp.maximum(term.lengths(values), problem.moved_size(x))
    share = jnp.where(most > 0, jnp.minimum(divide(most, term.lengths(dual), 1), 1), 1)
    support = term.project(values + term.scaled(share, dual))
    return dual + term.scaled(1 / share - 1, values - support), support
