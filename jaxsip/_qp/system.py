"""The rows, the cuts and the 1-norms of a QP as one matrix A, which is never assembled."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import dot
from jaxsip._qp.constraints import clip
from jaxsip._qp.gradient import Excess
from jaxsip._qp.linear import PolyhedralForm

# The Gram matrix of cuts serves one projection only, so it is formed for this many at most.
_MAX_GRAM_CUTS = 64


class Point(NamedTuple):
    """Where some multipliers lead.

    Attributes:
        multipliers: Of the rows, the 1-norms and the cuts, in the units of `System.gains`.
        unclipped: The step that the rows and the cuts alone would make.
        step: That after the norms and the box.
        free: The entries of `step` that follow `unclipped`.
        excess: Of all the constraints there.
    """

    multipliers: Array
    unclipped: Array
    step: Array
    free: Array
    excess: Excess


class System:
    """Everything is relative to the anchor. `start` holds multipliers in the caller's units."""

    def __init__(
        self,
        linear: PolyhedralForm,
        anchor: Array,
        normals: Array,
        excess: Array,
        to_target: Array,
        start: Array,
    ) -> None:
        self.linear, self.anchor, self.normals, self.cut_excess = linear, anchor, normals, excess
        self.reduced_normals = linear.along(normals)
        self.l1_bounds = linear.l1_bounds and linear.l1_bounds.relative_to(anchor)
        count = linear.row_count + (0 if self.l1_bounds is None else len(self.l1_bounds.radii))
        self.norms = slice(linear.row_count, count)
        gains = jnp.ones(count, anchor.dtype) if linear.gains is None else linear.gains
        if self.l1_bounds is not None:
            # A norm's gradient is as long as the root of the number of entries that are off center.
            shrunk, _ = self.l1_bounds.shrunk(start[self.norms], to_target - self.combine(start))
            signs = self.l1_bounds.signs(shrunk)
            gains = gains.at[self.norms].set(lax.rsqrt(jnp.maximum(dot(signs, signs), 1)))
        self.gains = jnp.append(gains, jnp.ones_like(excess))

    def settled(self, multipliers: Array, unclipped: Array) -> tuple[Array, Array]:
        """Applies the norms and the box, and says which entries they leave free."""
        step, held, box = unclipped, jnp.array(False), self.linear.box
        if self.l1_bounds is not None:
            step, held = self.l1_bounds.shrunk((self.gains * multipliers)[self.norms], step)
        if box is None:
            return step, ~held
        clipped = clip(box.lower - self.anchor, box.upper - self.anchor, step)
        return clipped, (clipped == step) & ~held

    def norms_excess(self, step: Array) -> Array:
        return (
            step[:0]
            if self.l1_bounds is None
            else self.gains[self.norms] * self.l1_bounds.excess(step)
        )

    def combine(self, multipliers: Array) -> Array:
        """Multiplies by the part of A' that is linear."""
        rows, from_cuts = self.norms.start, multipliers[self.norms.stop :] @ self.reduced_normals
        return from_cuts + self.linear.combined(multipliers[:rows]) if rows else from_cuts

    def at(self, multipliers: Array, unclipped: Array) -> Point:
        step, free = self.settled(multipliers, unclipped)
        rows = self.linear.excess(self.anchor + step)
        if self.linear.gains is not None:
            rows = rows.times(self.linear.gains)
        others = jnp.append(self.norms_excess(step), self.cut_excess + self.normals @ step)
        excess = Excess.joined([rows, Excess(others, None)], step)
        return Point(multipliers, unclipped, step, free, excess)

    def gram(self, point: Point, freedom: Array | None = None) -> Callable[[Array], Array]:
        """Returns the product with A diag(freedom) A' at a point, in its cheapest form."""
        cuts, count = self.reduced_normals, self.norms.start
        if self.l1_bounds is not None:
            signs = self.gains[self.norms, None] * self.l1_bounds.signs(point.step)
            cuts = jnp.concatenate([signs, cuts])
        if not count and len(cuts) <= min(2 * len(self.anchor), _MAX_GRAM_CUTS):
            scaled = cuts if freedom is None else cuts * freedom[None]
            return (scaled @ cuts.T).__matmul__
        if freedom is None and not len(cuts):
            return self.linear.coupled

        def product(vector: Array) -> Array:
            move = vector[count:] @ cuts
            move = move if not count else move + self.linear.combined(vector[:count])
            move = move if freedom is None else freedom * move
            return cuts @ move if not count else jnp.append(self.linear.values(move), cuts @ move)

        return product
