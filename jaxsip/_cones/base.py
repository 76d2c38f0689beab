"""What the interior-point method asks of a cone.

The method keeps slacks s inside the cone and multipliers z inside its dual. A Newton step obeys

    ds + H dz = -aim,    aim = weight * s + the second-order correction,

where H is the cone's *scaling*, for which H z = s. Near the answer H has eigenvalues as small as
the duality gap and as large as its inverse, so writing it out would round the small ones away.
Instead each cone *mixes* its rows by a matrix T that makes T H T' diagonal. The linear system is
then that of a linear program, with that diagonal as the *softness* of the mixed rows.

An array holds many cones of one kind. Its first axis runs over the entries of one cone, and every
method treats all further axes entry by entry.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.lanewise import column_maxima, column_sums

# A pair on the boundary is moved inside by eps to this power of its size, to give it a scaling.
# That distance is the error in the scaling. Eps over it is the rounding, which does less harm.
_DEPTH_POWER = 0.8
# A multiplier of zero has no rounding, and is moved less by eps to this power. Its cone then adds
# no curvature, even beside that of an entry which hardly affects the cost.
_SLACK_POWER = 1.0
# A start is well inside a cone from this depth. From nearer, a path takes many steps to centre.
WELL_INSIDE = 1e-6


class Pair(NamedTuple):
    """Slacks and multipliers, or changes in them."""

    slacks: Array
    multipliers: Array


class Link(NamedTuple):
    """A term column column' / curvature of T H T' that is not diagonal.

    The linear system gets one more variable for it, which keeps a wide cone sparse.
    """

    column: Array
    curvature: Array


# Takes the multipliers of the mixed rows and the variables of the links, as the linear system has
# found them, and returns the changes in the slacks and multipliers.
Recovery = Callable[[Array, Array], Pair]


class Scaling:
    """The scaling at one pair. Unless a subclass says otherwise, T is the identity."""

    softness: Array
    link: Link | None = None

    def mixed(self, rows: Array) -> Array:
        """Multiplies by T."""
        return rows

    def unmixed(self, multipliers: Array) -> Array:
        """Multiplies by the transpose of T."""
        return multipliers

    def correction(self, product: Array, predicted: Pair) -> Array:
        """Returns the corrector's part of the aim, in a form that is linear in it.

        With o the product that vanishes for a complementary pair, the step then has

            s o dz + ds o z = product - weight (s o z) - (the product of the predicted changes).
        """
        raise NotImplementedError

    def right_side(
        self, residual: Array, weight: Array, correction: Array
    ) -> tuple[Array, Recovery]:
        """Returns T (residual - aim), for a step that lowers s - slacks(x) by `residual`."""
        raise NotImplementedError

    def decrease(self, change: Pair) -> Array:
        """Returns one over the multiple of a change that reaches the boundary.

        No step is longer than one, so a result below one need only be an upper bound.
        """
        raise NotImplementedError


class Cone:
    """A kind of cone. It is a pytree, whose arrays have one entry for each cone.

    Attributes:
        dual_depth: On the central path near a smooth part of the boundary, the multipliers' depth
            adds this many times as much to s . z as the slacks' depth does.
        has_link: Whether its scaling has a `Link`.
        is_orthogonal: Whether T is orthogonal. Variables that are the cone's own entries can then
            be mixed in place of its rows.
        can_be_padded: Whether entries that are always zero may be added at the end.
    """

    dual_depth: ClassVar[int] = 1
    has_link: ClassVar[bool] = False
    is_orthogonal: ClassVar[bool] = False
    can_be_padded: ClassVar[bool] = False

    def mixed_rows(self, width: int) -> int:
        """Returns how many rows, from the first, T changes."""
        return width

    def distinct_entries(self) -> np.ndarray:
        """Numbers the entries of an orthogonal cone. Two that are always equal share a number."""
        raise NotImplementedError

    def slacks(self, values: Array, offset: Array) -> Array:
        """Returns what must lie in the cone, given the values of its rows."""
        return values + offset

    def dual(self, multipliers: Array) -> Array:
        """Returns the multipliers y of the rows, for which A' y adds to the gradient."""
        return -multipliers

    def multipliers(self, dual: Array) -> Array:
        """Undoes `dual`."""
        return -dual

    def centre(self, like: Array) -> Array:
        """Returns the point e for which s = z = e lies on the central path, with product one."""
        raise NotImplementedError

    def start(self, slacks: Array) -> Pair:
        """Returns a pair with product one, whose slacks are at least as large as these."""
        size = jnp.maximum(column_maxima(jnp.abs(slacks))[None], 1)
        return Pair(size * self.centre(slacks), self.centre(slacks) / size)

    def start_within(self, slacks: Array) -> Pair:
        """As `start`, but may keep slacks that are `WELL_INSIDE`. Then x never leaves the cone."""
        return self.start(slacks)

    def scaling(self, pair: Pair) -> Scaling:
        raise NotImplementedError

    def split(self, difference: Array) -> Pair:
        """Returns the complementary pair with s - z = difference. Its s is the projection."""
        raise NotImplementedError

    def split_and_inside(self, difference: Array) -> tuple[Pair, Pair]:
        """Also returns a pair on the central path that is very near that one.

        With the scaling there, a step is Newton's for the equation s = project(s - z).
        """
        pair, centre = self.split(difference), self.centre(difference)
        is_slack = inner(centre, pair.multipliers) == 0
        depth = depth_at(column_maxima(jnp.abs(difference))[None], is_slack)

        def inward(other: Array) -> Array:
            return depth**2 / (inner(centre, other) + depth) * centre

        slacks, multipliers = pair
        return pair, Pair(
            slacks + inward(multipliers), multipliers + self.dual_depth * inward(slacks)
        )


def depth_at(size: Array, is_slack: Array) -> Array:
    """Returns the root of the product at which a pair of this size counts as just inside."""
    eps = epsilon(size)
    depth = eps ** (_DEPTH_POWER / 2) * jnp.maximum(size, eps)
    return jnp.where(is_slack, eps ** (_SLACK_POWER / 2) * depth, depth)


def inner(left: Array, right: Array) -> Array:
    """Returns the inner product within each cone, with a first axis of length one."""
    return column_sums(left * right)[None]
