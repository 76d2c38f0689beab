"""The constraints as solvers see them: each says that apply(x) lies in a set we can project onto.

Every term is scaled so that `apply` changes about as fast as x does. Its values, its dual vector
y and x therefore share one unit, and at the nearest point

    x - x0 + sum of pull(x, y) = 0,    apply(x) = project(apply(x) + y).

A term consists of pieces (rows, outputs, or stacked sets), each owned by one of the user's sets.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import adjoint, divide, dot, epsilon, norm, probe
from jaxsip._linalg.sparse import Matrix, rows_times, stacked
from jaxsip._problem.precision import Precision
from jaxsip._qp.constraints import Rows, clip
from jaxsip._sets.parts import Tangents
from jaxsip._tracing.instances import only_if
from jaxsip._tracing.records import record, static

# A computed distance below this many roundings of the point has no direction.
NOISE_ROUNDINGS = 8
# Caps how far a linear map may shrink a residual, so that noise cannot pass for a distance.
_SMALLEST_GAIN = 1e-3
# The rounding in a map's image counts as this share of it would at the default tolerance.
_IMAGE_SHARE = 0.1
# A function's set must begin within this many tolerances behind its cut.
_LOOK_AHEAD = 20
# Its value counts as if it were at most this many times steeper than well inside its domain.
_STEEPEST = 30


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


class Gauge(NamedTuple):
    """How far x is from each piece, and the size of the entries of x that this depends on."""

    distances: Array
    scales: Array


class Contact(NamedTuple):
    """The scalar constraints of a term that x violates, or meets within rounding.

    Attributes:
        sides: 1 at an upper limit, -1 at a lower one, and 0 for the others.
        excess: Over that limit.
        scales: As in `Gauge`.
        pull: Sums the constraints' normals, given a weight for each.
    """

    sides: Array
    excess: Array
    scales: Array
    pull: Callable[[Array], Array]


class Term:
    """What all terms offer."""

    owners: tuple[int, ...]
    linear = True
    trusted = True
    smooth = False
    spherical = False
    # See `Projected`. A chained term is scalar constraints, which may be differences.
    walled = False
    chained = False
    # The size of the term's own data, whose rounding can exceed that of x.
    magnitude: Array | float = 0.0
    # A bound on the norm of every x that satisfies a piece.
    extent: Array | None = None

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

    def at(self, x: Array, reach: Array) -> Self:
        """Returns this term scaled for use near x, on a problem of size `reach`."""
        return self

    def scaled_as(self, other: Self) -> Self:
        """Returns this term with the scale that `at` chose for another copy of it."""
        return self

    def dual_from(self, other: Self, dual: Array) -> Array:
        """Converts a dual vector from the scale of another copy of this term."""
        return dual

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def project(self, values: Array) -> Array:
        raise NotImplementedError

    def normals(self, x: Array, dual: Array) -> Array:
        """Returns each piece's share of `pull`, one a row."""
        raise NotImplementedError

    def tangents(self, x: Array) -> Tangents:
        """Linearises a `smooth` term."""
        raise NotImplementedError

    def pull(self, x: Array, dual: Array) -> Array:
        """Applies the transposed derivative of `apply` at x."""
        return jax.vjp(self.apply, x)[1](dual)[0]

    def bend(self, x: Array, dual: Array, vector: Array) -> Array:
        """Applies the derivative of `pull` with respect to x, which is zero for a linear term."""
        return jax.jvp(lambda z: Term.pull(self, z, dual), (x,), (vector,))[1]

    def by_piece(self, values: Array) -> Array:
        return values.reshape(self.pieces, -1)

    def lengths(self, values: Array) -> Array:
        return jnp.abs(values) if self.size == self.pieces else norm(self.by_piece(values))

    def scaled(self, factors: Array, values: Array) -> Array:
        """Multiplies each piece of `values` by its own factor."""
        return (factors[:, None] * self.by_piece(values)).ravel()

    def supported(self, x: Array, dual: Array, witness: Array) -> Cuts:
        """Returns the cuts of a dual vector that is normal to the set at `witness`."""
        excess = dot(self.by_piece(dual), self.by_piece(self.apply(x) - witness))
        return Cuts(self.normals(x, dual), excess)

    def cuts(self, x: Array) -> Cuts:
        """Returns each piece's supporting halfspace, inert where the piece contains x."""
        values = self.apply(x)
        witness = self.project(values)
        rounding = NOISE_ROUNDINGS * epsilon(x)
        # Entries that the set leaves alone may add rounding, but never as much as a tolerance.
        noise = jnp.minimum(rounding * self.lengths(values), Precision.of(x.dtype).atol / 2)
        noise = jnp.maximum(noise, rounding * self.lengths(jnp.where(values == witness, 0, values)))
        inside = self.lengths(values - witness) <= noise
        return self.supported(x, values - witness, witness).unit().only(~inside)

    def scales(self, sizes: Array, normals: Array) -> Array:
        """Returns each piece's share of the `sizes` of the entries of x, given its normal."""
        return divide(jnp.abs(normals) @ sizes, norm(normals))

    def gauge(self, x: Array, sizes: Array) -> Gauge:
        raise NotImplementedError

    def distances(self, x: Array) -> Array:
        return self.gauge(x, x).distances

    def understates(self, x: Array, allowed: Array) -> Array | bool:
        """Says whether a piece is much farther from x than its small distance suggests."""
        return False

    def contact(self, x: Array, sizes: Array) -> Contact:
        """Examines a `chained` term."""
        raise NotImplementedError


@record
class RowTerm(Term):
    """lower <= matrix x <= upper, with unit or zero rows.

    Attributes:
        factors: What the user's rows were multiplied by.
        serials: Each row's place among all the rows of the problem, before they were merged.
        positions: Each row's place among the rows that the user listed, or -1.
    """

    matrix: Matrix
    lower: Array | None
    upper: Array
    factors: Array
    owners: tuple[int, ...] = static()
    serials: tuple[int, ...] = static()
    positions: tuple[int, ...] = static()
    equality: bool = static()

    chained = True

    @classmethod
    def of_halfspaces(cls, normals: Array, offsets: Array) -> "RowTerm":
        """Returns rows that belong to none of the user's sets."""
        nobody = (-1,) * len(offsets)
        return cls(normals, None, offsets, jnp.ones_like(offsets), nobody, nobody, nobody, False)

    def as_rows(self) -> Rows:
        return Rows(self.matrix, self.lower, self.upper)

    def apply(self, x: Array) -> Array:
        return self.matrix @ x

    def project(self, values: Array) -> Array:
        return self.upper if self.equality else clip(self.lower, self.upper, values)

    def pull(self, x: Array, dual: Array) -> Array:
        return dual @ self.matrix

    def normals(self, x: Array, dual: Array) -> Array:
        return rows_times(dual, self.matrix)

    def cuts(self, x: Array) -> Cuts:
        """Returns only the deepest, so that sparse rows are not written out."""
        values = self.apply(x)
        removed = values - self.project(values)
        deepest = jnp.arange(self.size) == jnp.argmax(jnp.abs(removed))
        normal = self.pull(x, jnp.where(deepest, jnp.sign(removed), 0))
        cut = Cuts(normal[None], jnp.max(jnp.abs(removed))[None])
        return cut.only(
            cut.excess > NOISE_ROUNDINGS * epsilon(x) * (jnp.abs(cut.normals) @ jnp.abs(x))
        )

    def scales(self, sizes: Array, normals: Array | None = None) -> Array:
        return abs(self.matrix) @ sizes

    def gauge(self, x: Array, sizes: Array) -> Gauge:
        values = self.apply(x)
        return Gauge(jnp.abs(values - self.project(values)), self.scales(sizes))

    def contact(self, x: Array, sizes: Array) -> Contact:
        values = self.apply(x)
        below = -jnp.inf if self.lower is None else self.lower - values
        return _contact(values - self.upper, below, self.scales(sizes), lambda y: self.pull(x, y))


@record
class BoundTerm(Term):
    """lower <= x <= upper: the intersection of the boxes stacked in `lowers` and `uppers`."""

    lower: Array
    upper: Array
    lowers: Array
    uppers: Array
    box_owners: tuple[int, ...] = static()

    walled = True

    @property
    def owners(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.box_owners[:1]

    @property
    def size(self) -> int:
        return len(self.upper)

    def apply(self, x: Array) -> Array:
        return x

    def project(self, values: Array) -> Array:
        return clip(self.lower, self.upper, values)

    def normals(self, x: Array, dual: Array) -> Array:
        return dual[None]

    def scales(self, sizes: Array, normals: Array) -> Array:
        return _on_support(sizes, normals)

    def gauge(self, x: Array, sizes: Array) -> Gauge:
        removed = x[None] - clip(self.lowers, self.uppers, x[None])
        return Gauge(norm(removed), self.scales(sizes, removed))


@record
class SetTerm(Term):
    """Sets known by their projection. With several pieces, the functions' leaves are stacked."""

    projection: Partial
    linear_map: Partial | None
    linearise: Partial | None
    extent: Array | None = dataclasses.field()
    magnitude: Array = dataclasses.field()
    width: int = static()
    owners: tuple[int, ...] = static()
    spherical: bool = static()
    trusted: bool = static()
    walled: bool = static()
    chained: bool = static()

    @property
    def size(self) -> int:
        return self.pieces * self.width

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.linearise is not None

    def apply(self, x: Array) -> Array:
        if self.linear_map is None:
            return jnp.tile(x, self.pieces)
        return _each(self.pieces, lambda fn: fn(x), self.linear_map).ravel()

    def project(self, values: Array) -> Array:
        pieces = self.by_piece(values)
        return _each(self.pieces, lambda fn, z: fn(z), self.projection, pieces).ravel()

    def normals(self, x: Array, dual: Array) -> Array:
        pieces = self.by_piece(dual)
        if self.linear_map is None:
            return pieces
        return _each(self.pieces, lambda fn, y: adjoint(fn, x)(y), self.linear_map, pieces)

    def tangents(self, x: Array) -> Tangents:
        stacked = _each(self.pieces, lambda fn: fn(x), self.linearise)
        return jax.tree.map(lambda field: field[:, 0], stacked)

    def cuts(self, x: Array) -> Cuts:
        if not self.spherical:
            return super().cuts(x)
        normals, excess, _ = self.tangents(x)
        # These normals are accurate however shallow the cut, so one at the boundary is kept.
        inside = excess <= -NOISE_ROUNDINGS * epsilon(x) * norm(x)
        return Cuts(normals, excess).only(~inside)

    def scales(self, sizes: Array, normals: Array) -> Array:
        if self.smooth or self.linear_map is not None:
            return super().scales(sizes, normals)
        # A projection, such as one by eigenvalues, may spread rounding over all that it moves.
        return _on_support(sizes, normals)

    def gauge(self, x: Array, sizes: Array) -> Gauge:
        """Behind a linear map, this is the distance to the cut, which is a lower bound."""
        tangents = self.tangents(x) if self.smooth else None
        if tangents is not None and self.spherical:
            return Gauge(jnp.maximum(tangents.excess, 0), self.scales(sizes, tangents.normals))
        values = self.apply(x)
        removed = values - self.project(values)
        length, normals = self.lengths(removed), self.normals(x, removed)
        if tangents is not None:
            # The tangent is taken from the user's data, where the projection has factorised them.
            length -= NOISE_ROUNDINGS * epsilon(x) * _on_support(x, normals)
            return Gauge(
                jnp.maximum(jnp.maximum(length, 0), tangents.excess),
                self.scales(sizes, tangents.normals),
            )
        scales = self.scales(sizes, normals)
        if self.linear_map is None:
            return Gauge(length, scales)
        gain = jnp.maximum(divide(norm(normals), length), _SMALLEST_GAIN)
        image = self.lengths(jnp.where(removed == 0, 0, values))
        scales = jnp.maximum(scales, _IMAGE_SHARE * image)
        noise = NOISE_ROUNDINGS * epsilon(x) * jnp.maximum(image, _on_support(x, normals))
        return Gauge(jnp.where(length <= noise, length, length / gain), scales)

    def contact(self, x: Array, sizes: Array) -> Contact:
        values = self.apply(x)
        touched = self.pull(x, probe(self.size, x.dtype)) != 0
        scale = _on_support(sizes, touched) / jnp.sqrt(
            jnp.maximum(jnp.sum(touched, dtype=x.dtype), 1)
        )
        reach = 2 * NOISE_ROUNDINGS * epsilon(x) * scale
        above = values - self.project(values + reach)
        below = self.project(values - reach) - values
        return _contact(above, below, jnp.full_like(values, scale), lambda y: self.pull(x, y))


@record
class LevelTerm(Term):
    """function(x) <= 0, each output multiplied by a factor that `at` chooses."""

    function: Partial
    factors: Array
    magnitude: Array = dataclasses.field()
    stacked: int = static()
    owners: tuple[int, ...] = static()
    # A `Domain`, where other terms have walls.
    domain: Any = None

    linear = False
    trusted = False
    smooth = True
    chained = True

    def at(self, x: Array, reach: Array) -> Self:
        values, gradients = lax.stop_gradient(self._linearised(x))
        # Where the function is flat, its value says more about the scale than its slope does.
        slope = jnp.maximum(norm(gradients), divide(jnp.abs(values), reach))
        return dataclasses.replace(self, factors=divide(1, slope, 1))

    def scaled_as(self, other: Self) -> Self:
        return dataclasses.replace(self, factors=other.factors)

    def dual_from(self, other: Self, dual: Array) -> Array:
        return dual * other.factors / self.factors

    def apply(self, x: Array) -> Array:
        return self.factors * self._values(x)

    def project(self, values: Array) -> Array:
        return clip(None, jnp.zeros_like(values), values)

    def pull(self, x: Array, dual: Array) -> Array:
        return _beside_kinks(lambda z: Term.pull(self, z, dual), x)

    def normals(self, x: Array, dual: Array) -> Array:
        return (dual * self.factors)[:, None] * self._linearised(x)[1]

    def cuts(self, x: Array) -> Cuts:
        values, gradients = self._linearised(x)
        return Cuts(gradients, jnp.maximum(values, -(jnp.finfo(x.dtype).max ** 0.25))).unit()

    def gauge(self, x: Array, sizes: Array) -> Gauge:
        normals, excess = self.cuts(x)
        return Gauge(jnp.maximum(excess, 0), self.scales(sizes, normals))

    def understates(self, x: Array, allowed: Array) -> Array:
        # Where a function is as steep as a logarithm near zero, every cut is shallow.
        normals, excess = self.cuts(x)
        farther = self.cuts(x - jnp.where(excess > 0, _LOOK_AHEAD * allowed, 0) @ normals)
        shallow = (excess > 0) & (farther.excess > allowed) & (dot(farther.normals, normals) > 0)
        if self.domain is not None:
            # At a corner of a domain the next cut is as shallow, so compare with the slope inside.
            shallow |= self.domain.needed & (
                self._linearised(x)[0] > _STEEPEST * self.domain.slopes * allowed
            )
        return jnp.any(shallow)

    def contact(self, x: Array, sizes: Array) -> Contact:
        normals, excess = self.cuts(x)
        return _contact(excess, -jnp.inf, self.scales(sizes, normals), lambda y: y @ normals)

    def tangents(self, x: Array) -> Tangents:
        values, gradients = self._linearised(x)
        normals, excess = self.cuts(x)
        # One direction, made tangent to all the level surfaces at once where there is just one.
        direction = probe(x.size, x.dtype)
        if self.pieces == 1 and x.size > 1:
            direction = direction - dot(normals[0], direction) * normals[0]

        def slope(z: Array) -> Array:
            return jax.linear_transpose(jax.vjp(self._values, z)[1], values)((direction,))[0]

        bending = jax.jvp(slope, (x,), (direction,))[1]
        curvature = divide(bending, dot(direction, direction) * norm(gradients))
        return Tangents(normals, excess, jnp.where(jnp.isfinite(curvature), curvature, 0))

    @jax.jit
    def _values(self, x: Array) -> Array:
        def values(z: Array) -> Array:
            return _each(self.stacked, lambda fn: fn(z), self.function).ravel()

        return values(x) if self.domain is None else self.domain.extended(values, x)

    @jax.jit
    def _linearised(self, x: Array) -> tuple[Array, Array]:
        def jacobian(z: Array) -> Array:
            return _each(self.stacked, lambda fn: jax.jacrev(fn)(z), self.function)

        z = x if self.domain is None else self.domain.inside(x)
        values = _each(self.stacked, lambda fn: fn(z), self.function).ravel()
        gradients = _beside_kinks(jacobian, z).reshape(self.pieces, x.size)
        if self.domain is not None:
            values += jnp.where(self.domain.needed, gradients @ (x - z), 0)
        return values, gradients


def _on_support(sizes: Array, normals: Array) -> Array:
    return norm(jnp.where(normals == 0, 0, jnp.broadcast_to(sizes, normals.shape)))


def _contact(above: Array, below: Any, scales: Array, pull: Callable[[Array], Array]) -> Contact:
    margin = -NOISE_ROUNDINGS * epsilon(above) * scales
    at_upper, at_lower = above >= margin, below >= margin
    # Equalities all take the side that their sum is on.
    both = at_upper & at_lower
    upper = jnp.where(both, jnp.sum(jnp.where(both, above, 0)) >= 0, at_upper)
    sides = jnp.where(upper, 1, jnp.where(at_lower, -1, 0)).astype(above.dtype)
    return Contact(sides, jnp.where(upper, above, below), scales, pull)


def _each(count: int, fn: Any, functions: Any, *rows: Array) -> Any:
    """Calls `fn` on each of `count` functions, which are stacked only if there are several."""
    if count > 1:
        return jax.vmap(fn, axis_size=count)(functions, *rows)
    return jax.tree.map(lambda result: result[None], fn(functions, *(row[0] for row in rows)))


def _beside_kinks(gradient: Any, x: Array) -> Array:
    """Evaluates a gradient at x, or next to x where autodiff gives NaN, as for a norm at zero."""
    found = gradient(x)
    nudge = epsilon(x) * (norm(x) + epsilon(x)) * NOISE_ROUNDINGS * probe(x.size, x.dtype)
    return only_if(jnp.any(jnp.isnan(found)), lambda _: gradient(x + nudge), found)


def merge_rows(terms: Sequence[RowTerm]) -> RowTerm:
    """Returns one term with all the rows, in order."""
    lowers = [jnp.full_like(t.upper, -jnp.inf) if t.lower is None else t.lower for t in terms]
    return RowTerm(
        stacked([term.matrix for term in terms]),
        None if all(term.lower is None for term in terms) else jnp.concatenate(lowers),
        jnp.concatenate([term.upper for term in terms]),
        jnp.concatenate([term.factors for term in terms]),
        tuple(owner for term in terms for owner in term.owners),
        tuple(serial for term in terms for serial in term.serials),
        tuple(position for term in terms for position in term.positions),
        all(term.equality for term in terms),
    )
