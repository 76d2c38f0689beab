"""Brings in the huge entries by which x0 masks a choice, before their rounding swamps the others.

An entry that lies far beyond an implied bound is moved to where it still presses hard on it. If the
answer then rests on that bound, pressing harder would change nothing, and the answer is that of the
given x0 too. If not, the solve goes on from the given x0. Left as they are, masks make a fifth of
the answers on a simplex wrong in float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import largest
from jaxsip._problem.implied_bounds import ImpliedBounds, implies_bounds
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Precision
from jaxsip._tracing.instances import only_if

# An entry is a mask if it lies this many times farther out than it would be brought to.
_GAP = 6


class BigM(NamedTuple):
    """x0 as `given`, and where each entry would be `resting` if a bound is known to stop it."""

    given: Array
    resting: Array

    @classmethod
    def none(cls, terms: ByKind[Term], given: Array) -> "BigM":
        return cls(given, given if terms.box is None else terms.box.project(given))

    def hold(self, terms: ByKind[Term], start: Array, x: Array) -> Array:
        """Says whether the answer x for `start` is also the one for the given x0."""
        moved, precision = self.given != start, Precision.of(x.dtype)

        def check(_: Array) -> Array:
            implied = ImpliedBounds.of(terms)
            size = largest([jnp.where(moved, jnp.abs(start - x), 0)], x) / precision.pressure
            # Other entries may be far larger, and must not make a gap look like rest.
            own = precision.rtol * jnp.minimum(jnp.maximum(jnp.abs(self.resting), 1), size)
            rests = ~moved | (jnp.abs(x - self.resting) <= own)
            if not implied.sets:
                return jnp.all(rests)
            stays = _stays(implied, x + jnp.sign(self.given - start) * size, implied.held(x), size)
            if implied.bounds is None:
                return stays
            bound = jnp.where(self.given > start, implied.bounds.upper, implied.bounds.lower)
            return stays & jnp.all(rests | (self.resting != bound))

        return only_if(jnp.any(moved), check, jnp.array(True))


def clamped(terms: ByKind[Term], given: Array) -> tuple[Array, BigM]:
    """Returns the start of a solve, and how it differs from x0."""
    pressure, plain = Precision.of(given.dtype).pressure, BigM.none(terms, given)
    if not implies_bounds(terms):
        return given, plain

    def moved(_: tuple[Array, Array]) -> tuple[Array, Array]:
        implied = ImpliedBounds.of(terms)
        resting = implied.held(given)
        beyond = jnp.abs(given - resting)
        touched = beyond > 0
        if implied.bounds is not None:
            touched |= jnp.isfinite(implied.bounds.lower) | jnp.isfinite(implied.bounds.upper)
        rows = [term.distances(resting) for term in terms if isinstance(term, RowTerm)]
        size = jnp.maximum(largest([jnp.where(touched, jnp.abs(resting), 0), *rows], given), 1)
        size = largest([size, jnp.where(beyond > _GAP * pressure * size, 0, beyond)], given)
        masks = beyond > _GAP * pressure * size
        start = jnp.where(masks, resting + jnp.sign(given - resting) * pressure * size, given)
        # A start that is far out all over has no masks, and neither has one that faces a curve.
        sound = jnp.any(touched & ~masks) & _stays(implied, start, resting, size)
        return jnp.where(sound, start, given), jnp.where(sound & masks, resting, plain.resting)

    large = jnp.any(jnp.abs(given) > _GAP * pressure)
    start, resting = only_if(large, moved, (given, plain.resting))
    return start, BigM(given, resting)


def _stays(implied: ImpliedBounds, pressed: Array, resting: Array, size: Array) -> Array:
    rtol = Precision.of(resting.dtype).rtol
    return jnp.all(jnp.abs(implied.held(pressed) - resting) <= rtol * size)
