"""The two classical baselines."""

import dataclasses

from jaxsip._derivatives import unrolled
from jaxsip._solvers.base import Solver
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure
from jaxsip._stages.dykstra import Alternating, DykstraSteps


@dataclasses.dataclass(frozen=True)
class Dykstra(Solver):
    """Dykstra's method: the classical baseline for `nearest_point`.

    A step visits the sets in order, and the inequality rows of a set one at a time.
    """

    _nearest = True

    def _route(self, structure: Structure) -> Route:
        for term in structure.terms:
            if not term.linear:
                raise TypeError(
                    f"Dykstra needs projections, and sets[{term.owners[0]}] is known only by a "
                    "function's gradient. Use the default solver or OuterApproximation."
                )
        return Route((DykstraSteps(),))


@dataclasses.dataclass(frozen=True)
class AlternatingProjections(Solver):
    """Cyclic projections: the classical baseline for `find_point`.

    A step visits the sets in order, and the inequality rows of a set one at a time. A set without
    a direct projection is replaced by its cut.
    """

    _nearest = False

    def _route(self, structure: Structure) -> Route:
        return Route((Alternating(unrolled.rule(structure.unroll)),))
