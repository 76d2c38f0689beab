"""One problem, ready to solve, and the measures by which an answer to it is judged."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.precision import Precision
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term
from jaxsip._qp.window import Linear
from jaxsip._tracing.records import record, static

# The tolerance stops growing with x at this multiple of the problem's size. Otherwise a long
# jump between nearly parallel cuts would make a real gap look like rounding.
_TRUSTED_GROWTH = 10
# Beyond that, it keeps only the share eps to this power of x: a few hundred roundings in float64.
_FAR_POWER = 0.85
# Iterates have escaped at eps to minus this power times the problem's size.
_ESCAPE_POWER = 0.6
# Large multipliers turn a small misfit into a large error. This much amplification is already
# allowed for by the distance between the default tolerance and the promised accuracy.
_ALLOWED_AMPLIFICATION = 30


@record
class Task:
    """The sets, the start and the tolerances.

    Attributes:
        terms: The constraints.
        restated: See `Lowered`.
        linear: The rows and bounds among merged terms, prepared for the QP.
        start: x0.
        rtol: The user's relative tolerance.
        atol: The user's absolute tolerance.
        reach: The size of the problem: the larger of norm(x0) and the violation at x0.
        nearest: Whether the nearest point is wanted, or any.
        set_count: The number of the user's sets.
        max_steps: The limit on steps, over all stages.
    """

    terms: ByKind[Term]
    restated: tuple[Term, ...]
    linear: Linear
    start: Array
    rtol: Array
    atol: Array
    reach: Array
    nearest: bool = static()
    set_count: int = static()
    max_steps: int = static()

    @property
    def precision(self) -> Precision:
        return Precision.of(self.start.dtype)

    def zero_duals(self) -> Duals:
        return self.terms.map(lambda term: jnp.zeros(term.size, self.start.dtype))

    def terms_at(self, x: Array) -> ByKind[Term]:
        return self.terms.map(lambda term: term.at(x, self.reach))

    def scale(self, x: Array) -> Array:
        return jnp.maximum(norm(x), norm(self.start))

    def rounding(self, x: Array) -> Array:
        """Returns a distance that cannot be told from zero at x."""
        return NOISE_ROUNDINGS * epsilon(x) * self.scale(x)

    def tolerance(self, x: Array) -> Array:
        """Returns the tolerance at x, which is never above the promised one."""
        scale = self.scale(x)
        cap = jnp.maximum(
            self.rtol * _TRUSTED_GROWTH * self.reach, epsilon(x) ** _FAR_POWER * scale
        )
        return self.atol + jnp.minimum(self.rtol * scale, cap)

    def accepts(self, x: Array, violation: Array, residual: Array) -> Array:
        """Says whether x has converged. Only the violation can hide a gap, so only it is capped."""
        promised = self.atol + self.rtol * self.scale(x)
        return (violation <= self.tolerance(x)) & (residual <= promised)

    def escaped(self, x: Array) -> Array:
        return norm(x - self.start) > epsilon(x) ** -_ESCAPE_POWER * self.reach

    def clipped(self, x: Array) -> Array:
        """Returns x within the bounds, which users test exactly."""
        box = self.linear.box
        return x if box is None else jnp.clip(x, box.lower, box.upper)

    def fallback_target(self, x: Array, violation: Array) -> Array:
        """Returns the point that a later stage projects, given where the last one stopped.

        When any point will do, going on from x keeps Fejér monotonicity, unless x was thrown far
        out by cuts that do not meet.
        """
        if self.nearest:
            return self.start
        sound = (violation <= self.reach) & (norm(x - self.start) <= _TRUSTED_GROWTH * self.reach)
        return jnp.where(sound, x, self.start)

    def violation(self, x: Array) -> Array:
        """Returns the largest distance to one set or row; infinity if a projection is NaN."""
        return largest((term.distances(x) for term in (*self.terms, *self.restated)), x)

    def residual(
        self, x: Array, duals: Duals, witnesses: Sequence[Array | None] | None = None
    ) -> Array:
        """Returns how far x and the duals are from the optimality conditions.

        This is a backward error: x is the exact answer once x0 and each set are moved by at
        most this distance. It is raised where the multipliers show that such moves matter more.

        Args:
            x: The point.
            duals: One for each term, scaled at x.
            witnesses: For each term, a point of its set at which the dual is a normal, if the
                solver has one. That saves a projection.
        """
        imbalance, misfits, work = x - self.start, [], jnp.zeros((), x.dtype)
        force = jnp.zeros_like(work)
        witnesses = witnesses or [None] * len(duals)
        for term, dual, witness in zip(self.terms_at(x), duals, witnesses, strict=True):
            values = term.apply(x)
            misfit = term.lengths(
                values - (term.project(values + dual) if witness is None else witness)
            )
            imbalance += term.pull(x, dual)
            work += dot(term.lengths(dual), misfit)
            force += jnp.sum(term.lengths(dual))
            misfits.append(misfit)
        # Large pulls that nearly cancel leave rounding, which is forgiven while it is harmless.
        harmless = self.precision.accuracy * self.scale(x) / _ALLOWED_AMPLIFICATION
        forgiven = jnp.minimum(epsilon(x) * force, harmless)
        return self.combined(x, norm(imbalance) - forgiven, misfits, work)

    def combined(self, x: Array, imbalance: Array, misfits: list[Array], work: Array) -> Array:
        """Returns the residual from its ingredients; `work` sums multipliers times misfits."""
        distance = jnp.maximum(norm(x - self.start), self.tolerance(x))
        return largest([imbalance, divide(work, _ALLOWED_AMPLIFICATION * distance), *misfits], x)
