"""Iterative solvers for symmetric systems given as functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, dots, quick_dot
from jaxsip._tracing.loops import in_blocks


class Descent(NamedTuple):
    """What a positive semidefinite A makes of a residual r.

    Attributes:
        direction: Any pytree of vectors that are linear in r.
        energy: r' A r. As a sum of squares it keeps the digits that A, as a product, has lost.
        noise: The energy that rounding alone would give to an r in the null space.
    """

    direction: Any
    energy: Array
    noise: Array


class Fit(NamedTuple):
    """A sum of directions, what it leaves of the right side, and whether no more can be done."""

    solution: Any
    residual: Array
    done: Array


class _State(NamedTuple):
    solution: Any
    residual: Array
    direction: Any
    energy: Array
    done: Array
    iterations: Array


def least_squares(
    descent: Callable[[Array], Descent],
    image: Callable[[Any], Array],
    right: Array,
    blank: Any,
    tolerance: Array,
    limit: int,
) -> Fit:
    """Solves A z = right by conjugate residuals, where A r = image(descent(r).direction).

    Unlike conjugate gradients, the method finds a least-squares solution of a singular system
    with no exact one, which is what redundant constraints give. For A = B B' and the direction
    B' r it is CGLS, whose error follows the condition of B and not its square.

    It ends once the residual is within `tolerance` or in the null space. `blank` is a zero
    direction.
    """

    def iterate(state: _State) -> _State:
        steepest, energy, noise = descent(state.residual)
        direction = _plus(steepest, divide(energy, state.energy), state.direction)
        change = image(direction)
        gain, square = dots((state.residual, change), (change, change))
        # The gain equals the energy until only rounding is left, and going on would then diverge.
        done = state.done | (jnp.abs(energy) <= noise) | (jnp.abs(gain) < jnp.abs(energy) / 2)
        length = jnp.where(done, 0, divide(gain, square))
        residual = state.residual - length * change
        done |= quick_dot(residual, residual) <= tolerance**2
        return _State(
            solution=_plus(state.solution, length, direction),
            residual=residual,
            direction=direction,
            energy=jnp.where(done, 0, energy),
            done=done,
            iterations=state.iterations + 1,
        )

    def unfinished(state: _State) -> Array:
        return ~state.done & ~jnp.isnan(state.energy) & (state.iterations < limit)

    done = dot(right, right) <= tolerance**2
    state = _State(
        solution=blank,
        residual=right,
        direction=blank,
        energy=jnp.zeros((), right.dtype),
        done=done,
        iterations=jnp.int32(0),
    )
    state = in_blocks(unfinished, iterate, state)
    return Fit(state.solution, state.residual, state.done)


def _plus(vectors: Any, factor: Array, others: Any) -> Any:
    return jax.tree.map(lambda vector, other: vector + factor * other, vectors, others)


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right: Array,
    tolerance: Array,
    limit: int,
    precondition: Callable[[Array], Array] = lambda vector: vector,
) -> Array:
    """Solves a positive definite system. Stopped early, it still gives a descent direction."""

    def iterate(state: _State) -> _State:
        guess = precondition(state.residual)
        energy = dot(state.residual, guess)
        direction = guess + divide(energy, state.energy) * state.direction
        image = apply(direction)
        length = jnp.where(state.done, 0, divide(energy, dot(direction, image)))
        residual = state.residual - length * image
        return _State(
            solution=state.solution + length * direction,
            residual=residual,
            direction=direction,
            energy=energy,
            done=~(dot(residual, residual) > tolerance**2) | (length == 0),
            iterations=state.iterations + 1,
        )

    zero, done = jnp.zeros_like(right), ~(dot(right, right) > tolerance**2)
    state = _State(
        solution=zero,
        residual=right,
        direction=zero,
        energy=jnp.zeros_like(tolerance),
        done=done,
        iterations=jnp.int32(0),
    )
    return in_blocks(lambda s: ~s.done & (s.iterations < limit), iterate, state).solution
