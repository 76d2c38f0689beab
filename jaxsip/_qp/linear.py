"""The rows and bounds of a QP, with everything that a batch of points can share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, epsilon, norm, take
from jaxsip._linalg.hull import Hull, factorise
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.gradient import Excess
from jaxsip._qp.l1_bounds import L1Bounds
from jaxsip._qp.subspace import FIXED_POWER, Subspace
from jaxsip._tracing.instances import any_instance, jaxsip_typical
from jaxsip._tracing.records import record, static


@record
class EqualLimits:
    """The rows and bounds whose limits are equal, which is known only from their values.

    There is a slot for each variable at most, and those not in use hold zeros.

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

    def if_any(self, fn: Callable[[], Array], otherwise: Array) -> Array:
        return lax.cond(any_instance(jnp.any(self.used)), fn, lambda: otherwise)


@record
class Linear:
    """The QP has a multiplier for each of `rows`, and then for each of `bounds` or `l1_bounds`.

    Attributes:
        rows: Unit rows.
        bounds: Bounds that enter as rows, which they must beside eliminated equalities.
        box: Bounds that stay a clip.
        l1_bounds: Bounds on 1-norms, which need a `box`.
        equalities: Those that are eliminated.
        hull: Their factorisation.
        inverse: Takes a change in their values to the shortest step that makes it.
        equal_limits: Further equalities, which are eliminated too.
        reduced: The normals of the rows and bounds within the equalities, at unit length.
        gains: What those were multiplied by. A constraint that the equalities fix has zero.
        gram: reduced @ reduced.T, where that is cheaper than its factors.
        direct: Whether the active-set method takes the problem, and needs none of the above.
        subspace: For that method, what the equalities leave free.
        data_precision: For that method, the rounding of the rows if it is coarse.
    """

    rows: Rows | None = None
    bounds: Bounds | None = None
    box: Bounds | None = None
    l1_bounds: L1Bounds | None = None
    equalities: Rows | None = None
    hull: Hull | None = None
    inverse: Any = None
    equal_limits: EqualLimits | None = None
    reduced: Any = None
    gains: Array | None = None
    gram: Array | None = None
    direct: bool = static(False)
    subspace: Subspace | None = None
    data_precision: float = static(0.0)

    @property
    def meets_equalities(self) -> bool:
        return self.direct or self.hull is not None

    @property
    def row_count(self) -> int:
        norms = 0 if self.l1_bounds is None else len(self.l1_bounds.radii)
        return norms + (0 if self.reduced is None else len(self.reduced))

    def weakened(self, factor: Array) -> "Linear":
        """Divides the penalties of the soft rows."""
        if self.rows is None or self.rows.caps is None:
            return self
        return dataclasses.replace(
            self, rows=dataclasses.replace(self.rows, caps=self.rows.caps / factor)
        )

    def along(self, vectors: Array) -> Array:
        """Removes from vectors what would change an eliminated equality."""
        kept = vectors if self.hull is None else self.hull.along(vectors)
        if (equal_limits := self.equal_limits) is None or not vectors.size:
            return kept
        return equal_limits.if_any(
            lambda: kept - (kept @ equal_limits.basis.T) @ equal_limits.basis, kept
        )

    def to_equalities(self, x: Array) -> Array:
        """Returns the step from x to its projection onto the eliminated equalities.

        Each row's error is that of its own entries, so repeating the step refines it.
        """
        return self._to_equal_limits(x, self.to_hull(x))

    def to_hull(self, x: Array, met: Array | bool = False) -> Array:
        """Returns that step for the declared equalities that are not `met` already."""
        if self.equalities is None:
            return jnp.zeros_like(x)
        return jnp.where(met, 0, self.equalities.upper - self.equalities.matrix @ x) @ self.inverse

    def steadily_to_equalities(self, x: Array) -> Array:
        """Returns the same step with an error that ill-conditioned rows do not make erratic."""
        if self.hull is None or self.equalities is None:
            return self._to_equal_limits(x, jnp.zeros_like(x))
        basis, transform = self.hull
        return self._to_equal_limits(x, (transform @ self.equalities.upper - basis @ x) @ basis)

    def _to_equal_limits(self, x: Array, step: Array) -> Array:
        if (equal_limits := self.equal_limits) is None:
            return step

        def further() -> Array:
            limits = [part.upper for part in (self.rows, self.bounds) if part is not None]
            misfit = (x + step) @ equal_limits.normals - take(
                jnp.concatenate(limits), equal_limits.places
            )
            return (
                step
                - jnp.where(equal_limits.used & jnp.isfinite(misfit), misfit, 0)
                @ equal_limits.inverse
            )

        return equal_limits.if_any(further, step)

    def pull(self, multipliers: Array) -> Array:
        """Returns what the multipliers remove from a point, within the equalities."""
        return self.combined(multipliers if self.gains is None else divide(multipliers, self.gains))

    @property
    def _ends_in_identity(self) -> bool:
        return self.gains is None and self.bounds is not None

    def combined(self, weights: Array) -> Array:
        """Multiplies by reduced.T."""
        if self._ends_in_identity and (rows := self.rows) is not None:
            return weights[: len(rows.upper)] @ rows.matrix + weights[len(rows.upper) :]
        return weights @ self.reduced

    def values(self, step: Array) -> Array:
        """Multiplies by `reduced`."""
        if self._ends_in_identity and (rows := self.rows) is not None:
            return jnp.append(rows.matrix @ step, step)
        return step @ self.reduced.T

    def coupled(self, vector: Array) -> Array:
        """Multiplies by reduced @ reduced.T, in the cheapest way."""
        return self.values(self.combined(vector)) if self.gram is None else vector @ self.gram

    def excess(self, x: Array) -> Excess:
        """Returns by how much x passes the limits of the rows and of `bounds`."""
        parts = [] if self.rows is None else [(self.rows.matrix @ x, self.rows)]
        parts += [] if self.bounds is None else [(x, self.bounds)]  # type: ignore[list-item]
        return Excess.joined(
            [
                Excess(v - c.upper, None if c.lower is None else v - c.lower, c.caps)
                for v, c in parts
            ],
            x,
        )


def prepare(
    equalities: Rows | None,
    rows: Rows | None,
    box: Bounds | None,
    gram: bool = False,
    data_precision: float = 0.0,
) -> Linear:
    """Eliminates the equalities, and makes rows of the bounds."""
    linear = Linear(rows, box, equalities=equalities)
    parts = [] if rows is None else [rows.matrix]
    parts += [] if box is None else [jnp.eye(len(box.upper), dtype=box.upper.dtype)]
    if equalities is not None:
        hull = factorise(equalities.matrix, data_precision)
        linear = dataclasses.replace(linear, hull=hull, inverse=hull.transform.T @ hull.basis)
    if not parts:
        return linear
    normals = jnp.concatenate(parts)
    reduced, gains = linear.along(normals), None
    two_sided = rows is not None and rows.lower is not None
    if two_sided or (box is not None and equalities is not None):
        equal_limits = _equal_limits(linear, normals, reduced, data_precision)
        reduced = equal_limits.if_any(
            lambda: reduced - (reduced @ equal_limits.basis.T) @ equal_limits.basis, reduced
        )
        linear = dataclasses.replace(linear, equal_limits=equal_limits)
    if linear.hull is not None or linear.equal_limits is not None:
        lengths = norm(reduced)
        gains = divide(
            1, jnp.where(lengths > max(epsilon(lengths), data_precision) ** FIXED_POWER, lengths, 0)
        )
        reduced = gains[:, None] * reduced
    products = reduced @ reduced.T if gram else None
    return dataclasses.replace(linear, reduced=reduced, gains=gains, gram=products)


def with_clip(rows: Rows | None, box: Bounds | None) -> Linear:
    """Eliminates nothing, so that the bounds stay a clip."""
    return Linear(rows, box=box, reduced=None if rows is None else rows.matrix)


def _equal_limits(
    linear: Linear, normals: Array, reduced: Array, data_precision: float
) -> EqualLimits:
    """An instance whose limits differ from those of most is left to the fallback."""
    parts = [part for part in (linear.rows, linear.bounds) if part is not None]
    equal = [
        jnp.zeros(len(p.upper), bool) if p.lower is None else p.lower == p.upper for p in parts
    ]
    equal = [
        e if p.caps is None else e & jnp.isinf(p.caps) for p, e in zip(parts, equal, strict=True)
    ]
    typical = jaxsip_typical(jnp.concatenate(equal))

    slots, size = min(reduced.shape), reduced.shape[1]

    def factorised() -> EqualLimits:
        places = jnp.nonzero(typical, size=slots)[0].astype(jnp.int32)
        used = jnp.arange(slots) < jnp.sum(typical)
        basis, transform = factorise(jnp.where(used[:, None], reduced[places], 0), data_precision)
        inverse = transform.T @ basis
        return EqualLimits(used, places, normals[places].T, basis, inverse, inverse.T)

    blank, places = jnp.zeros((slots, size), reduced.dtype), jnp.zeros(slots, jnp.int32)
    unused = EqualLimits(places > 0, places, blank.T, blank, blank, blank.T)
    return lax.cond(any_instance(jnp.any(typical)), factorised, lambda: unused)
