"""The constraints as solvers see them: each says that apply(x) lies in a set we can project onto.

Every term is scaled so that `apply` changes about as fast as x does. Its values, its dual vector
y and x therefore share one unit, and at the nearest point

    x - x0 + sum of pull(x, y) = 0,    apply(x) = project(apply(x) + y).

A soft term has its proximal map in place of the projection.

A point of the set at which y is a normal is y's *support point*.

A term consists of pieces (rows, outputs, or stacked sets), each owned by one of the user's sets.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, for_all_probes, norm
from jaxsip._linalg.sparse import places_of
from jaxsip._problem.tolerances import Precision
from jaxsip._sets.parts import Tangents

# A computed distance below this many roundings of the point has no direction.
NOISE_ROUNDINGS = 8
# Other solvers' users write infinity as 1e20, which scaling a row may have lowered to this.
ENDLESS = 1e18


class Cuts(NamedTuple):
    """Halfspaces normal . (z - x) + excess <= 0, relative to a point x. Zero rows are inert."""

    normals: Array
    excess: Array

    def unit(self) -> "Cuts":
        length = norm(self.normals)
        inverse = divide(1, length, 1)
        return Cuts(self.normals * inverse[:, None], self.excess * inverse)

    def only(self, keep: Array) -> "Cuts":
        return Cuts(jnp.where(keep[:, None], self.normals, 0), jnp.where(keep, self.excess, 0))

    def deepest(self) -> "Cuts":
        index = jnp.argmax(self.excess, keepdims=True)
        return Cuts(self.normals[index], self.excess[index])

    def moved(self, step: Array) -> "Cuts":
        """Returns the same halfspaces relative to x + step."""
        return Cuts(self.normals, self.excess + self.normals @ step)


def join(cuts: list[Cuts], like: Array) -> Cuts:
    if not cuts:
        return Cuts(jnp.zeros((0, like.size), like.dtype), jnp.zeros(0, like.dtype))
    return Cuts(
        jnp.concatenate([c.normals for c in cuts]), jnp.concatenate([c.excess for c in cuts])
    )


class Violations(NamedTuple):
    """How far x is from each piece, and the size of the entries of x that this depends on."""

    distances: Array
    scales: Array


class Contact(NamedTuple):
    """The scalar constraints of a term that x violates, or meets within rounding.

    Attributes:
        sides: 1 at an upper limit, -1 at a lower one, and 0 for the others.
        excess: Over that limit.
        scales: As in `Violations`.
        adjoint: Sums the constraints' normals, given a weight for each.
    """

    sides: Array
    excess: Array
    scales: Array
    adjoint: Callable[[Array], Array]


class Term:
    """What all terms offer."""

    owners: tuple[int, ...]

    # A kind declares what it can do by overriding these. `Projected` explains those that it shares.

    # Whether `apply` is linear. If not, whether it `has_kinks` for all that is known.
    linear = True
    has_kinks = False
    # Whether `apply` only repeats x for each piece, or else the user's map that it stands for.
    in_place = False
    linear_map: Any = None
    matrix: Any = None
    # Whether it has `tangents`.
    smooth = False
    spherical = False
    # Whether `project` is a clip, or else the `blocks` on which it acts apart, if they are known.
    entrywise = True
    blocks: Any = None
    limits: Any = None
    cones: Any = None
    offset: Array | None = None
    l1_bounds: Any = None
    trusted = True
    bounded = False
    extent: Array | None = None
    flat_sided = False
    # Whether it is scalar constraints, which may be differences. It then has a `contact`.
    chained = False
    # For a product of several of the user's sets: their numbers, and the values that each acts on.
    members: Any = None
    # The size of the term's own data, whose rounding can exceed that of x.
    magnitude: Array | float = 0.0
    # The most that each entry's block of the dual may be, which is infinity where it is hard.
    caps: Array | None = None

    @property
    def soft(self) -> bool:
        return self.caps is not None

    @property
    def hard(self) -> Array | bool:
        """Whether each piece is enforced."""
        return not self.soft

    def weighted(self, factor: Array) -> Self:
        """Returns this term with its penalties multiplied."""
        if self.caps is None:
            return self
        return dataclasses.replace(self, caps=self.caps * factor)  # type: ignore[type-var]

    def penalty(self, values: Array, missed: Any = True) -> Array | float:
        """Returns what a soft term adds to the objective, where it may be `missed`."""
        if self.caps is None:
            return 0.0
        removed = jnp.where(missed, values - self.project(values), 0)
        shares = (
            jnp.abs(removed) if self.entrywise else divide(removed**2, self.block_lengths(removed))
        )
        return dot(jnp.where(jnp.isfinite(self.caps), self.caps, 0), shares)

    def enforced(self, lengths: Array) -> Array:
        """Zeroes what belongs to the soft pieces."""
        return jnp.where(self.hard, lengths, 0) if self.soft else lengths

    @property
    def pieces(self) -> int:
        return len(self.owners)

    @property
    def size(self) -> int:
        """The length of the dual vector."""
        return self.pieces

    @property
    def gain(self) -> int:
        """A bound on the squared norm of `apply`."""
        return self.pieces

    def at(self, x: Array, scale: Array) -> Self:
        """Returns this term scaled for use near x, on a problem of size `scale`."""
        return self

    def scaled_as(self, other: Self) -> Self:
        """Returns this term to be differentiated, with the scale that `at` chose for a copy."""
        return self

    def dual_from(self, other: Self, dual: Array) -> Array:
        """Converts a dual vector from the scale of another copy of this term."""
        return dual

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def project(self, values: Array) -> Array:
        raise NotImplementedError

    def prox_residual(
        self, values: Array, removed: Array, step: Any, saturated: Any = None
    ) -> Array:
        """Returns how much of what the projection `removed` the proximal map of this step removes.

        Args:
            values: What was projected.
            removed: They, less their projection.
            step: A scalar, or one for each entry.
            saturated: Where the cap binds, if that is known better than these values can tell.
        """
        if self.caps is None:
            return removed
        finite, lengths = jnp.isfinite(self.caps), self.block_lengths(removed)
        most = jnp.where(finite, self.caps, 0) * step
        saturated = finite & (lengths >= most) if saturated is None else saturated
        direction = jnp.sign(removed) if self.entrywise else divide(removed, lengths)
        return jnp.where(saturated, most * direction, removed)

    def proximal(self, values: Array, saturated: Any, step: Any = 1) -> Array:
        support = self.project(values)
        if not self.soft:
            return support
        return values - self.prox_residual(values, values - support, step, saturated)

    def saturated(self, x: Array, dual: Array) -> Array:
        """Says, for each entry of a soft term at the answer, whether its block is missed."""
        if self.caps is None:
            return jnp.zeros(0, bool)
        values, precision = self.apply(x), Precision.of(x.dtype)
        miss, force = self.block_lengths(values - self.project(values)), self.block_lengths(dual)
        # A penalty below the tolerance for all of x may have been left out of the duals.
        unseen = (force == 0) & (miss > precision.accuracy * self.block_lengths(values))
        capped = (miss > 0) & (force >= (1 - precision.rtol) * self.caps)
        return capped | unseen & jnp.isfinite(self.caps) & (miss > precision.atol)

    def with_constant_penalties(self, x: Array, dual: Array) -> Array:
        """Gives its penalty to a missed block that x cannot move, as a solver need not have."""
        if not self.soft:
            return dual

        def unmoved(pattern: Callable[[int], Array]) -> Array:
            return self.block_lengths(jax.jvp(self.apply, (x,), (pattern(x.size),))[1]) == 0

        whole = self.saturated_dual(self.apply(x))
        return jnp.where(for_all_probes(unmoved, x.dtype) & (whole != 0), whole, dual)

    def saturated_dual(self, values: Array) -> Array:
        """Returns the dual vector if all that is soft and missed is saturated."""
        removed, caps = values - self.project(values), jnp.asarray(self.caps)
        return self.prox_residual(values, jnp.where(caps < jnp.inf, removed, 0), 1, caps < jnp.inf)

    def normals(self, x: Array, dual: Array) -> Array:
        """Returns each piece's share of `adjoint`, one a row."""
        raise NotImplementedError

    def tangents(self, x: Array) -> Tangents:
        """Linearises a `smooth` term."""
        raise NotImplementedError

    def adjoint(self, x: Array, dual: Array) -> Array:
        """Applies the transposed derivative of `apply` at x."""
        return jax.vjp(self.apply, x)[1](dual)[0]

    def hessian_product(self, x: Array, dual: Array, vector: Array) -> Array:
        """Multiplies by the Hessian of dual . apply(x), which is zero for a linear term."""
        return jax.jvp(lambda z: Term.adjoint(self, z, dual), (x,), (vector,))[1]

    def by_piece(self, values: Array) -> Array:
        return values.reshape(self.pieces, -1)

    def lengths(self, values: Array) -> Array:
        return jnp.abs(values) if self.size == self.pieces else norm(self.by_piece(values))

    def block_lengths(self, values: Array) -> Array:
        """Returns, for each entry, the length of the part of `values` that is projected with it."""
        if self.entrywise:
            return jnp.abs(values)
        if self.blocks is None:
            return self.scaled(self.lengths(values), jnp.ones_like(values))
        blocks = places_of(self.blocks)
        lengths = norm(values[blocks])[:, None]
        return jnp.abs(values).at[blocks].set(lengths, unique_indices=True)

    def scaled(self, factors: Array, values: Array) -> Array:
        """Multiplies each piece of `values` by its own factor."""
        return (factors[:, None] * self.by_piece(values)).ravel()

    def cuts_from(self, x: Array, dual: Array, support: Array) -> Cuts:
        """Returns the cuts of a dual vector that is normal to the set at `support`."""
        excess = dot(self.by_piece(dual), self.by_piece(self.apply(x) - support))
        return Cuts(self.normals(x, dual), excess)

    def cuts(self, x: Array) -> Cuts:
        """Returns each piece's supporting halfspace, inert where the piece contains x."""
        values = self.apply(x)
        support = self.project(values)
        rounding = NOISE_ROUNDINGS * epsilon(x)
        # Entries that the set leaves alone may add rounding, but never as much as a tolerance.
        noise = jnp.minimum(rounding * self.lengths(values), Precision.of(x.dtype).atol / 2)
        noise = jnp.maximum(noise, rounding * self.lengths(jnp.where(values == support, 0, values)))
        inside = self.lengths(values - support) <= noise
        return self.cuts_from(x, values - support, support).unit().only(~inside)

    def scales(self, sizes: Array, normals: Array) -> Array:
        """Returns each piece's share of the `sizes` of the entries of x, given its unit normal."""
        return jnp.abs(normals) @ sizes

    def violations(self, x: Array, sizes: Array) -> Violations:
        raise NotImplementedError

    def distances(self, x: Array) -> Array:
        return self.violations(x, x).distances

    def understates_distance(self, x: Array, allowed: Array) -> Array | bool:
        """Says whether a piece is much farther from x than its small distance suggests."""
        return False

    def contact(self, x: Array, sizes: Array) -> Contact:
        """Examines a `chained` term."""
        raise NotImplementedError


def on_support(sizes: Array, normals: Array) -> Array:
    """Returns, for each normal, the norm of the sizes of the entries that it touches."""
    return norm(jnp.where(normals == 0, 0, jnp.broadcast_to(sizes, normals.shape)))


def in_contact(
    above: Array, below: Any, scales: Array, adjoint: Callable[[Array], Array]
) -> Contact:
    """Examines constraints that are `above` their upper limits and `below` their lower ones."""
    margin = -NOISE_ROUNDINGS * epsilon(above) * scales
    at_upper, at_lower = above >= margin, below >= margin
    # Equalities all take the side that their sum is on.
    both = at_upper & at_lower
    upper = jnp.where(both, jnp.sum(jnp.where(both, above, 0)) >= 0, at_upper)
    sides = jnp.where(upper, 1, jnp.where(at_lower, -1, 0)).astype(above.dtype)
    return Contact(sides, jnp.where(upper, above, below), scales, adjoint)


def for_each(count: int, fn: Any, functions: Any, *rows: Array) -> Any:
    """Calls `fn` on each of `count` functions, which are stacked only if there are several."""
    if count > 1:
        return jax.vmap(fn, axis_size=count)(functions, *rows)
    return jax.tree.map(lambda result: result[None], fn(functions, *(row[0] for row in rows)))
