"""One problem, ready to solve, and the measures by which an answer to it is judged."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge.chains import SHORTEST_CHAIN, adds_up
from jaxsip._linalg.arithmetic import divide, dot, epsilon, folded_norm, largest, norm
from jaxsip._problem.implied_bounds import implies_bounds
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.precision import Precision
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term, Violations
from jaxsip._qp.linear import Linear
from jaxsip._tracing.instances import only_if
from jaxsip._tracing.records import record, static

# The tolerance stops growing with x at this multiple of the problem's size. Otherwise a long
# jump between nearly parallel cuts would make a real gap look like rounding.
_TRUSTED_GROWTH = 10
# Beyond that, it keeps only the share eps to this power of x: a few hundred roundings in float64.
_FAR_POWER = 0.85
# An entry of x0 this many times larger than a set's data, or than one, says nothing of its scale.
_REMOTE = 1e3
# A dual vector is tested as a normal from at most this many times the problem's size away.
_FARTHEST = 10
# Float32 data may be inconsistent by this many roundings.
_DATA_ROUNDINGS = 4
# An unbalanced force moves x by no more than its own length, up to this share of the accuracy.
_HARMLESS_SHARE = 0.2
# A constraint that pushes on x must lie within this share of the accuracy, at its own scale.
_TOUCHING_SHARE = 0.3
# Large multipliers turn a small misfit into a large error. This much amplification is already
# allowed for by the distance between the default tolerance and the promised accuracy.
ALLOWED_AMPLIFICATION = 30
# Under a metric, the tolerances hold in the user's units to within this factor.
LENIENCE = 10


class Feasibility(NamedTuple):
    """How well a point lies in the sets.

    Attributes:
        violation: The largest distance to one set or row; infinity if a projection is NaN.
        relative_violation: See `Problem.strain`.
        hidden: Whether a set is shown to be farther off than any one violation says.
    """

    violation: Array
    relative_violation: Array
    hidden: Array

    @property
    def inside(self) -> Array:
        return (self.relative_violation <= 1) & ~self.hidden


@record
class Problem:
    """The sets, the start and the tolerances.

    Attributes:
        terms: The constraints.
        restated: See `Lowered`.
        linear: The rows and bounds among merged terms, prepared for the QP.
        given: x0.
        start: x0, with its masks tamed.
        resting: See `Tamed`.
        rtol: The user's relative tolerance.
        atol: The user's absolute tolerance.
        scale: The size of the problem: the larger of norm(x0) and the violation at x0.
        nearest: Whether the nearest point is wanted, or any.
        set_count: The number of the user's sets.
        max_steps: The limit on steps, over all stages.
        data_precision: The rounding of float32 data in a float64 solve, or zero.
        units: Under a metric, how far the user's x moves for a unit step in each entry.
        prepared: What the running stage has worked out beforehand.
    """

    terms: ByKind[Term]
    restated: tuple[Term, ...]
    linear: Linear
    given: Array
    start: Array
    resting: Array
    rtol: Array
    atol: Array
    scale: Array
    nearest: bool = static()
    set_count: int = static()
    max_steps: int = static()
    data_precision: float = static()
    units: Array | None = None
    prepared: Any = None

    @property
    def precision(self) -> Precision:
        return Precision.of(self.start.dtype)

    @property
    def soft(self) -> bool:
        return any(term.soft for term in self.terms)

    def zero_duals(self) -> Duals:
        return self.terms.map(lambda term: jnp.zeros(term.size, self.start.dtype))

    def terms_at(self, x: Array) -> ByKind[Term]:
        return self.terms.map(lambda term: term.at(x, self.scale))

    def moved_size(self, x: Array) -> Array:
        """Returns the size of the entries that have moved, here and in x0.

        An entry at a wall counts only here: how hard it presses makes no difference to x.
        """
        return folded_norm(self._moved(x)) / 2**0.5

    def _moved(self, x: Array) -> Array:
        before = jnp.abs(self.start)
        if implies_bounds(self.terms):
            pressure = jnp.minimum(jnp.abs(self.start - self.resting), jnp.abs(self.resting) + 1)
            before = jnp.where(
                jnp.abs(x - self.resting) < self.precision.accuracy * pressure, 0, before
            )
        return jnp.where(x == self.start, 0, jnp.maximum(jnp.abs(x), before))

    def _strictness(self, x: Array) -> Array | float:
        """Returns the share of the usual tolerance that the user's units allow."""
        if self.units is None:
            return 1.0
        return jnp.minimum(
            divide(LENIENCE * norm(self.units * self._moved(x)), self.moved_size(x), 1), 1
        )

    def rounding(self, x: Array) -> Array:
        """Returns a distance that cannot be told from zero at x."""
        return NOISE_ROUNDINGS * epsilon(x) * self.moved_size(x)

    def tolerance(self, x: Array) -> Array:
        """Returns the tolerance for the residual at x."""
        return self.atol + self.rtol * self._strictness(x) * self.moved_size(x)

    def sizes(self, term: Term, x: Array) -> Array:
        """Returns the size of each entry of x, for judging a term's violation.

        Near zero, x says nothing of the scale. There x0 does, up to the size of the term's data.
        """
        ceiling = jnp.maximum(jnp.asarray(term.magnitude, x.dtype), 1)
        origin = jnp.abs(self.resting)
        origin = jnp.where(origin > _REMOTE * ceiling, 0, jnp.minimum(origin, ceiling))
        return jnp.maximum(jnp.abs(x), origin)

    def allowed(self, scales: Array) -> Array:
        """Returns the tolerance for the violation of pieces with these scales."""
        return allowed(self.rtol, self.atol, self.scale, self.data_precision, scales)

    def coarsened(self) -> "Problem":
        """Returns this problem with tolerances that forgive the rounding of its data."""
        if not self.data_precision:
            return self
        return dataclasses.replace(
            self, rtol=jnp.maximum(self.rtol, _DATA_ROUNDINGS * self.data_precision)
        )

    def violations(
        self, x: Array, terms: Iterable[Term] | None = None, *, soft: bool = False
    ) -> list[Violations]:
        """A soft piece is at no distance, unless `soft` is set."""

        def violations(term: Term) -> Violations:
            distances, scales = term.violations(x, self.sizes(term, x))
            return Violations(distances if soft else _enforced(term, distances), scales)

        return list(map(violations, (*self.terms, *self.restated) if terms is None else terms))

    def relative_violation(self, violations: Iterable[Violations]) -> Array:
        """Returns the largest violation, as a multiple of the tolerance at its own scale."""
        none = Violations(self.start[:0], self.start[:0])
        depths, scales = (
            joined(field, self.start) for field in zip(*violations, none, strict=True)
        )
        return largest([jnp.where(depths <= 0, 0, depths / self.allowed(scales))], self.start)

    def within(self, violations: Iterable[Violations]) -> Array:
        return self.relative_violation(violations) <= 1

    def chained(self, term: Term) -> bool:
        solved = term is self.terms.equalities and (self.linear.direct or bool(self.linear.hull))
        long = min(term.size, self.start.size) >= SHORTEST_CHAIN
        return self.nearest and term.chained and long and not solved and term.hard is not False

    def feasibility(self, x: Array) -> Feasibility:
        violations, hidden = self.violations(x), jnp.array(False)
        for term, own in zip(self.terms, violations, strict=False):
            hidden |= not term.soft and term.understates(x, self.allowed(own.scales))
        relative_violation, chains = (
            self.relative_violation(violations),
            list(filter(self.chained, self.terms)),
        )

        def along_chains(hidden: Array) -> Array:
            for term in chains:
                contact = term.contact(x, self.sizes(term, x))
                hidden |= adds_up(x, contact, self.allowed(contact.scales))
            return hidden

        if chains:
            # Second differences magnify a violation by less than the square of their length.
            hidden = only_if(relative_violation * float(x.size) ** 2 > 1, along_chains, hidden)
        return Feasibility(
            largest((g.distances for g in violations), x), relative_violation, hidden
        )

    def escaped(self, x: Array) -> Array:
        return folded_norm(x - self.start) > self.precision.escape * jnp.maximum(self.scale, 1)

    def clipped(self, x: Array) -> Array:
        """Returns x within the bounds, which users test exactly."""
        return x if self.terms.box is None else self.terms.box.project(x)

    def untamed(self, needed: Array) -> "Problem":
        start = jnp.where(needed, self.given, self.start)
        scale = jnp.where(needed, jnp.maximum(self.scale, norm(start)), self.scale)
        return dataclasses.replace(self, start=start, scale=scale)

    def fallback_target(self, x: Array, violation: Array) -> Array:
        """Returns the point that a later stage projects, given where the last one stopped.

        When any point will do, going on from x keeps Fejér monotonicity, unless x was thrown far
        out by cuts that do not meet.
        """
        if self.nearest:
            return self.start
        sound = (violation <= self.scale) & (norm(x - self.start) <= _TRUSTED_GROWTH * self.scale)
        return jnp.where(sound, x, self.start)

    def violation(self, x: Array) -> Array:
        """Returns the largest distance to one set or row; infinity if a projection is NaN."""
        return largest((_enforced(t, t.distances(x)) for t in (*self.terms, *self.restated)), x)

    def residual(
        self,
        x: Array,
        duals: Duals,
        supports: Sequence[Array | None] | None = None,
        error: Array | None = None,
    ) -> Array:
        """Returns how far x and the duals are from the optimality conditions.

        This is a backward error: x is the exact answer once x0 and each set are moved by at
        most this distance. It is raised where the multipliers show that such moves matter more.

        Args:
            x: The point.
            duals: One for each term, scaled at x.
            supports: For each term, a point of its set at which the dual is a normal, if the
                solver has one. That saves a projection.
            error: How far the unbalanced force could move x, if the solver knows. It counts where
                it is less than that force, which large penalties round coarsely.
        """
        imbalance, misfits, forces, gaps = x - self.start, [], [], []
        supports = supports or [None] * len(duals)
        for term, dual, support in zip(self.terms_at(x), duals, supports, strict=True):
            values = term.apply(x)
            if support is None:
                dual, support = self.with_support(term, x, dual)
            imbalance += term.pull(x, dual)
            misfit = jnp.abs(values - support)
            if term.linear and term.smooth and not term.spherical:
                # Along the boundary, a projection's rounding in large entries means nothing.
                misfit = jnp.maximum(misfit - NOISE_ROUNDINGS * epsilon(x) * jnp.abs(values), 0)
            if term is self.terms.box:
                gaps.append(self._gaps(x, misfit, jnp.abs(dual), self.sizes(term, support)))
            misfits.append(term.lengths(misfit))
            forces.append(term.lengths(dual))
        misfit, force = joined(misfits, x), joined(forces, x)
        # Entries too large to have moved are not in the tolerance, but they add rounding.
        pairs = zip(self.terms, self.violations(x, self.terms), strict=True)
        scales = joined((violations.scales[: term.pieces] for term, violations in pairs), x)
        beyond_rounding = misfit - NOISE_ROUNDINGS * epsilon(x) * scales
        gaps += [beyond_rounding, self._gaps(x, beyond_rounding, force, scales)]
        if duals.box is not None:
            # A bound that is pressed on can take up any small force.
            imbalance = jnp.where(2 * jnp.abs(imbalance) < jnp.abs(duals.box), 0, imbalance)
        # An entry of x0 is only as exact as its own size allows.
        imbalance = jnp.maximum(jnp.abs(imbalance) - 2 * epsilon(x) * jnp.abs(self.start), 0)
        if self.units is not None:
            imbalance *= jnp.maximum(self.units, self._strictness(x))
        # Large pulls that nearly cancel leave rounding, which is forgiven while it is harmless.
        harmless = (
            _HARMLESS_SHARE * self.precision.accuracy * self._strictness(x) * self.moved_size(x)
        )
        if self.units is not None:
            harmless /= LENIENCE
        unbalanced = folded_norm(imbalance) - jnp.minimum(2 * epsilon(x) * jnp.sum(force), harmless)
        if self.soft:
            # By luck the rounding may cancel, and say nothing of the error.
            unbalanced = jnp.maximum(unbalanced, epsilon(x) * jnp.max(force) / 2 - harmless)
        unbalanced = unbalanced if error is None else jnp.minimum(unbalanced, error)
        work = dot(force, misfit) * self.share_of_start(x, duals)
        return self.combined(x, unbalanced, gaps, work)

    def _gaps(self, x: Array, misfits: Array, forces: Array, scales: Array) -> Array:
        """Magnifies the misfits of pieces that push on x, if their own scale is small.

        In mixed units, a slack that is small beside all of x can be wide for the piece itself.
        """
        tolerance = self.tolerance(x)
        wide = (
            _TOUCHING_SHARE * self.precision.accuracy / self.precision.rtol * self.allowed(scales)
        )
        magnified = misfits * divide(tolerance, jnp.maximum(wide, self.rounding(x)))
        return jnp.where((forces > tolerance) & (scales > 0), magnified, 0)

    def share_of_start(self, x: Array, duals: Iterable[Array]) -> Array | float:
        """Returns x0's share of all that pulls on x. That of soft sets is no sign of a wedge."""
        if not self.soft:
            return 1.0
        pairs = zip(self.terms, duals, strict=True)
        soft = sum(jnp.sum(t.lengths(y) - _enforced(t, t.lengths(y))) for t, y in pairs if t.soft)
        distance = norm(x - self.start) + self.tolerance(x)
        return divide(distance, distance + soft, 1)

    def with_support(self, term: Term, x: Array, dual: Array) -> tuple[Array, Array]:
        """Returns a dual vector much like this one, and the point at which it is a normal."""
        values = term.apply(x)
        if term.soft:
            most = jnp.maximum(term.block_lengths(values), self.moved_size(x) + self.atol)
            step = jnp.minimum(divide(most, term.block_lengths(dual), 1), 1)
            values += step * dual
            removed = term.yielded(values, values - term.project(values), step)
            return dual if term.entrywise else removed / step, values - removed
        if term.smooth or not isinstance(term, SetTerm):
            return dual, term.project(values + dual)
        # Projecting from much farther out would round the misfit away.
        most = _FARTHEST * jnp.maximum(term.lengths(values), self.moved_size(x))
        share = jnp.where(most > 0, jnp.minimum(divide(most, term.lengths(dual), 1), 1), 1)
        support = term.project(values + term.scaled(share, dual))
        return dual + term.scaled(1 / share - 1, values - support), support

    def combined(self, x: Array, imbalance: Array, misfits: list[Array], work: Array) -> Array:
        """Returns the residual from its ingredients; `work` sums multipliers times misfits."""
        distance = jnp.maximum(folded_norm(x - self.start), self.tolerance(x))
        return largest([imbalance, divide(work, ALLOWED_AMPLIFICATION * distance), *misfits], x)


def allowed(rtol: Array, atol: Array, scale: Array, data_precision: Any, scales: Array) -> Array:
    far = jnp.maximum(_DATA_ROUNDINGS * data_precision, epsilon(scales) ** _FAR_POWER) * scales
    return atol + jnp.minimum(rtol * scales, jnp.maximum(rtol * _TRUSTED_GROWTH * scale, far))


def _enforced(term: Term, lengths: Array) -> Array:
    return jnp.where(term.hard, lengths, 0) if term.soft else lengths
