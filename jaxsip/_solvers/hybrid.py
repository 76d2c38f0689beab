"""The default solver of `nearest_point`."""

import dataclasses

from jaxsip._problem.problem import Problem
from jaxsip._solvers import method
from jaxsip._solvers.base import Solver
from jaxsip._stages.stage import Stage


@dataclasses.dataclass(frozen=True)
class Hybrid(Solver):
    """The default of `nearest_point`: a fast stage, then a sure one for what that leaves.

    The fast stage alternates a Dykstra sweep with the QP on its cuts. The sure stage is an
    active-set method for polyhedra and a Newton method otherwise; it also proves emptiness. Most
    polyhedra go straight to it.

    Attributes:
        fallback: Whether the sure stage is there. Without it a solve compiles sooner, and ends as
            `STALLED` where the sets do not meet or the fast stage is too slow.
    """

    fallback: bool = True

    _nearest = True
    _in_order = False

    @property
    def _is_default(self) -> bool:
        return True

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        sizes = method.Sizes.of(problem.terms, problem.start.size)
        stages = method.for_nearest_point(sizes, warm)
        return stages if self.fallback else stages[:1]
