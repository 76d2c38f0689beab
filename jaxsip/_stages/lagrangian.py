"""The augmented Lagrangian as a function of x: its gradient, its Hessian and a line search."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon
from jaxsip._linalg.hull import Hull
from jaxsip._linalg.search import shortened
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.regularised import Regularised
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term

# The line search tries at most this many lengths. Beside a high penalty the right one may be as
# many halvings short of the full step.
_MAX_SEARCH_STEPS = 40
# A step ends where the slope is within this share of the first. A nearly exact search is worth its
# evaluations, since it finds the constraints that the next Hessian must include.
_LEVEL = 0.1


class Lagrangian(NamedTuple):
    """The function that the inner iterations of `newton.py` minimise.

    Attributes:
        objective: The problem's, made strongly convex.
        terms: The constraints, scaled at the last update.
        duals: Those of the last update.
        penalties: One for each entry of the duals, and equal within a block.
        hull: The factorised equalities, if they are eliminated. x then stays within them.
        met: Which of those x meets. What is left of their residual is rounding, and is ignored.
        soft_weight: One, or zero once the soft terms are given up in search of a certificate.
    """

    objective: Regularised
    terms: ByKind[Term]
    duals: Duals
    penalties: Duals
    hull: Hull | None
    met: Array
    soft_weight: Array

    def shifted(self, x: Array) -> list[Array]:
        parts = zip(self.terms, self.duals, self.penalties, strict=True)
        return [term.apply(x) + dual / penalty for term, dual, penalty in parts]

    def at(self, x: Array) -> "Point":
        gradient, estimates, supports = self.objective.gradient(x), [], []
        parts = zip(self.terms, self.duals, self.shifted(x), self.penalties, strict=True)
        for term, dual, values, penalty in parts:
            support, removed = _projected(term, values)
            if self.hull is not None and term is self.terms.equalities:
                removed = jnp.where(self.met, dual / penalty, removed)
            if term.soft:
                removed = term.prox_residual(values, removed, self.soft_weight / penalty)
                support = values - removed
            supports.append(support)
            estimates.append(penalty * removed)
            gradient += term.adjoint(x, estimates[-1])
        gradient, duals = self.absorbed(gradient, self.terms.like(estimates))
        return Point(x=x, gradient=gradient, duals=duals, supports=self.terms.like(supports))

    def absorbed(self, residual: Array, duals: Duals) -> tuple[Array, Duals]:
        """Lets the eliminated equalities take up what they can of a dual residual."""
        if self.hull is None or duals.equalities is None:
            return residual, duals
        equalities = duals.equalities - self.hull.multipliers(residual)
        return self.hull.along(residual), dataclasses.replace(duals, equalities=equalities)

    def primal_residuals(self, point: "Point") -> Duals:
        primal_residuals = self.terms.map(
            lambda term, near: term.apply(point.x) - near, point.supports
        )
        if self.hull is None or primal_residuals.equalities is None:
            return primal_residuals
        return dataclasses.replace(
            primal_residuals, equalities=jnp.where(self.met, 0, primal_residuals.equalities)
        )


class Point(NamedTuple):
    """A point, the gradient there, and the duals it suggests with their support points."""

    x: Array
    gradient: Array
    duals: Duals
    supports: Duals


def _projected(term: Term, values: Array) -> tuple[Array, Array]:
    """Returns the projection and what it removes, the latter free of rounding along the boundary.

    The penalty would magnify that rounding into a large gradient. The projection's derivative finds
    it, since it maps a true normal to zero. Without that, 2 in 5 more projections of a
    distant x0 onto a matrix inequality stall in float32.
    """
    if not (isinstance(term, SetTerm) and term.builtin):
        support = term.project(values)
        return support, values - support
    support, derivative = jax.linearize(term.project, values)
    along = derivative(values - support)
    is_rounding = term.lengths(along) <= NOISE_ROUNDINGS * epsilon(values) * term.lengths(values)
    return support, values - support - term.scaled(is_rounding.astype(values.dtype), _finite(along))


class Hessian:
    """That of the objective, plus L' N L for each term, plus the curvature of any functions.

    L is the derivative of the term's `apply`. N is that of what its projection removes, times the
    penalty. `parts` holds each term with its dual and its product with N.
    """

    def __init__(self, lagrangian: Lagrangian, point: Point) -> None:
        def part(term: Term, dual: Array, values: Array, penalty: Array) -> Any:
            removal = _removal(term, values, dual)
            if not term.soft:
                return term, dual, lambda vector: penalty * removal(vector)
            prox_residual = functools.partial(
                term.prox_residual, step=lagrangian.soft_weight / penalty
            )
            _, slope = jax.linearize(prox_residual, values, values - term.project(values))
            return term, dual, lambda vector: penalty * slope(vector, removal(vector))

        self.lagrangian, self.point = lagrangian, point
        shifted = lagrangian.shifted(point.x)
        self.parts = list(map(part, lagrangian.terms, point.duals, shifted, lagrangian.penalties))

    def __call__(self, vector: Array) -> Array:
        result = self.lagrangian.objective.hessian_product(self.point.x, vector)
        result += self.constraint_curvature(vector)
        for term, change in zip(self.lagrangian.terms, self._dual_changes(vector), strict=True):
            result += _finite(Term.adjoint(term, self.point.x, change))
        return result

    def along(self, vector: Array) -> Array:
        return vector if self.lagrangian.hull is None else self.lagrangian.hull.along(vector)

    def constraint_curvature(self, vector: Array) -> Array:
        x = self.point.x
        each = (
            _finite(t.hessian_product(x, dual, vector)) for t, dual, _ in self.parts if not t.linear
        )
        return sum(each, jnp.zeros_like(x))

    def jacobian_product(self, term: Term, vector: Array) -> Array:
        return _finite(jax.jvp(term.apply, (self.point.x,), (vector,))[1])

    def predicted(self, step: Array) -> Duals:
        """Returns the duals that the linear model predicts at the end of a step."""
        duals = self.point.duals.map(jnp.add, self._dual_changes(step))
        if self.lagrangian.hull is None:
            return duals
        return self.lagrangian.absorbed(self.point.gradient + self(step), duals)[1]

    def _dual_changes(self, vector: Array) -> list[Array]:
        return [removal(self.jacobian_product(term, vector)) for term, _, removal in self.parts]


def _finite(vector: Array) -> Array:
    return jnp.where(jnp.isfinite(vector), vector, 0)


def _removal(term: Term, values: Array, dual: Array) -> Callable[[Array], Array]:
    """Returns the derivative of what the projection removes from `values`."""
    if term.builtin or not term.linear:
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


def line_search(lagrangian: Lagrangian, point: Point, direction: Array) -> Point:
    def trial(length: Array) -> tuple[Array, Point]:
        reached = lagrangian.at(point.x + length * direction)
        return dot(reached.gradient, direction), reached

    first = dot(point.gradient, direction)
    return shortened(trial, first, point, (_LEVEL, _LEVEL), _MAX_SEARCH_STEPS)
