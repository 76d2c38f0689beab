"""The two classical baselines."""

import dataclasses

from jaxsip._problem.problem import Problem
from jaxsip._solvers.base import Solver
from jaxsip._stages.dykstra import Alternating, DykstraSweep
from jaxsip._stages.stage import Stage


@dataclasses.dataclass(frozen=True)
class Dykstra(Solver):
    """Dykstra's method: the classical baseline for `nearest_point`.

    A step visits the sets in order, and the inequality rows of a set one at a time.
    """

    _nearest = True

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        for term in problem.terms:
            if not term.linear:
                raise TypeError(
                    f"Dykstra needs projections, and sets[{term.owners[0]}] is known only by a "
                    "function's gradient. Use the default solver or OuterApproximation."
                )
        return [DykstraSweep()]


@dataclasses.dataclass(frozen=True)
class AlternatingProjections(Solver):
    """Cyclic projections: the classical baseline for `find_point`.

    A step visits the sets in order, and the inequality rows of a set one at a time. A set without
    a direct projection is replaced by its cut.
    """

    _nearest = False

    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        return [Alternating(unroll)]
