"""The form in which equalities are eliminated and bounds are rows. A batch can share all of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import added, take
from jaxsip._linalg.hull import Hull, factorise, unit_gains
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.gradient import Excess
from jaxsip._qp.linear import Linear, Multipliers
from jaxsip._qp.pool import Pool
from jaxsip._tracing.instances import any_instance, jaxsip_typical
from jaxsip._tracing.records import record


@record
class EqualLimits:
    """The rows and bounds that are equalities by their values alone.

    Eliminating them too makes a plant beside a ball six times faster. There is a slot for each
    variable at most, and those not in use hold zeros.

    Attributes:
        used: Which slots are in use.
        places: Of each slot's constraint among the rows and bounds.
        normals: Of those constraints, as columns.
        basis: Of the normals, within the other equalities.
        inverse: Takes a change in their values to the shortest step that makes it.
        transposed: `inverse` again, since a product from the left is twice as fast.
    """

    used: Array
    places: Array
    normals: Array
    basis: Array
    inverse: Array
    transposed: Array

    @classmethod
    def of(
        cls, equal: Array, normals: Array, reduced: Array, data_precision: float
    ) -> "EqualLimits":
        """An instance whose limits differ from those of most is left to the fallback."""
        typical, slots, size = jaxsip_typical(equal), min(reduced.shape), reduced.shape[1]

        def factorised() -> EqualLimits:
            places = jnp.nonzero(typical, size=slots)[0].astype(jnp.int32)
            used = jnp.arange(slots) < jnp.sum(typical)
            hull = factorise(jnp.where(used[:, None], reduced[places], 0), data_precision)
            return cls(used, places, normals[places].T, hull.basis, hull.inverse, hull.inverse.T)

        blank, places = jnp.zeros((slots, size), reduced.dtype), jnp.zeros(slots, jnp.int32)
        unused = cls(places > 0, places, blank.T, blank, blank, blank.T)
        return lax.cond(any_instance(jnp.any(typical)), factorised, lambda: unused)

    def if_any(self, fn: Callable[[], Array], otherwise: Array) -> Array:
        return lax.cond(any_instance(jnp.any(self.used)), fn, lambda: otherwise)

    def along(self, vectors: Array) -> Array:
        return self.if_any(lambda: vectors - (vectors @ self.basis.T) @ self.basis, vectors)


@record
class Eliminated(Linear):
    """C is the `rows` and then the `bounds`, within the equalities.

    Attributes:
        inverse: That of the `hull`.
        reduced: C, if any equality may change it.
        gram: C C', where that is cheaper than its factors. It halves the time on many rows.
    """

    equalities: Rows | None = None
    rows: Rows | None = None
    bounds: Bounds | None = None
    hull: Hull | None = None
    inverse: Any = None
    equal_limits: EqualLimits | None = None
    reduced: Any = None
    gains: Array | None = None
    gram: Array | None = None

    @classmethod
    def of(
        cls,
        equalities: Rows | None,
        rows: Rows | None,
        bounds: Bounds | None,
        gram: bool = False,
        data_precision: float = 0.0,
    ) -> "Eliminated":
        form = cls(equalities, rows, bounds)
        if equalities is not None:
            hull = factorise(equalities.matrix, data_precision)
            form = dataclasses.replace(form, hull=hull, inverse=hull.inverse)
        if not form.row_count:
            return form
        parts = [] if rows is None else [rows.matrix]
        parts += [] if bounds is None else [jnp.eye(len(bounds.upper), dtype=bounds.upper.dtype)]
        normals = jnp.concatenate(parts)
        reduced, equal = form.along(normals), None
        if (rows is not None and rows.lower is not None) or (bounds and equalities):
            equal = EqualLimits.of(form._pool.limits.equal, normals, reduced, data_precision)
            reduced = equal.along(reduced)
        if equalities or equal:
            gains = unit_gains(reduced, data_precision)
            reduced = gains[:, None] * reduced
            form = dataclasses.replace(form, equal_limits=equal, reduced=reduced, gains=gains)
        return dataclasses.replace(form, gram=reduced @ reduced.T) if gram else form

    @property
    def _pool(self) -> Pool:
        return Pool.of([] if self.rows is None else [self.rows], self.bounds)

    @property
    def row_count(self) -> int:
        return sum(len(part.upper) for part in (self.rows, self.bounds) if part is not None)

    def along(self, vectors: Array) -> Array:
        kept = vectors if self.hull is None else self.hull.along(vectors)
        return (
            kept if self.equal_limits is None or not vectors.size else self.equal_limits.along(kept)
        )

    def to_equalities(self, x: Array, *, steadily: bool = False) -> Array:
        if steadily and self.hull is not None and self.equalities is not None:
            basis, transform = self.hull
            step = (transform @ self.equalities.upper - basis @ x) @ basis
        else:
            step = self.to_hull(x)
        if (equal := self.equal_limits) is None:
            return step

        def further() -> Array:
            misfit = (x + step) @ equal.normals - take(self._pool.limits.upper, equal.places)
            return step - jnp.where(equal.used & jnp.isfinite(misfit), misfit, 0) @ equal.inverse

        return equal.if_any(further, step)

    def to_hull(self, x: Array, met: Array | bool = False) -> Array:
        if self.equalities is None:
            return jnp.zeros_like(x)
        return jnp.where(met, 0, self.equalities.upper - self.equalities.matrix @ x) @ self.inverse

    def values(self, step: Array) -> Array:
        return self._pool.values(step) if self.reduced is None else step @ self.reduced.T

    def combined(self, weights: Array) -> Array:
        return self._pool.adjoint(weights) if self.reduced is None else weights @ self.reduced

    def coupled(self, weights: Array) -> Array:
        return super().coupled(weights) if self.gram is None else weights @ self.gram

    def excess(self, x: Array) -> Excess:
        parts = [] if self.rows is None else [Excess.of(self.rows.matrix @ x, self.rows)]
        return Excess.joined(
            parts + ([] if self.bounds is None else [Excess.of(x, self.bounds)]), x
        )

    def packed(self, duals: Multipliers) -> list[Array]:
        return [own for own in duals[1:] if own is not None]

    def unpacked(
        self, multipliers: Array, clipped: Any, rest: Array, equalities: int
    ) -> Multipliers:
        def left(multipliers: Array) -> Array:
            return rest - self._pool.adjoint(multipliers) if self.row_count else rest

        found = multipliers
        if (equal := self.equal_limits) is not None:
            found = equal.if_any(
                lambda: added(multipliers, equal.places, left(multipliers) @ equal.transposed),
                multipliers,
            )
        count = 0 if self.rows is None else len(self.rows.upper)
        of_hull = None if self.hull is None else self.hull.multipliers(left(found))
        return Multipliers(of_hull, found[:count], found[count:])
