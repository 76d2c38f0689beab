"""What a term may know about its set, beyond how to project onto it.

Each record is optional. A method that can use one is faster or more accurate when it is there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.sparse import Indices, Sparse

# For a Cartesian product, the entries on which each factor acts, one factor a row. They are
# `Indices` if they are known at trace time. Entries that no factor lists are unconstrained.
Blocks = Indices | Array


class Geometry(NamedTuple):
    """The facts about a term's set that are known at trace time.

    Attributes:
        smooth: The term has `tangents`, which give supporting halfspaces and the curvature.
        spherical: That curvature is the same in every direction.
        has_kinks: The term is a function that may not be differentiable everywhere.
        flat_sided: The set may end as bounds do, as a simplex does at zero. Such a side can stop a
            big-M entry of x0, and can delimit the domain of a function.
        bounded: The set is bounded, so the iterates cannot diverge.
        scalar_constraints: The term is a list of scalar inequalities, and has `active_constraints`.
            These may be differences, whose small violations add up; see `_judge/chains.py`.
    """

    smooth: bool = False
    spherical: bool = False
    has_kinks: bool = False
    flat_sided: bool = False
    bounded: bool = False
    scalar_constraints: bool = False


class LinearMap(NamedTuple):
    """The user's map, for a set that constrains an image of x.

    Attributes:
        function: The map. For a term of several pieces, its leaves are stacked.
        matrix: The same map, if it is one sparse matrix.
        offset: The constant that the projection adds to the image, and whose rounding it inherits.
    """

    function: Partial
    matrix: Sparse | None
    offset: Array | None


class Interval(NamedTuple):
    """The limits lower <= value <= upper of a term whose projection is a clip.

    `lower` is None if no value has a lower limit.
    """

    lower: Array | None
    upper: Array

    def selected_by(self, dual: Array) -> Array:
        """Returns the upper limit for a positive multiplier, the lower for a negative, or zero."""
        lower = self.upper if self.lower is None else self.lower
        return jnp.where(dual > 0, self.upper, jnp.where(dual < 0, lower, 0))


class Members(NamedTuple):
    """The user's sets that one term holds as their Cartesian product.

    Attributes:
        owners: The place of each set in the user's list.
        blocks: The values on which each set acts.
    """

    owners: tuple[int, ...]
    blocks: Indices
