"""The term for sets that are known by a convex function."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, probe
from jaxsip._problem.capabilities import Geometry
from jaxsip._problem.terms import (
    NOISE_ROUNDINGS,
    ActiveConstraints,
    Cuts,
    Term,
    Violations,
    find_active,
    for_each,
)
from jaxsip._qp.constraints import clip
from jaxsip._sets.parts import Tangents
from jaxsip._tracing.instances import only_if
from jaxsip._tracing.records import record, static

if TYPE_CHECKING:
    from jaxsip._problem.domain import Domain

# A cut only bounds the distance to a sublevel set from below. So the judge checks that the set does
# begin within this many tolerances behind the cut.
_LOOK_AHEAD = 20
# Near the edge of its domain a function can be arbitrarily steep, which makes every cut shallow.
# Its value is therefore divided by at most this many times its slope well inside the domain.
_STEEPEST = 30


@record
class LevelTerm(Term):
    """function(x) <= 0, each output multiplied by a factor that `at` chooses."""

    function: Partial
    factors: Array
    magnitude: Array = dataclasses.field()
    stacked: int = static()
    owners: tuple[int, ...] = static()
    geometry: Geometry = static()
    # In the units of the function.
    penalties: Array | None = None
    # Present where other terms imply bounds.
    domain: "Domain | None" = None

    linear = False
    builtin = False

    @classmethod
    def of(
        cls,
        function: Partial,
        magnitude: Array,
        owners: tuple[int, ...],
        *,
        stacked: int = 1,
        has_kinks: bool = True,
        penalties: Array | None = None,
    ) -> "LevelTerm":
        """Returns the unscaled term of `stacked` functions, given the owner of each output."""
        return cls(
            function=function,
            factors=jnp.ones(len(owners), magnitude.dtype),
            magnitude=magnitude,
            stacked=stacked,
            owners=owners,
            geometry=Geometry(smooth=True, has_kinks=has_kinks, scalar_constraints=True),
            penalties=penalties,
        )

    @property
    def caps(self) -> Array | None:  # type: ignore[override]
        return None if self.penalties is None else self.penalties / self.factors

    def weighted(self, factor: Array) -> Self:
        if self.penalties is None:
            return self
        return dataclasses.replace(self, penalties=self.penalties * factor)

    def at(self, x: Array, scale: Array) -> Self:
        values, gradients = lax.stop_gradient(self._linearised(x))
        # Where the function is flat, its value says more about the scale than its slope does.
        slope = jnp.maximum(norm(gradients), divide(jnp.abs(values), scale))
        return dataclasses.replace(self, factors=divide(1, slope, 1))

    def scaled_as(self, other: Self) -> Self:
        domain = self.domain and dataclasses.replace(self.domain, rigid=True)
        return dataclasses.replace(self, factors=other.factors, domain=domain)

    def dual_from(self, other: Self, dual: Array) -> Array:
        return dual * other.factors / self.factors

    def apply(self, x: Array) -> Array:
        return self.factors * self._values(x)

    def project(self, values: Array) -> Array:
        return clip(None, jnp.zeros_like(values), values)

    def adjoint(self, x: Array, dual: Array) -> Array:
        return self._beside_kinks(lambda z: Term.adjoint(self, z, dual), x)

    def normals(self, x: Array, dual: Array) -> Array:
        return (dual * self.factors)[:, None] * self._linearised(x)[1]

    def cuts(self, x: Array) -> Cuts:
        values, gradients = self._linearised(x)
        return Cuts(gradients, jnp.maximum(values, -(jnp.finfo(x.dtype).max ** 0.25))).unit()

    def violations(self, x: Array, sizes: Array) -> Violations:
        normals, excess = self.cuts(x)
        return Violations(jnp.maximum(excess, 0), self.scales(sizes, normals))

    def understates_distance(self, x: Array, allowed: Array) -> Array:
        # Where a function is as steep as a logarithm near zero, every cut is shallow.
        normals, excess = self.cuts(x)
        step = jnp.where(excess > 0, _LOOK_AHEAD * allowed, 0) @ normals
        # A step into one set may lead out of another that faces it.
        farther, expected = self.cuts(x - step), jnp.maximum(excess - normals @ step, 0)
        shallow = (excess > 0) & (farther.excess > expected + allowed)
        shallow &= dot(farther.normals, normals) > 0
        if self.domain is not None:
            # At a corner of a domain the next cut is as shallow, so compare with the slope inside.
            shallow |= self.domain.needed & (
                self._linearised(x)[0] > _STEEPEST * self.domain.slopes * allowed
            )
        return jnp.any(shallow)

    def active_constraints(self, x: Array, sizes: Array) -> ActiveConstraints:
        normals, excess = self.cuts(x)
        return find_active(excess, -jnp.inf, self.scales(sizes, normals), lambda y: y @ normals)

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
            return for_each(self.stacked, lambda fn: fn(z), self.function).ravel()

        return values(x) if self.domain is None else self.domain.extended(values, x)

    @jax.jit
    def _linearised(self, x: Array) -> tuple[Array, Array]:
        def jacobian(z: Array) -> Array:
            return for_each(self.stacked, lambda fn: jax.jacrev(fn)(z), self.function)

        z = x if self.domain is None else self.domain.inside(x)
        values = for_each(self.stacked, lambda fn: fn(z), self.function).ravel()
        gradients = self._beside_kinks(jacobian, z).reshape(self.pieces, x.size)
        if self.domain is not None:
            values += jnp.where(self.domain.needed, gradients @ (x - z), 0)
        return values, gradients

    def _beside_kinks(self, gradient: Any, x: Array) -> Array:
        """Evaluates a gradient at x, or beside x where autodiff gives NaN, as for a norm at 0."""
        found = gradient(x)
        if not self.geometry.has_kinks:
            return found
        nudge = epsilon(x) * (norm(x) + epsilon(x)) * NOISE_ROUNDINGS * probe(x.size, x.dtype)
        return only_if(jnp.any(jnp.isnan(found)), lambda _: gradient(x + nudge), found)
