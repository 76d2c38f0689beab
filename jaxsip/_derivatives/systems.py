"""Solves the linearised optimality conditions of a nearest point.

With L the derivative of the terms' `apply` and P their projection, the answer and its duals solve

    x - x0 + L' y = 0,    apply(x) - P(apply(x) + y) = 0.

Let N = I - DP, which is symmetric with eigenvalues in [0, 1], and let H be the identity plus the
curvature of any `Sublevel` functions. The transposed linearisation of the two equations is

    H a + L' N c = s,    L a - (I - N) c = t.

Eliminating a leaves T c = L inv(H) s - t, with T = I - N + L inv(H) L' N. Multiplied by N this
is symmetric positive semidefinite. It is singular under redundant constraints, where a
least-squares solution still gives the one derivative with respect to x0. The untransposed system
reduces to the same one. Eliminated equalities restrict inv(H) to their null space.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import dot, epsilon, norm
from jaxsip._linalg.krylov import least_squares
from jaxsip._problem.kinds import ByKind, Duals, joined, split
from jaxsip._problem.polyhedron import all_rows, pool_of
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._qp import held, saddle
from jaxsip._qp.linear import Linear, Pooled
from jaxsip._qp.pool import Limits
from jaxsip._tracing.instances import any_instance, only_if, select
from jaxsip._tracing.records import record, static
from jaxsip._tracing.waits import either

# The linear solve aims at eps to this power: 1e-11 in float64 and 1e-5 in float32.
_TOLERANCE_POWER = 0.7


# In exact arithmetic it needs as many iterations as unknowns; rounding can delay it this much.
_ITERATIONS_PER_UNKNOWN = 20


_MAX_ITERATIONS = 50_000
# A change in x of no more than this many times that tolerance is none.
_IMMOBILE = 10


class Answer(NamedTuple):
    x: Array
    duals: Duals


@record
class Context:
    """What the rule needs and does not differentiate.

    Attributes:
        linear: The solver's factorisations.
        solved: Where False, the derivative is zero.
        reliable: Where False, the derivative of a solved instance is NaN.
        saturated: See `Term.saturated`.
        data_precision: See `Tolerances`.
        system: Under a cost, what takes the place of `System`.
    """

    linear: Linear
    solved: Array
    reliable: Array
    saturated: ByKind[Array]
    data_precision: float = static(0.0)
    system: Any = None


class _Slopes(NamedTuple):
    """The derivatives of one term: of its projection, L, L' and its share of H."""

    project: Callable[[Array], Array]
    push: Callable[[Array], Array]
    pull: Callable[[Array], Array]
    bend: Callable[[Array], Array]

    @classmethod
    def of(cls, x: Array, term: Term, dual: Array, saturated: Array, ignored: Array) -> "_Slopes":
        values, push = jax.linearize(term.apply, x)
        _, project = jax.linearize(
            functools.partial(term.proximal, saturated=saturated), values + dual
        )

        def pull(weights: Array) -> Array:
            return jax.linear_transpose(push, x)(weights)[0]

        if term.linear:
            return cls(project, push, pull, jnp.zeros_like)
        _, bend = jax.linearize(lambda z: Term.pull(term, z, dual), x)

        def unless_ignored(product: Any, like: Array) -> Callable[[Array], Array]:
            needed = any_instance(~ignored)
            return jax.jit(
                lambda v: either(needed, lambda: product(v), lambda: jnp.zeros_like(like))
            )

        return cls(project, *map(unless_ignored, (push, pull, bend), (dual, x, x)))


class System:
    """Solves the linearised conditions, as derived at the top of this file."""

    def __init__(
        self, answer: Answer, terms: ByKind[Term], ignored: ByKind[Array], context: Context
    ) -> None:
        self.x, self.context, self.hull = answer.x, context, context.linear.hull
        self.terms, self.duals = self._kept(terms), self._kept(answer.duals)
        self.ignored = self._kept(ignored)
        flags = self._kept(context.saturated)
        self.slopes = list(
            map(functools.partial(_Slopes.of, self.x), self.terms, self.duals, flags, self.ignored)
        )

    def solve(self, right: Answer) -> Answer:
        misfit = self._join(self._kept(right.duals))
        found = self.solve_transposed(right._replace(x=right.x + self._pull(misfit)))
        change = self._normal(self._join(self._kept(found.duals))) - misfit
        duals = self._split(jnp.where(self.context.solved, change, 0))
        if self.hull is not None:
            duals = dataclasses.replace(duals, equalities=found.duals.equalities)
        return Answer(found.x, duals)

    def solve_transposed(self, right: Answer) -> Answer:
        solved = self.context.solved
        right = select(solved, right, jax.tree.map(jnp.zeros_like, right))
        if self.hull is None or right.duals.equalities is None:
            free = self._inverse_hessian(right.x)
        else:
            onto = self.hull.solve(right.duals.equalities)
            free = onto + self._inverse_hessian(right.x - self._hessian(onto))
        target = self._push(free) - self._join(self._kept(right.duals))

        def reduced(weights: Array) -> Array:
            normal = self._normal(weights)
            return weights - normal + self._coupling(normal)

        if self.hull is None and is_lone(self.terms):
            # L and H are the identity, and so T is.
            weights, done = target, jnp.array(True)
        else:
            weights, done = self._least_squares(
                lambda weights: self._normal(reduced(weights)), self._normal(target), norm(target)
            )
        pulled = self._pull(self._normal(weights))
        x = free - self._inverse_hessian(pulled)
        if any(term.caps is not None for term in self.terms):
            # Where x cannot move, large penalties would magnify what the iterations leave of zero.
            x = jnp.where(norm(x) <= _IMMOBILE * epsilon(x) ** _TOLERANCE_POWER * norm(free), 0, x)
        # What N maps to zero was left undetermined, and there T is the identity.
        duals = self._split(weights + target - reduced(weights))
        if self.hull is not None:
            rest = right.x - self._hessian(x) - pulled
            duals = dataclasses.replace(duals, equalities=self.hull.multipliers(rest))
        sound = (done & self.context.reliable) | (dot(right.x, right.x) + dot(target, target) == 0)
        return jax.tree.map(
            lambda leaf: jnp.where(solved, jnp.where(sound, leaf, jnp.nan), 0),
            Answer(x, duals),
        )

    def _least_squares(
        self, apply: Callable[[Array], Array], right: Array, size: Array
    ) -> tuple[Array, Array]:
        limit = min(_ITERATIONS_PER_UNKNOWN * (len(right) + 5), _MAX_ITERATIONS)
        return least_squares(apply, right, epsilon(right) ** _TOLERANCE_POWER * size, limit)

    def _kept(self, values: ByKind[Any]) -> ByKind[Any]:
        """Leaves out the equalities if they are eliminated."""
        return values if self.hull is None else dataclasses.replace(values, equalities=None)

    def _join(self, vectors: Iterable[Array]) -> Array:
        return joined(vectors, self.x)

    def _split(self, vector: Array) -> Duals:
        return split(self.terms, vector)

    def _masked(self, vectors: Iterable[Array]) -> list[Array]:
        """Zeroes what ignored terms give. The library's own are ignored only on failure."""
        return [
            vector if term.trusted else jnp.where(ignore, 0, vector)
            for term, vector, ignore in zip(self.terms, vectors, self.ignored, strict=True)
        ]

    def _normal(self, weights: Array) -> Array:
        """Multiplies by N."""
        pairs = zip(self.slopes, self._split(weights), strict=True)
        return self._join(self._masked(part - own.project(part) for own, part in pairs))

    def _push(self, vector: Array) -> Array:
        """Multiplies by L."""
        return self._join(self._masked(own.push(vector) for own in self.slopes))

    def _pull(self, weights: Array) -> Array:
        """Multiplies by L'."""
        pairs = zip(self.slopes, self._split(weights), strict=True)
        return sum(self._masked(own.pull(part) for own, part in pairs), jnp.zeros_like(self.x))

    def _coupling(self, weights: Array) -> Array:
        """Multiplies by L inv(H) L'."""
        if stored := self.context.linear.stored_coupling(len(weights)):
            return stored(weights)
        return self._push(self._inverse_hessian(self._pull(weights)))

    def _hessian(self, vector: Array) -> Array:
        return sum(self._masked(own.bend(vector) for own in self.slopes), vector)

    def _inverse_hessian(self, vector: Array) -> Array:
        along = (lambda v: v) if self.hull is None else self.hull.along
        if all(term.linear for term in self.terms):
            return along(vector)
        # Ten times tighter than the solve around it, which takes this one to be exact.
        found, done = self._least_squares(
            lambda v: along(self._hessian(along(v))), along(vector), norm(vector) / 10
        )
        return jnp.where(done, along(found), jnp.nan)


class PolyhedralSystem(System):
    """For rows and bounds alone, N is zero or one, and the system can be factorised."""

    def solve_transposed(self, right: Answer) -> Answer:
        solved = self.context.solved
        right = select(solved, right, jax.tree.map(jnp.zeros_like, right))
        gap = self._join(right.duals)
        binding = (self._normal(jnp.ones_like(gap)) > 0) & solved
        solve = self._densely if isinstance(self.context.linear, Pooled) else self._sparsely
        x, duals, done = solve(binding, right.x, gap)
        duals = jnp.where(binding, duals, self._push(x) - gap)
        return jax.tree.map(
            lambda leaf: jnp.where(solved, jnp.where(done, leaf, jnp.nan), 0),
            Answer(x, self._split(duals)),
        )

    def _sparsely(self, binding: Array, force: Array, gap: Array) -> tuple[Array, Array, Any]:
        matrix = all_rows(self.terms).matrix  # type: ignore[union-attr]
        absent = (0, sum(matrix.shape) - len(gap))
        x, duals, done = saddle.solve_exactly(
            matrix, jnp.pad(binding, absent), force, jnp.pad(gap, absent)
        )
        return x, duals[: len(gap)], done

    def _densely(self, binding: Array, force: Array, gap: Array) -> tuple[Array, Array, Any]:
        pool, subspace, zeros = pool_of(self.terms), self.context.linear.subspace, 0 * gap
        # Where more constraints bind than are needed, those that push the hardest are kept.
        ranks = jnp.where(pool.limits.equal, jnp.inf, jnp.abs(self._join(self.duals)))

        def holding(needed: Array) -> Limits:
            return Limits(*(jnp.where(binding & needed, gap, end) for end in (-jnp.inf, jnp.inf)))

        def as_given(needed: Array) -> tuple[Array, Array]:
            normals = pool.normals(force)
            return held.project(
                normals, holding(needed), force, zeros, ranks, self.context.data_precision
            )[:2]

        if subspace is None:
            return *as_given(jnp.array(True)), True
        method = functools.partial(
            held.project,
            ranks=ranks[subspace.leading :],
            data_precision=self.context.data_precision,
        )
        # A constraint that pushes is not fixed by the equalities, however nearly it seems so.
        pushes = ((ranks > 0) & (ranks < jnp.inf))[subspace.leading :]
        inside = subspace.suits(pool.limits) & ~jnp.any(pushes & (subspace.gains == 0))
        within = pool._replace(limits=holding(inside))
        found = only_if(
            inside,
            lambda _: subspace.project(method, within, 0 * force, force, zeros)[:2],
            (force, zeros),
        )
        return *only_if(~inside & self.context.solved, lambda _: as_given(~inside), found), True
