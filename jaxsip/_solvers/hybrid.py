"""The default solver of `nearest_point`."""

import dataclasses

from jaxsip._problem.task import Task
from jaxsip._solvers.base import Solver
from jaxsip._solvers.fallback import fallback_stages, fits_active_set
from jaxsip._stages.active_set import ActiveSet, RefinedActiveSet
from jaxsip._stages.loop import Stage
from jaxsip._stages.sweep import Sweep

# An active-set step costs n^2 and about n are needed, so it beats projected gradient only in few
# dimensions, or when most of many rows are irrelevant.
_SMALL_SIZE = 24
_TALL_RATIO = 4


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
        fallback, size = fallback_stages(task), task.start.size
        if fallback and fits_active_set(task):
            if size <= _SMALL_SIZE:
                return [ActiveSet(warm), *fallback]
            if task.linear.row_count > _TALL_RATIO * size:
                return [RefinedActiveSet(warm)]
        return [Sweep(), *fallback]
