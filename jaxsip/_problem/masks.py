"""Tames the huge entries by which x0 masks a choice, before their rounding swamps the others.

An entry that lies far beyond a wall is brought in, to where it still presses hard on that wall. If
the answer then has it at the wall, pressing harder would change nothing, and the answer is that of
the given x0 too. If not, the solve goes on from the given x0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import largest
from jaxsip._problem.implied_bounds import ImpliedBounds, implies_bounds
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.precision import Precision
from jaxsip._problem.terms import Term
from jaxsip._tracing.instances import only_if

# An entry is a mask if it lies this many times farther out than it would be brought to.
_GAP = 6


class Tamed(NamedTuple):
    """The start of a solve.

    Attributes:
        start: x0 with its masks brought in.
        resting: Where each entry would rest if a wall stopped it, or `start` if none is known to.
    """

    start: Array
    resting: Array


def untouched(terms: ByKind[Term], given: Array) -> Tamed:
    return Tamed(given, given if terms.box is None else terms.box.project(given))


def tame(terms: ByKind[Term], given: Array) -> Tamed:
    pressure = Precision.of(given.dtype).pressure
    plain = untouched(terms, given)
    if not implies_bounds(terms):
        return plain

    def tamed(_: Tamed) -> Tamed:
        implied = ImpliedBounds.of(terms)
        assert implied is not None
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
        return Tamed(
            jnp.where(sound, start, given), jnp.where(sound & masks, resting, plain.resting)
        )

    return only_if(jnp.any(jnp.abs(given) > _GAP * pressure), tamed, plain)


def unmoved_by_masks(terms: ByKind[Term], given: Array, tamed: Tamed, x: Array) -> Array:
    """Says whether the answer for a tamed start is also the one for the given start."""
    if not implies_bounds(terms):
        return jnp.array(True)
    (start, resting), masks = tamed, given != tamed.start

    def check(_: Array) -> Array:
        implied = ImpliedBounds.of(terms)
        assert implied is not None
        size = (
            largest([jnp.where(masks, jnp.abs(start - x), 0)], x) / Precision.of(x.dtype).pressure
        )
        if not implied.sets:
            return jnp.all(~masks | (jnp.abs(x - resting) <= Precision.of(x.dtype).rtol * size))
        return _stays(implied, x + jnp.sign(given - start) * size, implied.held(x), size)

    return only_if(jnp.any(masks), check, jnp.array(True))


def _stays(implied: ImpliedBounds, pressed: Array, resting: Array, size: Array) -> Array:
    precision = Precision.of(resting.dtype)
    return jnp.all(jnp.abs(implied.held(pressed) - resting) <= precision.rtol * size)
