"""The term for sets that are known by their projection."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import adjoint, divide, epsilon, norm, probe
from jaxsip._problem.capabilities import Blocks, Geometry, Interval, LinearMap, Members
from jaxsip._problem.linear_terms import BoundTerm
from jaxsip._problem.terms import (
    NOISE_ROUNDINGS,
    ActiveConstraints,
    Cuts,
    Term,
    Violations,
    find_active,
    for_each,
    on_support,
)
from jaxsip._qp.l1_bounds import L1Bounds
from jaxsip._sets.conic import ConicForm
from jaxsip._sets.parts import Tangents
from jaxsip._tracing.records import record, static

# A violation behind a linear map is divided by the map's gain along it, but by no less than this.
# Otherwise rounding in the image would pass for a long distance in x.
_SMALLEST_GAIN = 1e-3
# The scale of such a violation is at least this share of the image, whose rounding it inherits.
_IMAGE_SHARE = 0.1


@record
class SetTerm(Term):
    """Sets known by their projection. With several pieces, the functions' leaves are stacked."""

    projection: Partial
    # The function behind `tangents`, if the boundary is smooth.
    linearise: Partial | None
    # See `Projected`.
    bending: Partial | None
    # A bare field keeps the class attribute of `Term` from becoming a default.
    magnitude: Array = dataclasses.field()
    caps: Array | None = dataclasses.field()
    map: LinearMap | None = dataclasses.field()
    limits: Interval | None = dataclasses.field()
    blocks: Blocks | None = dataclasses.field()
    extent: Array | None = dataclasses.field()
    conic: ConicForm | None = dataclasses.field()
    l1_bounds: L1Bounds | None = dataclasses.field()
    # The number of values in each piece.
    width: int = static()
    owners: tuple[int, ...] = static()
    builtin: bool = static()
    geometry: Geometry = static()
    members: Members | None = static(None)

    @property
    def size(self) -> int:
        return self.pieces * self.width

    @property
    def in_place(self) -> bool:
        return self.map is None

    @property
    def entrywise(self) -> bool:  # type: ignore[override]
        return self.limits is not None

    def apply(self, x: Array) -> Array:
        if self.map is None:
            return jnp.tile(x, self.pieces)
        return for_each(self.pieces, lambda fn: fn(x), self.map.function).ravel()

    @jax.jit
    def project(self, values: Array) -> Array:
        pieces = self.by_piece(values)
        return for_each(self.pieces, lambda fn, z: fn(z), self.projection, pieces).ravel()

    def normals(self, x: Array, dual: Array) -> Array:
        pieces = self.by_piece(dual)
        if self.map is None:
            return pieces
        return for_each(self.pieces, lambda fn, y: adjoint(fn, x)(y), self.map.function, pieces)

    def tangents(self, x: Array) -> Tangents:
        stacked = for_each(self.pieces, lambda fn: fn(x), self.linearise)
        return jax.tree.map(lambda field: field[:, 0], stacked)

    def cuts(self, x: Array) -> Cuts:
        if not self.geometry.spherical:
            return super().cuts(x)
        normals, excess, _ = self.tangents(x)
        # These normals are accurate however shallow the cut, so one at the boundary is kept.
        inside = excess <= -NOISE_ROUNDINGS * epsilon(x) * norm(x)
        return Cuts(normals, excess).only(~inside)

    def scales(self, sizes: Array, normals: Array) -> Array:
        if self.geometry.smooth or self.map is not None:
            return super().scales(sizes, normals)
        # A projection, such as one by eigenvalues, may spread rounding over all that it moves.
        return on_support(sizes, normals)

    def violations(self, x: Array, sizes: Array) -> Violations:
        """Behind a linear map, this is the distance to the cut, which is a lower bound."""
        tangents = self.tangents(x) if self.geometry.smooth else None
        if tangents is not None and self.geometry.spherical:
            return Violations(jnp.maximum(tangents.excess, 0), self.scales(sizes, tangents.normals))
        values = self.apply(x)
        removed = values - self.project(values)
        length, normals = self.lengths(removed), self.normals(x, removed)
        if tangents is not None:
            # The tangent is taken from the user's data, where the projection has factorised them.
            length -= NOISE_ROUNDINGS * epsilon(x) * on_support(x, normals)
            return Violations(
                jnp.maximum(jnp.maximum(length, 0), tangents.excess),
                self.scales(sizes, tangents.normals),
            )
        scales = self.scales(sizes, normals)
        if self.map is None:
            return Violations(length, scales)
        slopes = norm(normals)
        gain = jnp.maximum(divide(slopes, length), _SMALLEST_GAIN)
        image = self.lengths(jnp.where(removed == 0, 0, values))
        scales = jnp.maximum(divide(scales, slopes), _IMAGE_SHARE * image)
        noise = NOISE_ROUNDINGS * epsilon(x) * jnp.maximum(image, on_support(x, normals))
        return Violations(jnp.where(length <= noise, length, length / gain), scales)

    def active_constraints(self, x: Array, sizes: Array) -> ActiveConstraints:
        values = self.apply(x)
        touched = self.adjoint(x, probe(self.size, x.dtype)) != 0
        scale = on_support(sizes, touched) / jnp.sqrt(
            jnp.maximum(jnp.sum(touched, dtype=x.dtype), 1)
        )
        nudge = 2 * NOISE_ROUNDINGS * epsilon(x) * scale
        above = values - self.project(values + nudge)
        below = self.project(values - nudge) - values
        return find_active(above, below, jnp.full_like(values, scale), lambda y: self.adjoint(x, y))


def is_lone(terms: Iterable[Term]) -> bool:
    """Says whether these are one hard term whose own projection is the nearest point."""
    match list(terms):
        case [SetTerm(map=None, caps=None, owners=[_]) | BoundTerm()]:
            return True
    return False
