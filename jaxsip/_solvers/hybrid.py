"""The default solver of `nearest_point`."""

import dataclasses

from jaxsip._problem.problem import Problem
from jaxsip._solvers import routes
from jaxsip._solvers.base import Solver
from jaxsip._stages.stage import Stage


@dataclasses.dataclass(frozen=True)
class Hybrid(Solver):
    """The default of `nearest_point`, which picks a method by the kinds and sizes of sets.

    Most polyhedra go straight to an active-set method. Other sets alternate a Dykstra sweep with
    the QP on its cuts. Where that stops making progress, a fallback finishes the solve or proves
    emptiness: the active-set method for polyhedra, and Newton's method otherwise.

    Attributes:
        fallback: Whether to have one. Without it a solve compiles sooner, and ends as `STALLED`
            where it would have been needed.
    """

    fallback: bool = True

    _nearest = True
    _in_order = False

    @property
    def _is_default(self) -> bool:
        return True

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        sizes = routes.Sizes.of(problem.terms, problem.start.size)
        stages = routes.for_nearest_point(sizes, warm)
        return stages if self.fallback else stages[:1]
