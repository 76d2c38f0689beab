"""The paper's solver for two sets."""

import dataclasses

from jaxsip._problem.problem import Problem
from jaxsip._solvers.base import Solver, require_choice
from jaxsip._stages.stage import Stage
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

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        if problem.set_count > 2:
            raise ValueError(
                f"ModifiedAlternating is for two sets, and was given {problem.set_count}. "
                "MassProjection is its form for any number."
            )
        return [TwoCuts(self.selection == "cyclic", unroll)]
