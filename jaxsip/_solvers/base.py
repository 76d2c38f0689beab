"""The base class of all solvers."""

import abc
import operator
from typing import Any, ClassVar

from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure


class Solver(abc.ABC):
    """An immutable choice of algorithm and options."""

    # Whether it finds the nearest point, or any point.
    _nearest: ClassVar[bool]
    # Whether it visits the sets in the user's order, rather than with rows and bounds merged.
    _in_order: ClassVar[bool] = True

    @property
    def _is_default(self) -> bool:
        """Whether it chooses its method by the problem, rather than being one plain algorithm."""
        return False

    def _route_for(self, structure: Structure) -> Route:
        """Returns the route. A projection onto no constraints is x0 itself, and needs no stage."""
        if structure.soft and not (self._nearest and self._is_default):
            raise TypeError(
                f"{type(self).__name__} cannot honour a Soft set. Use nearest_point with its "
                "default solver."
            )
        if structure.projects and not structure.terms:
            return Route(stages=())
        return self._route(structure)

    @abc.abstractmethod
    def _route(self, structure: Structure) -> Route:
        """Returns the route for a problem that this solver can take."""


def require_count(value: Any, name: str, least: int = 0) -> int:
    """Returns `value` if it is a whole number, known at trace time, of at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, not {value!r}.") from None
    if count < least or isinstance(value, bool):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return count


def require_choice(value: Any, name: str, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
