"""Solves the linearised optimality conditions of a nearest point.

With L the derivative of the terms' `apply` and P their projection, the answer and its duals solve

    x - x0 + L' y = 0,    apply(x) - P(apply(x) + h y) = 0,

for any step h > 0. Let D be the derivative of P and N = I - D, both symmetric with eigenvalues in
[0, 1], and let H be the identity plus the curvature of any `Sublevel` functions. The transposed
linearisation of the two equations is

    H a + L' N c = s,    L a - h D c = t.

Eliminating a and multiplying by N leaves a system for c with the matrix h N D + N L inv(H) L' N,
which is positive semidefinite. It is singular under redundant constraints, where a least-squares
solution still gives the one derivative with respect to x0. The untransposed system reduces to the
same one. Eliminated equalities restrict inv(H) to their null space.

Weights make normals nearly parallel, and that matrix squares their angle. So it is never applied as
a whole: the iterations update a and the multipliers N c side by side, and are then repeated on what
these leave of both equations. The size of that correction tells whether the result can be trusted.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.context import Answer, Context
from jaxsip._derivatives.slopes import SLOPE_ROUNDINGS, Slopes
from jaxsip._linalg.arithmetic import (
    dot,
    dots,
    epsilon,
    for_all_probes,
    largest,
    norm,
    probe,
    quick_norm,
)
from jaxsip._linalg.krylov import Descent, least_squares
from jaxsip._problem.kinds import ByKind, Duals, joined, split
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Precision
from jaxsip._qp.active_set import noise_of
from jaxsip._tracing.instances import any_instance, select

# In exact arithmetic a solve needs as many iterations as unknowns; rounding can delay it this much.
_ITERATIONS_PER_UNKNOWN = 20
# A large solve gets no more iterations than this, so that one which cannot converge ends as NaN in
# a bounded time.
_MAX_ITERATIONS = 50_000
# The solve with H aims at eps to this power. Refinement makes up for the rest.
_HESSIAN_POWER = 0.85
# That solve scales an entry by its diagonal, if the rest of its row adds less than this share.
_COUPLING = 0.01
# Refinement ends with a correction within the promised accuracy, or after this many rounds, by when
# it has gained what it can.
_MAX_ROUNDS = 4
# The last correction may then be this many times larger, since it overstates the error that is
# left.
_LAST_CORRECTION = 20
# In that test a result counts as at least this share of the right side, since a derivative of zero
# has no digits of its own.
_LEAST_SHARE = 0.01


class Estimate(NamedTuple):
    """a, N c and the multipliers of the eliminated equalities, or a direction in which to go.

    A direction has h D c in the last place.
    """

    x: Array
    multipliers: Array
    rest: Array


class _Refinement(NamedTuple):
    """`error` is the last correction over the accuracy, and NaN if the iterations failed.

    It seeks an `exact` solution first. Redundant constraints that move apart leave none, and only
    then are small angles taken for none.
    """

    estimate: Estimate
    error: Array
    rounds: Array
    exact: Array


class System:
    """Solves the linearised conditions, as derived at the top of this file."""

    def __init__(
        self, answer: Answer, terms: ByKind[Term], ignored: ByKind[Array], context: Context
    ) -> None:
        self.x, self.context, self.hull = answer.x, context, context.linear.hull
        self.terms, self.duals = self._kept(terms), self._kept(answer.duals)
        self.ignored, self.equalities = self._kept(ignored), terms.equalities
        flags, steps = self._kept(context.saturated), self._kept(context.steps_of(terms))
        slopes = functools.partial(Slopes.of, self.x)
        self.slopes = list(map(slopes, self.terms, self.duals, steps, flags, self.ignored))
        self.units: Any = 1.0 if context.units is None else context.units
        self.steps = self._join(self.duals.map(lambda y, step: step * jnp.ones_like(y), steps))

    def solve(self, right: Answer) -> Answer:
        """With q the second right side, dy = N c - D q / h turns the system into its transpose."""
        right = self._if_solved(right)
        primal_residual, fixed = self._join(self._kept(right.duals)), self._eliminated(right)
        kept = self._parts(primal_residual)[1]
        dual_side = right.x + self._adjoint(kept / self.steps)
        found, sound = self._on_the_rest(dual_side, primal_residual + kept, fixed, self.units)
        return self._answer(
            found._replace(multipliers=found.multipliers - kept / self.steps), sound
        )

    def solve_transposed(self, right: Answer) -> Answer:
        right = self._if_solved(right)
        primal_side = self._join(self._kept(right.duals))
        found, sound = self._on_the_rest(
            right.x, primal_side, self._eliminated(right), 1 / self.units
        )
        # c is N c + D c, and the second equation gives h D c.
        kept = self._parts(found.multipliers + (self._forward(found.x) - primal_side) / self.steps)[
            1
        ]
        return self._answer(found._replace(multipliers=found.multipliers + kept), sound)

    def _on_the_rest(
        self, dual_side: Array, primal_side: Array, fixed: Array, units: Any
    ) -> tuple[Estimate, Array]:
        """Sets aside the entries that are free or on a bound, whose right side may be huge."""
        free, binding = self._free(), jnp.array(False)
        if self.terms.box is not None:
            binding = self._split(self._parts(jnp.ones_like(primal_side))[0] > 0).box  # type: ignore[assignment]
        elif free is None:
            return self._solved(dual_side, primal_side, fixed, units)
        right = (
            jnp.where(binding if free is None else binding | free, 0, dual_side),
            primal_side,
            fixed,
        )
        peak = jnp.maximum(
            largest(map(jnp.abs, right), dual_side), jnp.finfo(dual_side.dtype).max ** -0.9
        )
        found, sound = self._solved(*(side / peak for side in right), units)  # type: ignore[call-arg]
        x, multipliers, rest = (peak * part for part in found)
        x = x if free is None else x + jnp.where(free, dual_side, 0)
        if self.terms.box is not None:
            duals: Any = self._split(multipliers)
            duals = dataclasses.replace(duals, box=duals.box + jnp.where(binding, dual_side, 0))
            x, multipliers = jnp.where(binding, self._split(primal_side).box, x), self._join(duals)  # type: ignore[arg-type]
        return Estimate(x, multipliers, rest), sound

    def _free(self) -> Array | None:
        """Returns the entries on which nothing acts, unless the solve has no need to know."""
        if self.context.system is not None or not self.terms.nonpolyhedral or is_lone(self.terms):
            return None

        def untouched(pattern: Callable[[int], Array]) -> Array:
            normal, step = self._parts(pattern(self.steps.size))[0], pattern(self.x.size)
            free = (self._adjoint(normal) == 0) & (self._hessian(step) == step)
            if self.equalities is None:
                return free
            return free & (self.equalities.adjoint(self.x, pattern(self.equalities.size)) == 0)

        return for_all_probes(untouched, self.x.dtype)

    def _solved(
        self, dual_side: Array, primal_side: Array, fixed: Array, units: Any
    ) -> tuple[Estimate, Array]:
        """Solves for s, t and the t of the eliminated equalities, and says if that succeeded.

        It judges a times `units`, which is what the user gets.
        """
        if self.hull is None and is_lone(self.terms):
            # L, H and h are the identity.
            normal, kept = self._parts(dual_side - primal_side)
            return Estimate(kept + primal_side, normal, fixed), jnp.array(True)
        accuracy = Precision.of(dual_side.dtype).accuracy
        size = quick_norm(self._join([units * dual_side, primal_side, fixed]))

        def unfinished(state: _Refinement) -> Array:
            return (state.error > 1) & (state.rounds < _MAX_ROUNDS)

        def refine(state: _Refinement) -> _Refinement:
            after, done = self._improved(state, dual_side, primal_side, fixed)
            whole, change = units * after.x, units * (after.x - state.estimate.x)
            length, moved = map(jnp.sqrt, dots((whole, whole), (change, change)))
            error = moved / (accuracy * (length + _LEAST_SHARE * size))
            error = jnp.where(done, jnp.where(state.rounds == 0, jnp.inf, error), jnp.nan)
            new = _Refinement(
                estimate=after, error=error, rounds=state.rounds + 1, exact=state.exact
            )
            again = state.exact & moving & ~unfinished(new) & ~(error <= _LAST_CORRECTION)
            new = select(again, fresh._replace(exact=~again), new)
            return select(unfinished(state), new, state)

        blank = Estimate(*map(jnp.zeros_like, (dual_side, primal_side, fixed)))
        moving, error = (
            jnp.any(self._join([primal_side, fixed]) != 0),
            jnp.where(size == 0, size, jnp.inf),
        )
        fresh = _Refinement(estimate=blank, error=error, rounds=jnp.int32(0), exact=jnp.array(True))
        state = lax.while_loop(lambda state: any_instance(unfinished(state)), refine, fresh)
        return state.estimate, (state.error <= _LAST_CORRECTION) & (
            self.context.reliable | (size == 0)
        )

    def _improved(
        self, state: _Refinement, dual_side: Array, primal_side: Array, fixed: Array
    ) -> tuple[Estimate, Array]:
        """Meets the first equation, and then the second without giving that up."""
        (x, multipliers, held), given, exact = state.estimate, quick_norm(dual_side), state.exact
        if self.hull is not None and self.equalities is not None:
            x += self.hull.solve(fixed - self.equalities.apply(x))
            dual_side -= self.equalities.adjoint(self.x, held)
        dual_side -= self._hessian(x) + self._adjoint(multipliers)
        inverse_hessian = self._hessian_solver()
        step = inverse_hessian(self._along(dual_side))
        x += step
        scales = self._join(own.scales for own in self.slopes)
        noise = noise_of(x, self.context.data_precision)
        # Weights shrink every angle.
        finest = jnp.min(jnp.asarray(self.units, x.dtype))
        slope_error = noise**2 + jnp.where(
            exact, 0, finest**2 * self._join(s.slope_error for s in self.slopes)
        )

        def descent(residual: Array) -> Descent:
            normal, kept = self._parts(scales * residual)
            normal_in_x = self._along(self._adjoint(normal))
            moved, tangential = inverse_hessian(normal_in_x), self.steps * kept
            energy, least = dots((normal, tangential), (slope_error * residual, residual))
            return Descent(
                Estimate(moved, normal, tangential), energy + dot(normal_in_x, moved), least
            )

        def image(direction: Estimate) -> Array:
            return scales * self._parts(self._forward(direction.x) + direction.rest)[0]

        beyond, size = self._forward(x) - primal_side, quick_norm(x) + quick_norm(primal_side)
        primal_residual = scales * (beyond - self._parts(beyond + self.steps * multipliers)[1])
        enough = jnp.where(state.rounds == 0, 0, epsilon(x) ** 0.5 * quick_norm(primal_residual))
        tolerance = jnp.maximum(epsilon(x) * finest * size, enough)
        blank = Estimate(*map(jnp.zeros_like, (x, primal_side, primal_side)))
        change, left, done = least_squares(
            descent, image, primal_residual, blank, tolerance, _limit(primal_side)
        )
        small = jnp.maximum(SLOPE_ROUNDINGS * noise * (size + given), enough)
        done = (done & ~exact) | (quick_norm(left) <= small)
        if self.hull is not None and self.equalities is not None:
            dual_side -= self._hessian(step - change.x) + self._adjoint(change.multipliers)
            held += self.hull.multipliers(dual_side)
        return Estimate(x - change.x, multipliers + change.multipliers, held), done

    def _if_solved(self, right: Answer) -> Answer:
        return select(self.context.solved, right, jax.tree.map(jnp.zeros_like, right))

    def _answer(self, found: Estimate, sound: Any) -> Answer:
        duals = self._split(found.multipliers)
        if self.hull is not None and self.equalities is not None:
            duals = dataclasses.replace(duals, equalities=found.rest)
        answer = jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), Answer(found.x, duals))
        return self._if_solved(answer)

    def _kept(self, values: ByKind[Any]) -> ByKind[Any]:
        """Leaves out the equalities if they are eliminated."""
        return values if self.hull is None else dataclasses.replace(values, equalities=None)

    def _eliminated(self, right: Answer) -> Array:
        own = right.duals.equalities
        return self.x[:0] if self.hull is None or own is None else own

    def _along(self, vector: Array) -> Array:
        return vector if self.hull is None else self.hull.along(vector)

    def _join(self, vectors: Iterable[Array]) -> Array:
        return joined(vectors, self.x)

    def _split(self, vector: Array) -> Duals:
        return split(self.terms, vector)

    def _masked(self, vectors: Iterable[Array]) -> list[Array]:
        """Zeroes what ignored terms give. The library's own are ignored only on failure."""
        return [
            vector if term.builtin else jnp.where(ignore, 0, vector)
            for term, vector, ignore in zip(self.terms, vectors, self.ignored, strict=True)
        ]

    def _parts(self, weights: Array) -> tuple[Array, Array]:
        """Multiplies by N and by D."""
        both = [own.parts(w) for own, w in zip(self.slopes, self._split(weights), strict=True)]
        return self._join(normal for normal, _ in both), self._join(kept for _, kept in both)

    def _forward(self, vector: Array) -> Array:
        """Multiplies by L."""
        return self._join(self._masked(own.forward(vector) for own in self.slopes))

    def _adjoint(self, weights: Array) -> Array:
        """Multiplies by L'."""
        pairs = zip(self.slopes, self._split(weights), strict=True)
        return sum(self._masked(own.adjoint(part) for own, part in pairs), jnp.zeros_like(self.x))

    def _hessian(self, vector: Array) -> Array:
        return sum(self._masked(own.hessian_product(vector) for own in self.slopes), vector)

    def _hessian_solver(self) -> Callable[[Array], Array]:
        """Its vectors must lie along the eliminated equalities."""
        if all(term.linear for term in self.terms):
            return lambda vector: vector
        # Near the edge of a domain, an entry's own curvature can dwarf all the rest.
        eps, pattern = epsilon(self.x), probe(self.x.size, self.x.dtype)
        sums, mixed = lax.map(self._hessian, jnp.stack([jnp.ones_like(pattern), pattern]))
        alone = jnp.abs(mixed - sums * pattern) < _COUPLING * sums * jnp.abs(pattern)
        scales = lax.rsqrt(jnp.where(alone, sums, 1))

        def descent(residual: Array) -> Descent:
            inside = self._along(scales * residual)
            bent = scales * self._along(self._hessian(inside))
            energy, square = dots((residual, bent), (residual, residual))
            return Descent((inside, bent), energy, SLOPE_ROUNDINGS * eps * square)

        def solve(vector: Array) -> Array:
            blank, right = jnp.zeros_like(vector), scales * vector
            tolerance = eps**_HESSIAN_POWER * norm(right)
            (found, _), _, done = least_squares(
                descent, lambda pair: pair[1], right, (blank, blank), tolerance, _limit(vector)
            )
            return jnp.where(done, found, jnp.nan)

        return solve


def _limit(unknowns: Array) -> int:
    return min(_ITERATIONS_PER_UNKNOWN * (len(unknowns) + 5), _MAX_ITERATIONS)
