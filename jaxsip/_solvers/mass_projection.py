"""The default solver of `find_point`."""

import dataclasses

from jaxsip._problem.task import Task
from jaxsip._sets.space import check_dense
from jaxsip._solvers.base import Solver, require_count
from jaxsip._solvers.fallback import fallback_stages
from jaxsip._stages.loop import Stage
from jaxsip._stages.mass_projection import Cutting

# The default window is the longest that keeps this many cuts. A few sets need the memory, to
# stand in for the normals that each has at a corner. Many sets already fill the QP, whose cost
# grows as the square of the cuts.
_DEFAULT_CUTS = 8
# Steps without halving the violation before the fallback takes over. Rows are already exact, so
# with nothing but rows a second try at the QP is all that can help.
_PATIENCE = 20
_POLYHEDRAL_PATIENCE = 2


@dataclasses.dataclass(frozen=True)
class MassProjection(Solver):
    """Pang's Algorithm 5.1, the default of `find_point`.

    Attributes:
        window: The number of earlier steps whose cuts are kept. None keeps about eight cuts.
        fallback: Whether an instance whose cuts become inconsistent, or whose violation stops
            falling, goes to a slower method that finds a point or proves that there is none.
            Without it this is the paper's algorithm alone, and never returns `INFEASIBLE` for
            sets that are not empty by themselves.
    """

    window: int | None = None
    fallback: bool = True

    _nearest = False
    _in_order = False
    _has_fallback = True

    def __post_init__(self) -> None:
        if self.window is not None:
            require_count(self.window, "MassProjection: window")

    def _stages(self, task: Task, *, warm: bool, unroll: bool) -> list[Stage]:
        pieces = sum(term.pieces for term in task.curved)
        window = max(_DEFAULT_CUTS // max(pieces, 1) - 1, 0) if self.window is None else self.window
        check_dense(
            (window + 1) * pieces, task.start.size, "MassProjection", "Use a shorter window."
        )
        if unroll or not self.fallback:
            return [Cutting(window, None, unroll)]
        patience = _PATIENCE if pieces else _POLYHEDRAL_PATIENCE
        return [Cutting(window, patience, unroll), *fallback_stages(task)]
