"""Projected gradient on the dual of a projection onto a polyhedron.

With unit normals A, the point is x = target - A' l, and the multipliers l maximise a concave
quadratic whose gradient is the violation of each row at x. A multiplier is positive at an upper
bound and negative at a lower one.

The Gram matrix A A' is ill-conditioned on exactly the thin intersections where cuts pay, so the
directions are made conjugate on the current face, and each step is exact up to the nearest
bound. That is one product with the Gram matrix a step, and no step size to choose. The rule for
leaving a face is Dostál's proportioning.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, dots, epsilon, quickly
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._tracing.loops import in_blocks

# With more multipliers than this, stopping at each bound in turn takes too many steps, so a
# direction is first bent around all the bounds that a step like the last one would cross. That
# halves them on five hundred dense rows.
_BEND_FROM = 17
# A direction whose curvature is within this many roundings of zero is a ray.
_FLAT_ROUNDINGS = 4
# Most QPs on cuts end within this many iterations, which an accelerator takes without a test.
_USUAL_ITERATIONS = 16


class Excess(NamedTuple):
    """Row values minus their upper bounds, and minus their lower bounds if they have any."""

    upper: Array
    lower: Array | None
    # On the sizes of the multipliers, if any row is soft.
    caps: Array | None = None

    @classmethod
    def of(cls, values: Array, limits: Rows | Bounds) -> "Excess":
        lower = None if limits.lower is None else values - limits.lower
        return cls(values - limits.upper, lower, limits.caps)

    @classmethod
    def joined(cls, parts: Sequence["Excess"], like: Array) -> "Excess":
        def field(name: str) -> Array | None:
            given = [getattr(part, name) for part in parts]
            if all(values is None for values in given):
                return None
            pairs = zip(parts, given, strict=True)
            return jnp.concatenate(
                [jnp.full_like(p.upper, jnp.inf) if v is None else v for p, v in pairs]
            )

        upper = jnp.concatenate([like[:0], *(part.upper for part in parts)])
        return cls(upper, field("lower"), field("caps"))

    def times(self, gains: Array) -> "Excess":
        """Rescales the rows. One whose gain is zero becomes slack."""
        upper = jnp.where(gains > 0, gains * self.upper, -1)
        lower = None if self.lower is None else jnp.where(gains > 0, gains * self.lower, 1)
        return Excess(upper, lower, None if self.caps is None else divide(self.caps, gains))

    def minus(self, change: Array) -> "Excess":
        lower = None if self.lower is None else self.lower - change
        return Excess(self.upper - change, lower, self.caps)

    def capped(self, multipliers: Array) -> Array | bool:
        if self.caps is None:
            return False
        return jnp.abs(multipliers) >= (1 - _FLAT_ROUNDINGS * epsilon(multipliers)) * self.caps

    def slope(self, multipliers: Array) -> Array:
        """Returns the projected gradient, which is zero at the solution."""
        outside = jnp.maximum(self.upper, 0)
        if self.lower is not None:
            outside = jnp.where(multipliers < 0, self.lower, outside + jnp.minimum(self.lower, 0))
        slope = jnp.where(multipliers > 0, self.upper, outside)
        if self.caps is None:
            return slope
        return jnp.where(self.capped(multipliers) & (slope * multipliers >= 0), 0, slope)

    def weighted(self, multipliers: Array) -> Array:
        """Returns each multiplier times the excess over its own bound."""
        return multipliers * jnp.where(multipliers == 0, 0, self.slope(multipliers))


class DualSolution(NamedTuple):
    # Apart from the start, so that large multipliers do not round it away.
    change: Array
    iterations: Array
    inconsistent: Array


class _State(NamedTuple):
    change: Array
    excess: Excess
    slope: Array
    square: Array
    direction: Array
    # Its product with the Gram matrix, if directions are bent.
    image: Array | None
    # Its curvature if so, and otherwise the squared slope behind it. Zero when conjugacy was lost.
    scale: Array
    length: Array
    running: Array
    inconsistent: Array
    iterations: Array


def solve_dual(
    gram: Callable[[Array], Array],
    excess: Excess,
    start: Array,
    tolerance: Array,
    limit: Any,
) -> DualSolution:
    """Improves multipliers until the slope is within `tolerance`. Every step is an ascent.

    Args:
        gram: Multiplies by A A'.
        excess: At the point that belongs to `start`.
        start: Multipliers with admissible signs.
        tolerance: On the Euclidean norm of the slope; infinite to do nothing.
        limit: The most iterations.
    """
    signless = False if excess.lower is None else excess.lower == excess.upper
    bend = len(start) >= _BEND_FROM

    def iterate(state: _State) -> _State:
        multipliers, slope, running = start + state.change, state.slope, state.running
        free = ((multipliers != 0) | signless) & jnp.logical_not(excess.capped(multipliers))
        on_face = jnp.where(free, slope, 0)
        last = [] if state.image is None else [(on_face, state.image)]
        face_square, *overlap = dots((on_face, on_face), *last)

        leave_face = state.square > 2 * face_square
        # After a bend, the usual ratio of squares can jam for a thousand steps. The weight of
        # Hestenes and Stiefel cannot.
        weight = divide(-overlap[0] if bend else face_square, state.scale)
        direction = jnp.where(leave_face, slope, on_face + weight * state.direction)
        if bend:
            inside = multipliers * (multipliers + state.length * direction) >= 0
            to_bound = -multipliers * divide(1, state.length)
            direction = jnp.where(inside | signless, direction, to_bound)
        shrinking = (multipliers * direction < 0) & jnp.logical_not(signless)

        image = gram(direction)
        rise, curvature, extent = dots((slope, direction), (direction, image), (direction,) * 2)
        flat = curvature <= _FLAT_ROUNDINGS * epsilon(start) * extent
        exact = jnp.where(flat, jnp.inf, divide(rise, curvature))
        room = jnp.where(shrinking, divide(jnp.abs(multipliers), jnp.abs(direction)), jnp.inf)
        stop = -start
        if excess.caps is not None:
            cap = jnp.where(direction < 0, -excess.caps, excess.caps)
            to_cap = divide(jnp.abs(cap - multipliers), jnp.abs(direction), jnp.inf)
            room, stop = jnp.where(shrinking, room, to_cap), jnp.where(shrinking, stop, cap - start)
        length = jnp.minimum(exact, quickly(lax.min, room))
        ray = running & (rise > 0) & (length == jnp.inf)
        length = jnp.where(running & (rise > 0) & ~ray, length, 0)

        # Rounding must not leave a multiplier a hair short of its bound.
        reached = room <= length * (1 + _FLAT_ROUNDINGS * epsilon(start))
        change = jnp.where(reached, stop, state.change + length * direction)
        after = state.excess.minus(length * image)
        slope = after.slope(start + change)
        (square,) = dots((slope, slope))
        scale = curvature if bend else jnp.where(leave_face, state.square, face_square)
        return _State(
            change=change,
            excess=after,
            slope=slope,
            square=square,
            direction=direction,
            image=image if bend else None,
            scale=jnp.where(length == exact, scale, 0),
            length=jnp.where(flat | (rise <= 0), 0, exact),
            running=running & ~ray & (square > tolerance**2) & (state.iterations + 1 < limit),
            inconsistent=state.inconsistent | ray,
            iterations=state.iterations + running.astype(jnp.int32),
        )

    slope, blank, zero = excess.slope(start), 0 * start, jnp.zeros((), start.dtype)
    square = dot(slope, slope)
    state = _State(
        change=blank,
        excess=excess,
        slope=slope,
        square=square,
        direction=blank,
        image=blank if bend else None,
        scale=zero,
        length=zero,
        running=square > tolerance**2,
        inconsistent=jnp.array(False),
        iterations=jnp.int32(0),
    )
    state = in_blocks(lambda state: state.running, iterate, state, untested=_USUAL_ITERATIONS)
    return DualSolution(state.change, state.iterations, state.inconsistent)
