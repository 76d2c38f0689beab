"""Clamps the big-M entries of x0, before their rounding swamps the other entries.

Users rule out a choice by giving it an entry such as -1e9, which a bound then stops. Such an entry
is moved in to where it still lies well beyond that bound. If the answer then rests on the bound,
moving the entry out again would change nothing, so the answer is that of the given x0 too. If not,
the solve goes on from the given x0. Without this, a fifth of such answers on a simplex are wrong in
float32.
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

# An entry is clamped only if that brings it this many times nearer. A smaller gain in accuracy is
# not worth the risk of solving twice.
_GAP = 6


class BigM(NamedTuple):
    """x0 as `given`, and where each entry would be `resting` if a bound is known to stop it."""

    given: Array
    resting: Array

    @classmethod
    def none(cls, terms: ByKind[Term], given: Array) -> "BigM":
        return cls(given, given if terms.box is None else terms.box.project(given))

    def is_harmless(self, terms: ByKind[Term], start: Array, x: Array) -> Array:
        """Says whether the answer x for `start` is also the one for the given x0."""
        moved, precision = self.given != start, Precision.of(x.dtype)

        def check(_: Array) -> Array:
            implied = ImpliedBounds.of(terms)
            size = largest([jnp.where(moved, jnp.abs(start - x), 0)], x) / precision.big_m_clamp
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
    big_m_clamp, plain = Precision.of(given.dtype).big_m_clamp, BigM.none(terms, given)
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
        size = largest([size, jnp.where(beyond > _GAP * big_m_clamp * size, 0, beyond)], given)
        huge = beyond > _GAP * big_m_clamp * size
        start = jnp.where(huge, resting + jnp.sign(given - resting) * big_m_clamp * size, given)
        # A start that is far out all over is left alone, and so is one that faces a curved side.
        sound = jnp.any(touched & ~huge) & _stays(implied, start, resting, size)
        return jnp.where(sound, start, given), jnp.where(sound & huge, resting, plain.resting)

    large = jnp.any(jnp.abs(given) > _GAP * big_m_clamp)
    start, resting = only_if(large, moved, (given, plain.resting))
    return start, BigM(given, resting)


def _stays(implied: ImpliedBounds, pushed: Array, resting: Array, size: Array) -> Array:
    rtol = Precision.of(resting.dtype).rtol
    return jnp.all(jnp.abs(implied.held(pushed) - resting) <= rtol * size)
