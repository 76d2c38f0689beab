"""Bounds on 1-norms, which a QP takes exactly with one multiplier each.

Given those multipliers, every entry of the point is a soft threshold of its own, as it is a clip
given none for a box.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg import threshold
from jaxsip._linalg.arithmetic import dot
from jaxsip._tracing.records import record

# A threshold that has changed by this share is right to about its square.
_SETTLED = 1e-2


@record
class L1Bounds:
    """sum(covered * abs(x - centers)) <= radii, row by row. `covered` holds zeros and ones."""

    centers: Array
    covered: Array
    radii: Array

    def relative_to(self, anchor: Array) -> "L1Bounds":
        return dataclasses.replace(self, centers=self.centers - anchor[None])

    def times(self, factors: Array) -> "L1Bounds":
        """Restates the bounds on factors * x, where the factors are equal within each norm."""
        factors = jnp.broadcast_to(factors, self.centers.shape)
        each = jnp.max(self.covered * factors, axis=1)
        return L1Bounds(factors * self.centers, self.covered, each * self.radii)

    def removed(self, values: Array, guess: Array) -> tuple[Array, Array]:
        """Returns what projections take from values, one a row, and the thresholds that do so."""
        offsets = self.covered * (values - self.centers)

        def level(sizes: Array, radius: Array, guess: Array) -> Array:
            ends = jnp.zeros_like(guess), jnp.full_like(guess, jnp.inf)
            return threshold.level(sizes, radius, guess, ends, _SETTLED)

        levels = jax.vmap(level)(jnp.abs(offsets), self.radii, guess)
        return jnp.clip(offsets, -levels[:, None], levels[:, None]), levels

    def signs(self, x: Array) -> Array:
        """Returns the gradients of the norms, with zeros at their kinks."""
        return self.covered * jnp.sign(x[None] - self.centers)

    def excess(self, x: Array) -> Array:
        return dot(self.covered, jnp.abs(x[None] - self.centers)) - self.radii

    def shrunk(self, multipliers: Array, target: Array) -> tuple[Array, Array]:
        """Minimises |x - target|^2 / 2 plus the weighted norms, and marks the entries at kinks.

        An entry stays at a kink while its target is within that norm's weight of the kink, moved
        by the multipliers of the other norms there. Of two equal kinks, the later counts as the
        higher.
        """
        centers, weights = list(self.centers), list(multipliers[:, None] * self.covered)
        x, kink, held = target, target, jnp.zeros(target.shape, bool)
        for k, (center, weight) in enumerate(zip(centers, weights, strict=True)):
            offset = target - center
            for j in (j for j in range(len(centers)) if j != k):
                above = center >= centers[j] if j < k else center > centers[j]
                offset -= jnp.where(above, weights[j], -weights[j])
            x -= jnp.clip(offset, -weight, weight)
            here = jnp.abs(offset) < weight
            kink, held = jnp.where(here, center, kink), held | here
        return jnp.where(held, kink, x), held

    def shares(self, multipliers: Array, x: Array, normal: Array, near: Array) -> Array:
        """Returns each norm's part in a `normal` at x. An entry `near` a kink is at it."""
        most, offsets = multipliers[:, None] * self.covered, x[None] - self.centers
        held = jnp.abs(offsets) <= near
        shares = list(jnp.where(held, 0, most * jnp.sign(offsets)))
        for k in range(len(shares)):
            shares[k] += jnp.where(held[k], jnp.clip(normal - sum(shares), -most[k], most[k]), 0)
        return jnp.stack(shares)
