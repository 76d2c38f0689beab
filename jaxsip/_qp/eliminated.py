"""The form in which equalities are eliminated and bounds are rows. A batch can share all of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.hull import Hull, factorise, unit_gains
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.equalities import Equalities
from jaxsip._qp.gradient import Excess
from jaxsip._qp.linear import Multipliers, PolyhedralForm
from jaxsip._qp.pool import Pool
from jaxsip._tracing.instances import any_instance, jaxsip_typical
from jaxsip._tracing.records import record


@record
class Eliminated(PolyhedralForm):
    """C is the `rows` and then the `bounds`, within the equalities.

    Attributes:
        inverse: That of the `hull`.
        equal_limits: The rows and bounds that are equalities by their values alone. Eliminating
            them too makes a control problem beside a ball six times faster. An instance whose
            limits differ from those of most is left to the fallback.
        reduced: C, if any equality may change it.
        gram: C C', where that is cheaper than its factors. It halves the time on many rows.
    """

    equalities: Rows | None = None
    rows: Rows | None = None
    bounds: Bounds | None = None
    hull: Hull | None = None
    inverse: Any = None
    equal_limits: Equalities | None = None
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
            equal = _equal_limits(form._pool.limits.equal, reduced, data_precision)
            reduced = _along(equal, reduced)
        if equalities or equal is not None:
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
        if self.equal_limits is None or not vectors.size:
            return kept
        return _along(self.equal_limits, kept)

    def to_equalities(self, x: Array, *, steadily: bool = False) -> Array:
        if steadily and self.hull is not None and self.equalities is not None:
            basis, transform = self.hull
            step = (transform @ self.equalities.upper - basis @ x) @ basis
        else:
            step = self.to_hull(x)
        if (equal := self.equal_limits) is None:
            return step

        def further() -> Array:
            return step + equal.step(
                equal.chosen(self._pool.limits.upper - self._pool.values(x + step))
            )

        return _if_any(equal, further, step)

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
            found = _if_any(
                equal, lambda: equal.with_multipliers(multipliers, left(multipliers)), multipliers
            )
        count = 0 if self.rows is None else len(self.rows.upper)
        of_hull = None if self.hull is None else self.hull.multipliers(left(found))
        return Multipliers(of_hull, found[:count], found[count:])


def _equal_limits(equal: Array, normals: Array, data_precision: float) -> Equalities:
    """Most problems have no equal limits, and then nothing is factorised."""
    typical = jaxsip_typical(equal)

    def factorised() -> Equalities:
        return Equalities.by_value(typical, normals, min(normals.shape), data_precision)

    def unused() -> Equalities:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(factorised))

    return lax.cond(any_instance(jnp.any(typical)), factorised, unused)


def _if_any(equal: Equalities, fn: Callable[[], Array], otherwise: Array) -> Array:
    return lax.cond(any_instance(jnp.any(equal.used)), fn, lambda: otherwise)


def _along(equal: Equalities, vectors: Array) -> Array:
    return _if_any(equal, lambda: equal.hull.along(vectors), vectors)
