"""Iterative solvers for symmetric systems given as functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, dots, epsilon, quick_dot
from jaxsip._tracing.loops import in_blocks

# A residual whose Rayleigh quotient is within this many roundings of zero is in the null space.
_NULL_ROUNDINGS = 16


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    image: Array
    energy: Array
    done: Array
    iterations: Array


def least_squares(
    apply: Callable[[Array], Array], right: Array, tolerance: Array, limit: int
) -> tuple[Array, Array]:
    """Solves a positive semidefinite system of norm about one, by conjugate residuals.

    Unlike conjugate gradients, the method finds a least-squares solution of a singular system
    with no exact one, which is what redundant constraints give.

    Returns:
        The solution, and whether the residual came within `tolerance` or into the null space.
    """

    def iterate(state: _State) -> _State:
        applied = apply(state.residual)
        energy, square = dots((state.residual, applied), (state.residual,) * 2)
        null = jnp.abs(energy) <= _NULL_ROUNDINGS * epsilon(right) * square
        done = state.done | (square <= tolerance**2) | null
        keep = divide(energy, state.energy)
        direction, image = state.residual + keep * state.direction, applied + keep * state.image
        length = jnp.where(done, 0, divide(energy, quick_dot(image, image)))
        return _State(
            state.solution + length * direction,
            state.residual - length * image,
            direction,
            image,
            jnp.where(done, 0, energy),
            done,
            state.iterations + 1,
        )

    def unfinished(state: _State) -> Array:
        return ~state.done & ~jnp.isnan(state.energy) & (state.iterations < limit)

    zero = jnp.zeros_like(right)
    done = dot(right, right) <= tolerance**2
    state = _State(zero, right, zero, zero, jnp.zeros((), right.dtype), done, jnp.int32(0))
    state = in_blocks(unfinished, iterate, state)
    return state.solution, state.done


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
            state.solution + length * direction,
            residual,
            direction,
            state.image,
            energy,
            ~(dot(residual, residual) > tolerance**2) | (length == 0),
            state.iterations + 1,
        )

    zero, done = jnp.zeros_like(right), ~(dot(right, right) > tolerance**2)
    state = _State(zero, right, zero, zero[:0], jnp.zeros_like(tolerance), done, jnp.int32(0))
    return in_blocks(lambda s: ~s.done & (s.iterations < limit), iterate, state).solution
