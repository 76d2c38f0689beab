"""Eliminates the equalities that a batch shares, so that each instance's QP is smaller.

The other constraints become unit rows on the coordinates of what the equalities leave free.
Where half as many equalities as variables are shared, that is 4.5 times faster.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide
from jaxsip._linalg.basis import in_whole_blocks
from jaxsip._linalg.hull import unit_gains
from jaxsip._linalg.sparse import dense
from jaxsip._qp.active_set import Result
from jaxsip._qp.equalities import Equalities
from jaxsip._qp.pool import Limits, Normals, Pool
from jaxsip._tracing.instances import jaxsip_typical
from jaxsip._tracing.records import record, static
from jaxsip._tracing.sharing import only_if_shared

# So many equalities may depend on the others, as one does in a transport problem.
_SPARE = 4
# Where values decide what is free, a frame of this width or more has a narrower twin. In a power
# grid, whose balances leave a sixth free, that saves a quarter to two fifths of the time.
_NARROWED_FROM = 96
# The twin is this many times narrower, so it is used only where it saves most of each product.
_NARROWING = 4

Method = Callable[[Normals, Limits, Array, Array], Result]


class Frame(NamedTuple):
    """Orthonormal rows padded with zeros, and in that basis all but the leading constraints."""

    basis: Array
    normals: Normals


@record
class Subspace:
    """What the equalities leave free.

    Attributes:
        usable: False if the instances have rows of their own, or if more is free than fits.
        equalities: Those that are eliminated.
        frames: Coordinates for what is free, from narrow to wide. The first that fits is used.
        gains: What the normals in those were multiplied by: zero if the equalities fix them.
        leading: The number of rows that are known at trace time to be equalities.
    """

    usable: Array
    equalities: Equalities
    frames: tuple[Frame, ...]
    gains: Array
    leading: int = static()

    @classmethod
    def of(
        cls, pool: Pool, size: int, leading: int, by_value: bool, data_precision: float
    ) -> "Subspace":
        """With `by_value`, also eliminates the limits that are equal in most instances."""
        equal = jaxsip_typical(pool.limits.equal) if by_value else None
        eliminate = functools.partial(_eliminated, size, leading, pool.has_bounds, data_precision)
        return only_if_shared(eliminate, pool.matrices, equal)

    def suits(self, limits: Limits) -> Array:
        """Says whether an instance has the equalities that were eliminated."""
        if self.equalities.places is None:
            return self.usable
        return self.usable & jnp.all(self.equalities.chosen(limits.equal) | ~self.equalities.used)

    def project(self, method: Method, pool: Pool, point: Array, multipliers: Array) -> Result:
        """Runs `method` within the equalities. See `active_set.project` for the arguments."""
        onto = self.equalities.step(self.equalities.chosen(pool.limits.upper))
        rest = jax.tree.map(lambda v: v[self.leading :], pool.limits.minus(pool.values(onto)))
        live = self.gains > 0
        limits = Limits(
            jnp.where(live, self.gains * rest.lower, -jnp.inf),
            jnp.where(live, self.gains * rest.upper, jnp.inf),
            None if rest.caps is None else divide(rest.caps, self.gains),
        )
        before = multipliers[self.leading :]

        def within(frame: Frame) -> Result:
            found = method(frame.normals, limits, frame.basis @ point, divide(before, self.gains))
            return found._replace(point=found.point @ frame.basis)

        too_narrow = sum(frame.normals.width > len(frame.basis) for frame in self.frames[:-1])
        found = lax.switch(too_narrow, [functools.partial(within, frame) for frame in self.frames])
        step = onto + found.point
        after = jnp.where(live, self.gains * found.multipliers, before)
        change = jnp.pad(after - before, (self.leading, 0))
        multipliers = self.equalities.with_multipliers(
            jnp.append(multipliers[: self.leading], after), point - step - pool.adjoint(change)
        )
        return found._replace(point=step, multipliers=multipliers)


def _eliminated(
    size: int, leading: int, bounds: bool, data_precision: float, matrices: Any, equal: Array | None
) -> Subspace:
    rows = jnp.concatenate(list(map(dense, matrices)))
    if equal is None:
        equalities = Equalities.leading(rows[:leading], data_precision)
    else:
        normals = jnp.concatenate([rows] + [jnp.eye(size, dtype=rows.dtype)] * bounds)
        slots = min(len(equal), max(size, leading))
        equalities = Equalities.by_value(equal, normals, slots, data_precision)
    hull = equalities.hull
    width = in_whole_blocks(min(max(size - leading, 0) + _SPARE, size))
    freedom = size - jnp.sum(jnp.any(hull.basis != 0, axis=1), dtype=jnp.int32)
    basis = hull.complement(width)
    columns = jnp.concatenate([basis @ rows[leading:].T] + [basis] * bounds, axis=1)
    gains = unit_gains(columns.T, data_precision)
    columns *= gains[None]
    narrow = equal is not None and width >= _NARROWED_FROM
    widths = [in_whole_blocks(width // _NARROWING)] * narrow + [width]
    frames = tuple(Frame(basis[:w], Normals(columns[:w].T, columns[:w], freedom)) for w in widths)
    usable = (freedom <= width) & (freedom < size)
    return Subspace(
        usable=usable, equalities=equalities, frames=frames, gains=gains, leading=leading
    )
