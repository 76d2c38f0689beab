"""Rows with one limit each, which are a non-negative slack, or with two equal limits.

Which of these a row is, and whether its limit is infinite, is known only at run time. An absent
limit has a slack and a multiplier of zero. An equality has a slack that stays zero, and a
multiplier of any sign.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._cones.base import WELL_INSIDE, Cone, Pair, Recovery, Scaling
from jaxsip._linalg.arithmetic import divide
from jaxsip._tracing.records import record


@record
class Nonnegative(Cone):
    """The slack is offset - sign * value.

    Attributes:
        barred: The limits that are inequalities.
        equal: Those that are equalities.
        sign: One for an upper limit, and minus one for a lower one.
    """

    barred: Array
    equal: Array
    sign: Array

    @classmethod
    def of(cls, lower: Array, upper: Array) -> tuple["Nonnegative", Array]:
        """Returns the cone and its offset. An absent limit is infinite."""
        offset, equal = jnp.where(upper < jnp.inf, upper, -lower)[None], (lower >= upper)[None]
        sign = jnp.where(upper < jnp.inf, 1, -1).astype(upper.dtype)[None]
        cone = cls(barred=(offset < jnp.inf) & ~equal, equal=equal, sign=sign)
        return cone, jnp.where(cone.present, offset, 0)

    @property
    def present(self) -> Array:
        return self.barred | self.equal

    def mixed_rows(self, width: int) -> int:
        return 0

    def slacks(self, values: Array, offset: Array) -> Array:
        return jnp.where(self.present, offset - self.sign * values, 0)

    def dual(self, multipliers: Array) -> Array:
        return self.sign * multipliers

    def multipliers(self, dual: Array) -> Array:
        signed = self.sign * dual
        return jnp.where(self.equal | self.barred & (signed > 0), signed, 0)

    def start(self, slacks: Array) -> Pair:
        size = jnp.maximum(jnp.abs(slacks), 1)
        return Pair(jnp.where(self.barred, size, 0), jnp.where(self.barred, 1 / size, 0))

    def start_within(self, slacks: Array) -> Pair:
        size = jnp.where(slacks > WELL_INSIDE, slacks, jnp.maximum(jnp.abs(slacks), 1))
        return Pair(jnp.where(self.barred, size, 0), jnp.where(self.barred, 1 / size, 0))

    def scaling(self, pair: Pair) -> "Ratios":
        return Ratios(self, pair)

    def split(self, difference: Array) -> Pair:
        slacks = jnp.where(self.barred, jnp.maximum(difference, 0), 0)
        return Pair(slacks, jnp.where(self.present, slacks - difference, 0))

    def split_and_inside(self, difference: Array) -> tuple[Pair, Pair]:
        """Only the ratio counts here. It holds an active limit, and ignores a slack one."""
        ratio = jnp.where(difference > 0, _ignored(difference), 1 / _ignored(difference))
        one = jnp.ones_like(difference)
        return self.split(difference), Pair(jnp.where(difference == 0, one, ratio), one)


def farthest(like: Array) -> float:
    """Returns the greatest slack that the method can start from. A farther limit has no effect."""
    return _ignored(like) ** 0.5


def _ignored(like: Array) -> float:
    """Returns a softness at which a row has no effect, and whose square is still a float."""
    return float(jnp.finfo(like.dtype).max) ** 0.45


class Ratios(Scaling):
    """H is s / z."""

    def __init__(self, cone: Nonnegative, pair: Pair) -> None:
        self.cone, self.pair = cone, pair
        self.inverse = divide(cone.barred, pair.multipliers)
        ratios = jnp.minimum(pair.slacks * self.inverse, _ignored(self.inverse))
        self.softness = self.ratios = jnp.where(cone.present, ratios, _ignored(ratios))

    def correction(self, product: Array, predicted: Pair) -> Array:
        return (predicted.slacks * predicted.multipliers - product) * self.inverse

    def right_side(
        self, residual: Array, weight: Array, correction: Array
    ) -> tuple[Array, Recovery]:
        aim = weight * self.pair.slacks + correction

        def recovered(dual: Array, _: Array) -> Pair:
            return self.changes(aim, self.cone.sign * dual)

        return self.cone.dual(aim - residual), recovered

    def changes(self, aim: Array, of_multipliers: Array) -> Pair:
        of_multipliers = jnp.where(self.cone.present, of_multipliers, 0)
        return Pair(-aim - self.ratios * of_multipliers, of_multipliers)

    def decrease(self, change: Pair) -> Array:
        of_slacks = divide(-change.slacks, self.pair.slacks)
        return jnp.maximum(of_slacks, -change.multipliers * self.inverse)
