"""The augmented Lagrangian as a function of x, and one Newton step on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._linalg.krylov import conjugate_gradients
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term
from jaxsip._tracing.instances import select

_MAX_CG_ITERATIONS = 2000
_MAX_SEARCH_STEPS = 40


class Lagrangian(NamedTuple):
    """The function to minimise."""

    terms: ByKind[Term]
    target: Array
    duals: Duals
    penalty: Array

    def shifted(self, x: Array) -> list[Array]:
        pairs = zip(self.terms, self.duals, strict=True)
        return [term.apply(x) + dual / self.penalty for term, dual in pairs]

    def at(self, x: Array) -> "Point":
        gradient, estimates, witnesses = x - self.target, [], []
        for term, values in zip(self.terms, self.shifted(x), strict=True):
            witness, removed = _projected(term, values)
            witnesses.append(witness)
            estimates.append(self.penalty * removed)
            gradient += term.pull(x, estimates[-1])
        return Point(x, gradient, self.terms.like(estimates), self.terms.like(witnesses))


class Point(NamedTuple):
    """A point, the gradient there, and the duals that it suggests with their witnesses."""

    x: Array
    gradient: Array
    estimates: Duals
    witnesses: Duals


def _projected(term: Term, values: Array) -> tuple[Array, Array]:
    """Returns the projection and what it removes, the latter free of rounding along the boundary.

    The penalty would magnify that rounding into a force on x. The projection's derivative finds
    it, since it maps a true normal to zero.
    """
    if not (isinstance(term, SetTerm) and term.trusted):
        witness = term.project(values)
        return witness, values - witness
    witness, derivative = jax.linearize(term.project, values)
    along = derivative(values - witness)
    is_rounding = term.lengths(along) <= NOISE_ROUNDINGS * epsilon(values) * term.lengths(values)
    return witness, values - witness - term.scaled(is_rounding.astype(values.dtype), _finite(along))


def newton_step(
    function: Lagrangian, point: Point, tolerance: Array, factorised: bool
) -> tuple[Array, Duals]:
    """Returns the step, and the duals that the linear model predicts at its end."""
    x, penalty = point.x, function.penalty
    parts = list(zip(function.terms, point.estimates, strict=True))
    removals = [
        _removal(term, z, dual) for (term, dual), z in zip(parts, function.shifted(x), strict=True)
    ]
    # Keeps the Hessian definite beside the rounding in its penalty part.
    diagonal = 1 + 10 * epsilon(x) * penalty

    def dual_changes(vector: Array) -> list[Array]:
        pushed = (_finite(jax.jvp(term.apply, (x,), (vector,))[1]) for term, _ in parts)
        return [penalty * removal(v) for removal, v in zip(removals, pushed, strict=True)]

    def hessian(vector: Array) -> Array:
        result = diagonal * vector
        for (term, dual), change in zip(parts, dual_changes(vector), strict=True):
            result += _finite(Term.pull(term, x, change))
            if not term.linear:
                result += _finite(term.bend(x, dual, vector))
        return result

    if factorised:
        factor = jnp.linalg.cholesky(jax.vmap(hessian)(jnp.eye(x.size, dtype=x.dtype)))
        direction = -jax.scipy.linalg.cho_solve((factor, True), point.gradient)
    else:
        wanted = jnp.maximum(1e-3 * norm(point.gradient), tolerance / 10)
        direction = conjugate_gradients(hessian, -point.gradient, wanted, _MAX_CG_ITERATIONS)
    # A wrong derivative of a user's projection can spoil the Hessian; the gradient still descends.
    direction = jnp.where(dot(direction, point.gradient) <= 0, direction, -point.gradient / penalty)
    return direction, point.estimates.map(jnp.add, dual_changes(direction))


def _finite(vector: Array) -> Array:
    return jnp.where(jnp.isfinite(vector), vector, 0)


def _removal(term: Term, values: Array, dual: Array) -> Callable[[Array], Array]:
    """Returns the derivative of what the projection removes from `values`."""
    if term.trusted or not term.linear:
        derivative = jax.linearize(term.project, values)[1]
        return lambda vector: vector - derivative(vector)

    normal = term.scaled(divide(1, term.lengths(dual)), dual)

    def as_halfspace(vector: Array) -> Array:
        return term.scaled(dot(term.by_piece(normal), term.by_piece(vector)), normal)

    users = _users_derivative(term, values)
    if users is None:
        return as_halfspace

    def removal(vector: Array) -> Array:
        kept = users(vector)
        return jnp.where(jnp.all(jnp.isfinite(kept)), vector - kept, as_halfspace(vector))

    return removal


def _users_derivative(term: Term, values: Array) -> Callable[[Array], Array] | None:
    """A projection's derivative is symmetric, so whichever mode the function allows will do."""

    def reverse() -> Callable[[Array], Array]:
        pullback = jax.vjp(term.project, values)[1]
        return lambda vector: pullback(vector)[0]

    for mode in (reverse, lambda: jax.linearize(term.project, values)[1]):
        try:
            derivative = mode()
            jax.eval_shape(derivative, values)
        except (NotImplementedError, TypeError, ValueError):
            continue
        return derivative
    return None


class _Bracket(NamedTuple):
    low: Array
    high: Array
    low_slope: Array
    high_slope: Array
    length: Array
    point: Point
    done: Array
    trials: Array


def line_search(function: Lagrangian, point: Point, direction: Array) -> Point:
    """Finds where the function is nearly level along the step.

    It reads slopes alone, because near the minimum values differ by less than their rounding.
    """
    first = dot(point.gradient, direction)

    def narrow(bracket: _Bracket) -> _Bracket:
        trial = function.at(point.x + bracket.length * direction)
        slope = dot(trial.gradient, direction)
        # NaN, as outside a function's domain, counts as too far.
        short = slope <= 0
        done = (jnp.abs(slope) <= -0.1 * first) | (short & (bracket.trials == 0))
        low, low_slope = select(short, (bracket.length, slope), (bracket.low, bracket.low_slope))
        high, high_slope = select(
            short, (bracket.high, bracket.high_slope), (bracket.length, slope)
        )
        # The secant alone creeps toward a kink, so every other trial is the midpoint.
        secant = jnp.clip(_finite(divide(-low_slope, high_slope - low_slope)), 1e-3, 0.9)
        length = low + jnp.where(bracket.trials % 2 == 0, secant, 0.5) * (high - low)
        best = select(short | done, trial, bracket.point)
        return _Bracket(low, high, low_slope, high_slope, length, best, done, bracket.trials + 1)

    one = jnp.ones_like(first)
    bracket = _Bracket(0 * one, one, first, first, one, point, ~(first < 0), jnp.int32(0))
    return lax.while_loop(lambda b: ~b.done & (b.trials < _MAX_SEARCH_STEPS), narrow, bracket).point
