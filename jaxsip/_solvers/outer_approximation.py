"""The paper's solver for the nearest point."""

import dataclasses

from jaxsip._problem.linear_terms import RowTerm
from jaxsip._sets.reading import check_dense
from jaxsip._solvers.base import Solver, require_choice, require_count
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure
from jaxsip._stages.outer import Outer


@dataclasses.dataclass(frozen=True)
class OuterApproximation(Solver):
    """Pang's Algorithm 3.1, for `nearest_point`.

    It is exactly the paper's algorithm until the window is full. From then on a new cut replaces
    the oldest inactive one, and each set keeps the sum of its active cuts, which preserves
    convergence (Remark 3.4). Linear rows are always in the QP. It does not use `warm_start`.

    Attributes:
        window: The number of earlier cuts that each set keeps.
        selection: Which sets cut at a step: "all", "cyclic" for one in turn, or "farthest".
    """

    window: int = 16
    selection: str = "all"

    _nearest = True

    def __post_init__(self) -> None:
        require_count(self.window, "OuterApproximation: window")
        require_choice(self.selection, "OuterApproximation: selection", "all", "cyclic", "farthest")

    def _route(self, structure: Structure) -> Route:
        cuts = (
            t.pieces * (1 if isinstance(t, RowTerm) else self.window + 2) for t in structure.terms
        )
        remedy = "Use a shorter window or the default solver."
        check_dense(sum(cuts), structure.variables, "OuterApproximation", remedy)
        return Route((Outer(self.window, self.selection),))
