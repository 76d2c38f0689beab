"""The default solver of `nearest_point`, and the only one of `minimize`."""

import dataclasses

from jaxsip._solvers import routes
from jaxsip._solvers.base import Solver
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure


@dataclasses.dataclass(frozen=True)
class Hybrid(Solver):
    """The default of `nearest_point`, which picks a method by the kinds and sizes of sets.

    Most polyhedra go straight to an active-set method. Other sets alternate a sweep, which cuts
    each set once, with the QP on those cuts. Where that stops making progress, a fallback finishes
    the solve or proves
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

    def _route(self, structure: Structure) -> Route:
        route = routes.choose(structure)
        return route if self.fallback else route._replace(stages=route.stages[:1])
