"""The default solver of `find_point`."""

import dataclasses

from jaxsip._solvers import routes
from jaxsip._solvers.base import Solver, require_count
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure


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

    def _route(self, structure: Structure) -> Route:
        structure = dataclasses.replace(structure, window=self.window)
        if structure.unroll or not self.fallback:
            return routes.papers_mass_projection(structure)
        return routes.choose(structure)
