"""The default solver of `find_point`."""

import dataclasses

from jaxsip._problem.problem import Problem
from jaxsip._sets.reading import check_dense
from jaxsip._solvers import routes
from jaxsip._solvers.base import Solver, require_count
from jaxsip._stages.stage import Stage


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

    @property
    def _is_default(self) -> bool:
        return self.fallback

    def __post_init__(self) -> None:
        if self.window is not None:
            require_count(self.window, "MassProjection: window")

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        sizes = routes.Sizes.of(problem.terms, problem.start.size)
        window = routes.default_window(sizes) if self.window is None else self.window
        cuts = (window + 1) * sizes.nonpolyhedral
        check_dense(cuts, sizes.variables, "MassProjection", "Use a shorter window.")
        return routes.for_any_point(sizes, window, self.fallback, unroll)
