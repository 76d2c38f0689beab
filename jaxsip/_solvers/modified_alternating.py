"""The paper's solver for two sets."""

import dataclasses

from jaxsip._derivatives import unrolled
from jaxsip._solvers.base import Solver, require_choice
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure
from jaxsip._stages.two_cuts import TwoCuts


@dataclasses.dataclass(frozen=True)
class ModifiedAlternating(Solver):
    """Pang's Algorithm 4.1, for `find_point` on at most two sets.

    A set that contains the iterate keeps its previous cut. A set of several inequality rows is
    cut by its most violated one.

    Attributes:
        selection: "all" renews both cuts at each step, "cyclic" one of them in turn.
    """

    selection: str = "all"

    _nearest = False

    def __post_init__(self) -> None:
        require_choice(self.selection, "ModifiedAlternating: selection", "all", "cyclic")

    def _route(self, structure: Structure) -> Route:
        if structure.set_count > 2:
            raise ValueError(
                f"ModifiedAlternating is for two sets, and was given {structure.set_count}. "
                "MassProjection is its form for any number."
            )
        return Route((TwoCuts(self.selection == "cyclic", unrolled.rule(structure.unroll)),))
