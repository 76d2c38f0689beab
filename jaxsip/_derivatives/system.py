"""The linearised optimality conditions, for any objective over any terms.

With L the derivative of the terms' `apply` and P their projection, the answer and its duals solve

    gradient f(x) + L' y = 0,    apply(x) - P(apply(x) + h y) = 0,

for any step h > 0. Let D be the derivative of P and N = I - D, both symmetric with eigenvalues in
[0, 1], and let H be the Hessian of f plus the curvature of any `Sublevel` functions. The transposed
linearisation of the two equations is

    H a + L' N c = s,    L a - h D c = t.

The untransposed one reduces to the same. This file has the products with those matrices, and
`methods.py` chooses how the system is solved.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._derivatives.context import Answer, Context
from jaxsip._derivatives.slopes import Slopes
from jaxsip._linalg.arithmetic import largest
from jaxsip._linalg.hull import Hull
from jaxsip._problem.kinds import ByKind, Duals, joined, split
from jaxsip._problem.terms import Term
from jaxsip._tracing.instances import select


class Sides(NamedTuple):
    """s, t, and the t of the eliminated equalities."""

    dual: Array
    primal: Array
    fixed: Array


class Estimate(NamedTuple):
    """a, N c and the multipliers of the eliminated equalities."""

    x: Array
    multipliers: Array
    fixed: Array


class Method(NamedTuple):
    """A way to solve the system.

    Attributes:
        solve: Takes the system, its sides, and the units in which the user sees a. It returns the
            solution, and whether that can be trusted.
        hull: The factorised equalities, if it wants them eliminated.
        free: Finds entries of x on which nothing acts, if the method needs those set aside.
    """

    solve: Callable[["System", Sides, Any], tuple[Estimate, Any]]
    hull: Hull | None = None
    free: Callable[["System"], Array] | None = None


class System:
    """The system at one answer. Eliminated equalities are left out of its terms.

    Attributes:
        steps: h, for each entry of the duals.
    """

    def __init__(
        self,
        method: Method,
        answer: Answer,
        terms: ByKind[Term],
        ignored: ByKind[Array],
        context: Context,
    ) -> None:
        self.method, self.x, self.context, self.hull = method, answer.x, context, method.hull
        self.terms, self.duals = self._kept(terms), self._kept(answer.duals)
        self.ignored = self._kept(ignored)
        self.eliminated = None if self.hull is None else terms.equalities
        flags, steps = self._kept(context.saturated), self._kept(context.steps_of(terms))
        slopes = functools.partial(Slopes.of, self.x)
        self.slopes = list(map(slopes, self.terms, self.duals, steps, flags, self.ignored))
        self.units: Any = 1.0 if context.units is None else context.units
        self.steps = self.join(self.duals.map(lambda y, step: step * jnp.ones_like(y), steps))

    def solve(self, right: Answer) -> Answer:
        """With q the second right side, dy = N c - D q / h turns the system into its transpose."""
        dual, primal, fixed = self._sides(right)
        kept = self.parts(primal)[1]
        sides = Sides(dual + self.adjoint(kept / self.steps), primal + kept, fixed)
        found, sound = self._on_the_rest(sides, self.units)
        multipliers = found.multipliers - kept / self.steps
        return self._answer(found._replace(multipliers=multipliers), sound)

    def solve_transposed(self, right: Answer) -> Answer:
        sides = self._sides(right)
        found, sound = self._on_the_rest(sides, 1 / self.units)
        # c is N c + D c, and the second equation gives h D c.
        beyond = self.forward(found.x) - sides.primal
        kept = self.parts(found.multipliers + beyond / self.steps)[1]
        return self._answer(found._replace(multipliers=found.multipliers + kept), sound)

    # The products.

    def parts(self, weights: Array) -> tuple[Array, Array]:
        """Multiplies by N and by D."""
        both = [own.parts(w) for own, w in zip(self.slopes, self.split(weights), strict=True)]
        return self.join(normal for normal, _ in both), self.join(kept for _, kept in both)

    def normal(self, weights: Array) -> Array:
        """Multiplies by N."""
        return self.parts(weights)[0]

    def forward(self, vector: Array) -> Array:
        """Multiplies by L."""
        return self.join(self.masked(own.forward(vector) for own in self.slopes))

    def adjoint(self, weights: Array) -> Array:
        """Multiplies by L'."""
        pairs = zip(self.slopes, self.split(weights), strict=True)
        return sum(self.masked(own.adjoint(part) for own, part in pairs), jnp.zeros_like(self.x))

    def constraint_curvature(self, vector: Array) -> Array:
        """Multiplies by the share of H that `Sublevel` functions have."""
        each = self.masked(own.hessian_product(vector) for own in self.slopes)
        return sum(each, jnp.zeros_like(vector))

    def hessian(self, vector: Array) -> Array:
        """Multiplies by H."""
        cost = self.context.cost
        of_objective = vector if cost is None else cost.function.hessian_product(vector)
        return of_objective + self.constraint_curvature(vector)

    def along(self, vector: Array) -> Array:
        """Removes what would change an eliminated equality."""
        return vector if self.hull is None else self.hull.along(vector)

    def binding_bounds(self) -> Array | None:
        """Returns the entries of x that rest on a bound, if there are bounds."""
        return self.split(self.normal(jnp.ones_like(self.steps)) > 0).box

    def join(self, vectors: Iterable[Array]) -> Array:
        return joined(vectors, self.x)

    def split(self, vector: Array) -> Duals:
        return split(self.terms, vector)

    def masked(self, vectors: Iterable[Array]) -> list[Array]:
        """Zeroes what ignored terms give. The library's own are ignored only on failure."""
        return [
            vector if term.builtin else jnp.where(ignore, 0, vector)
            for term, vector, ignore in zip(self.terms, vectors, self.ignored, strict=True)
        ]

    def _on_the_rest(self, sides: Sides, units: Any) -> tuple[Estimate, Array]:
        """Sets aside the entries that are free or on a bound, whose right side may be huge."""
        free, binding = self.method.free and self.method.free(self), self.binding_bounds()
        if free is None and binding is None:
            return self.method.solve(self, sides, units)
        aside = functools.reduce(
            jnp.logical_or, (own for own in (free, binding) if own is not None)
        )
        rest = sides._replace(dual=jnp.where(aside, 0, sides.dual))
        peak = jnp.maximum(largest(map(jnp.abs, rest), self.x), jnp.finfo(self.x.dtype).max ** -0.9)
        found, sound = self.method.solve(self, Sides(*(side / peak for side in rest)), units)
        x, multipliers, fixed = (peak * part for part in found)
        if free is not None:
            x += jnp.where(free, sides.dual, 0)
        if binding is not None:
            duals: Any = self.split(multipliers)
            targets: Any = self.split(sides.primal).box
            duals = dataclasses.replace(duals, box=duals.box + jnp.where(binding, sides.dual, 0))
            x, multipliers = jnp.where(binding, targets, x), self.join(duals)
        return Estimate(x, multipliers, fixed), sound

    def _sides(self, right: Answer) -> Sides:
        x, duals = self._if_solved(right)
        fixed: Any = x[:0] if self.eliminated is None else duals.equalities
        return Sides(x, self.join(self._kept(duals)), fixed)

    def _if_solved(self, right: Answer) -> Answer:
        return select(self.context.solved, right, jax.tree.map(jnp.zeros_like, right))

    def _answer(self, found: Estimate, sound: Any) -> Answer:
        duals = self.split(found.multipliers)
        if self.eliminated is not None:
            duals = dataclasses.replace(duals, equalities=found.fixed)
        answer = jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), Answer(found.x, duals))
        return self._if_solved(answer)

    def _kept(self, values: ByKind[Any]) -> ByKind[Any]:
        return values if self.hull is None else dataclasses.replace(values, equalities=None)
