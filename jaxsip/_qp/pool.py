"""The constraints that the active-set method chooses among."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._qp.constraints import Bounds, Rows


class Pool(NamedTuple):
    """The constraints, numbered rows first and then the entries of x."""

    rows: Rows | None
    box: Bounds | None
    # Each constraint may be violated by this much, beyond the threshold.
    margins: Any = None

    @property
    def row_count(self) -> int:
        return 0 if self.rows is None else len(self.rows.upper)

    @property
    def size(self) -> int:
        return self.row_count + (0 if self.box is None else len(self.box.upper))

    def values(self, x: Array) -> Array:
        from_rows = [] if self.rows is None else [self.rows.matrix @ x]
        return jnp.concatenate(from_rows + ([] if self.box is None else [x]))

    @property
    def caps(self) -> Array | None:
        if self.rows is None or self.rows.caps is None:
            return None
        return jnp.pad(self.rows.caps, (0, self.size - self.row_count), constant_values=jnp.inf)

    def limits(self, held: Array | None = None) -> tuple[Array, Array]:
        parts = [part for part in (self.rows, self.box) if part is not None]
        lower = [jnp.full_like(p.upper, -jnp.inf) if p.lower is None else p.lower for p in parts]
        low, high = jnp.concatenate(lower), jnp.concatenate([part.upper for part in parts])
        if held is None:
            return low, high
        return (
            jnp.where(held > 0, high, jnp.where((held < 0) | (self.caps == 0), -jnp.inf, low)),
            jnp.where(held < 0, low, jnp.where((held > 0) | (self.caps == 0), jnp.inf, high)),
        )

    def excess(self, x: Array) -> Array:
        values, (lower, upper) = self.values(x), self.limits()
        return jnp.maximum(values - upper, lower - values)

    def around(self, anchor: Array) -> "Pool":
        """Returns the same constraints on the step from `anchor`, which has more digits than x."""
        rows, box = self.rows, self.box
        if rows is not None:
            values = rows.matrix @ anchor
            lower = None if rows.lower is None else rows.lower - values
            rows = Rows(rows.matrix, lower, rows.upper - values, caps=rows.caps)
        if box is not None:
            box = Bounds(box.lower - anchor, box.upper - anchor)
        return Pool(rows, box, self.margins)

    def constraint(self, index: Array, sign: Array, like: Array, held: Any) -> "Constraint":
        """Returns the upper (sign 1) or lower (sign -1) side of a constraint."""
        normal = (jnp.arange(like.size) == index - self.row_count).astype(like.dtype)
        if self.rows is not None:
            row = lax.dynamic_index_in_dim(self.rows.matrix, index, keepdims=False)
            normal = jnp.where(index < self.row_count, row, normal)
        lower, upper, cap = jax.tree.map(
            lambda v: lax.dynamic_index_in_dim(v, index, keepdims=False),
            (*self.limits(held), self.caps),
        )
        offset = jnp.where(sign > 0, upper, -lower)
        equality = lower == upper if cap is None else (lower == upper) & jnp.isinf(cap)
        return Constraint(sign * normal, offset, index, sign, equality, jnp.zeros_like(sign), cap)


class Constraint(NamedTuple):
    """normal . x <= offset, alone or stacked in slots. A free slot has sign zero."""

    normal: Array
    offset: Array
    number: Array
    sign: Array
    equality: Array
    multiplier: Array
    # None in a pool without soft rows.
    cap: Any
