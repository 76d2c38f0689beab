"""One problem, ready to solve."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, epsilon, largest, norm, quick_norm
from jaxsip._problem.big_m import BigM
from jaxsip._problem.implied_bounds import implies_bounds
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term, Violations
from jaxsip._problem.tolerances import Precision, Tolerances
from jaxsip._qp.linear import Linear
from jaxsip._tracing.records import record, static

# An entry of x0 this many times larger than a set's data, or than one, says nothing of its scale.
_REMOTE = 1e3
# Under a metric, the tolerances hold in the user's units to within this factor.
LENIENCE = 10
# And an x0 this many times larger than x, as that of a light entry is, loosens them no further.
_FAR_START = 30


@record
class Problem:
    """The point within the terms that is nearest to `start`, or of least `cost`, or any point.

    Attributes:
        terms: The constraints.
        restated: Sets that `terms` holds as bounds and rows, for measuring distances to them.
        linear: The rows and bounds, in the form that the method works in.
        start: x0, with its masks brought in.
        masks: What that changed.
        tolerances: The user's, and the scale of the problem.
        units: Under a metric, how far the user's x moves for a unit step in each entry.
        nearest: Whether the best point is wanted, rather than any.
        set_count: The number of the user's sets.
        cost: If there is one, `start` is only a first guess.
    """

    terms: ByKind[Term]
    restated: tuple[Term, ...]
    linear: Linear
    start: Array
    big_m: BigM
    tolerances: Tolerances
    units: Array | None
    optimises: bool = static()
    set_count: int = static()
    cost: Any = None

    @property
    def precision(self) -> Precision:
        return Precision.of(self.start.dtype)

    @property
    def scale(self) -> Array:
        return self.tolerances.scale

    @property
    def soft(self) -> bool:
        return any(term.soft for term in self.terms)

    def with_scale(self, scale: Array) -> "Problem":
        return dataclasses.replace(
            self, tolerances=dataclasses.replace(self.tolerances, scale=scale)
        )

    def around(self, x: Array) -> "Problem":
        """Returns this problem at a scale that suits x, where a cost may have led."""
        return self if self.cost is None else self.with_scale(jnp.maximum(self.scale, norm(x)))

    def weighted(self, factor: Array) -> "Problem":
        """Multiplies the cost and the penalties, and so the duals."""
        terms = self.terms.map(lambda term: term.weighted(factor))
        return dataclasses.replace(self, terms=terms, cost=self.cost.weighted(factor))

    def negative_gradient(self, x: Array) -> Array:
        """Returns what the pulls of the terms sum to, if x is the answer."""
        if self.cost is None:
            return self.start - x
        return jnp.where(self.cost.dropped, self.start - x, -self.cost.gradient(x))

    def coarsened(self, where: Any = True) -> "Problem":
        return dataclasses.replace(self, tolerances=self.tolerances.coarsened(where))

    def as_given(self, where: Array | None) -> "Problem":
        """Returns this problem with x0's masks as they were."""
        if where is None:
            return self
        given = self.big_m.given
        scale = jnp.where(where, jnp.maximum(self.scale, norm(given)), self.scale)
        start = jnp.where(where, given, self.start)
        return dataclasses.replace(self.with_scale(scale), start=start)

    def zero_duals(self) -> Duals:
        return self.terms.map(lambda term: jnp.zeros(term.size, self.start.dtype))

    def terms_at(self, x: Array) -> ByKind[Term]:
        return self.terms.map(lambda term: term.at(x, self.scale))

    def clipped(self, x: Array) -> Array:
        """Returns x within the bounds, which users test exactly."""
        return x if self.terms.box is None else self.terms.box.project(x)

    def sizes(self, term: Term, x: Array) -> Array:
        """Returns the size of each entry of x, for the scale of a term's violations.

        Near zero, x says nothing of the scale. There x0 does, up to the size of the term's data.
        """
        ceiling = jnp.maximum(jnp.asarray(term.magnitude, x.dtype), 1)
        origin = jnp.abs(self.big_m.resting)
        origin = jnp.where(origin > _REMOTE * ceiling, 0, jnp.minimum(origin, ceiling))
        return jnp.maximum(jnp.abs(x), origin)

    def moved_size(self, x: Array) -> Array:
        """Returns the scale of the residual: the size of the entries that moved, here and in x0."""
        return quick_norm(self._moved(x)) / 2**0.5

    def _moved(self, x: Array) -> Array:
        if self.cost is not None:
            return jnp.abs(x)
        before, resting = jnp.abs(self.start), self.big_m.resting
        if implies_bounds(self.terms):
            # An entry that rests on a bound is not computed from x0.
            pressure = jnp.minimum(jnp.abs(self.start - resting), jnp.abs(resting) + 1)
            before = jnp.where(jnp.abs(x - resting) < self.precision.accuracy * pressure, 0, before)
        return jnp.where(x == self.start, 0, jnp.maximum(jnp.abs(x), before))

    def strictness(self, x: Array) -> Array | float:
        """Returns the share of the usual tolerance that the user's units allow."""
        if self.units is None:
            return 1.0
        most = _FAR_START * jnp.maximum(norm(self.units * x), 1)
        own = LENIENCE * jnp.minimum(norm(self.units * self._moved(x)), most)
        return jnp.minimum(divide(own, self.moved_size(x), 1), 1)

    def tolerance(self, x: Array) -> Array:
        """Returns the tolerance for the residual at x."""
        scale = self.strictness(x) * self.moved_size(x)
        return self.tolerances.atol + self.tolerances.rtol * scale

    def rounding(self, x: Array) -> Array:
        """Returns a distance that cannot be told from zero at x."""
        return NOISE_ROUNDINGS * epsilon(x) * self.moved_size(x)

    def violations(self, x: Array, terms: Iterable[Term] | None = None) -> list[Violations]:
        """Measures these terms, or all. A soft piece is at no distance."""
        terms = (*self.terms, *self.restated) if terms is None else terms
        found = ((term, term.violations(x, self.sizes(term, x))) for term in terms)
        return [Violations(term.enforced(own.distances), own.scales) for term, own in found]

    def violation(self, x: Array) -> Array:
        """Returns the largest distance to one set or row; infinity if a projection is NaN."""
        return largest((t.enforced(t.distances(x)) for t in (*self.terms, *self.restated)), x)

    def escaped(self, x: Array) -> Array:
        return quick_norm(x - self.start) > self.precision.escape * jnp.maximum(self.scale, 1)
