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
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, dots, epsilon
from jaxsip._tracing.loops import in_blocks, while_running

# With more multipliers than this, stopping at each bound in turn takes too many steps, so a
# direction is first bent around all the bounds that a step like the last one would cross.
_BEND_FROM = 17
# A bend that changes the rise by less than this share leaves the directions conjugate enough.
_SLIGHT_BEND = 0.2
# A direction whose curvature is within this many roundings of zero is a ray.
_FLAT_ROUNDINGS = 4


class Excess(NamedTuple):
    """Row values minus their upper bounds, and minus their lower bounds if they have any."""

    upper: Array
    lower: Array | None
    # On the sizes of the multipliers, if any row is soft.
    caps: Array | None = None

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
        """Returns each multiplier times the excess over the bound that it presses on."""
        return multipliers * jnp.where(multipliers == 0, 0, self.slope(multipliers))


class DualSolution(NamedTuple):
    # Apart from the start, so that large multipliers do not round it away.
    change: Array
    iterations: Array
    inconsistent: Array


class _State(NamedTuple):
    change: Array
    excess: Excess
    direction: Array
    # The squared slope behind `direction`; zero when conjugacy was lost.
    square: Array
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
    regroup: bool = False,
) -> DualSolution:
    """Improves multipliers until the slope is within `tolerance`. Every step is an ascent.

    Args:
        gram: Multiplies by A A'.
        excess: At the point that belongs to `start`.
        start: Multipliers with admissible signs.
        tolerance: On the Euclidean norm of the slope; infinite to do nothing.
        limit: The most iterations.
        regroup: Whether a batch's slowest instances go on alone, which takes longer to compile.
    """
    signless = False if excess.lower is None else excess.lower == excess.upper
    bend = len(start) >= _BEND_FROM

    def iterate(state: _State) -> _State:
        multipliers = start + state.change
        slope = state.excess.slope(multipliers)
        free = ((multipliers != 0) | signless) & jnp.logical_not(excess.capped(multipliers))
        on_face = jnp.where(free, slope, 0)
        face_square, square = dots((on_face, on_face), (slope, slope))
        running = state.running & (square > tolerance**2)

        leave_face = square > 2 * face_square
        conjugate = on_face + divide(face_square, state.square) * state.direction
        direction = jnp.where(leave_face, slope, conjugate)
        square = jnp.where(leave_face, square, face_square)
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
        length = jnp.minimum(exact, jnp.min(room))
        ray = running & (rise > 0) & (length == jnp.inf)
        length = jnp.where(running & (rise > 0) & ~ray, length, 0)

        # Rounding must not leave a multiplier a hair short of its bound.
        reached = room <= length * (1 + _FLAT_ROUNDINGS * epsilon(start))
        intact = length == exact
        if bend:
            intact &= jnp.abs(rise - square) <= _SLIGHT_BEND * square
        return _State(
            jnp.where(reached, stop, state.change + length * direction),
            state.excess.minus(length * image),
            direction,
            jnp.where(intact, square, 0),
            jnp.where(flat | (rise <= 0), 0, exact),
            running & ~ray & (state.iterations + 1 < limit),
            state.inconsistent | ray,
            state.iterations + running.astype(jnp.int32),
        )

    slope = excess.slope(start)
    running = dot(slope, slope) > tolerance**2
    zero = jnp.zeros((), start.dtype)
    state = _State(
        0 * start, excess, 0 * start, zero, zero, running, jnp.array(False), jnp.int32(0)
    )
    state = (while_running if regroup else in_blocks)(lambda state: state.running, iterate, state)
    return DualSolution(state.change, state.iterations, state.inconsistent)
