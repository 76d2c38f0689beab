"""The default solver of `nearest_point`."""

import dataclasses

from jaxsip._problem.task import Task
from jaxsip._solvers import method
from jaxsip._solvers.base import Solver
from jaxsip._stages.loop import Stage


@dataclasses.dataclass(frozen=True)
class Hybrid(Solver):
    """The default of `nearest_point`: a fast stage, then a sure one for what that leaves.

    The fast stage alternates a Dykstra sweep with the QP on its cuts. The sure stage is an
    active-set method for polyhedra and a Newton method otherwise; it also proves emptiness.
    """

    _nearest = True
    _in_order = False
    _has_fallback = True

    def _stages(self, task: Task, *, warm: bool, unroll: bool) -> list[Stage]:
        return method.for_nearest_point(method.Sizes.of(task.terms, task.start.size), warm)
