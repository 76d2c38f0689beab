"""The ball of the group norm."""

import dataclasses
import functools
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxsip._sets.base import ConvexSet, require_axis
from jaxsip._sets.parts import Flaws, Part, Projected
from jaxsip._sets.reading import as_array
from jaxsip._sets.simplex import project_groups
from jaxsip._sets.slices import Slices
from jaxsip._sets.space import Space


class GroupL1Ball(ConvexSet):
    """The Euclidean norms along `axis` sum to at most `radius`.

    For a pytree, the norms in all its leaves are summed.

    Examples:
        >>> print(jaxsip.GroupL1Ball(2.5).project([[3.0, 4.0], [1.0, 0.0]]))
        [[1.5 2. ]
         [0.  0. ]]
    """

    _dynamic = ("radius",)
    _static = ("axis",)
    _takes_complex = True

    def __init__(self, radius: Any, axis: int = -1) -> None:
        self.radius = as_array(radius, "GroupL1Ball: radius")
        self.axis = require_axis(axis, "GroupL1Ball")

    def _parts(self, space: Space) -> list[Part]:
        radius = space.scalar(self.radius, "GroupL1Ball: radius")
        slices = Slices.of(space, self.axis, "GroupL1Ball")
        project = Partial(functools.partial(_project, slices), radius)
        return [
            Projected(project, space.size, bounded=True, extent=radius),
            Flaws(empty=radius < 0),
        ]


def _project(slices: Slices, radius: Array, x: Array) -> Array:
    given = slices.space
    slices = dataclasses.replace(slices, space=given.all_paired(given.complex))
    rows = slices.split(given.converted(x, slices.space)).reshape(
        slices.count, -1, 1 + given.complex
    )
    projected, _ = project_groups(radius, rows)
    return slices.space.converted(slices.join(projected.reshape(slices.count, -1)), given)
