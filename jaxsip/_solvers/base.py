"""The base class of all solvers."""

import abc
import operator
from typing import Any, ClassVar

from jaxsip._problem.problem import Problem
from jaxsip._qp.linear import Linear
from jaxsip._solvers import routes
from jaxsip._stages.stage import Stage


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

    def _prepared(self, problem: Problem, default: bool) -> Linear:
        """Returns the rows and bounds in the form that the stages work in."""
        return routes.prepared(problem, default)

    @abc.abstractmethod
    def _stages(self, problem: Problem, *, warm: bool, unroll: bool) -> list[Stage]:
        """Returns the stages to run on a problem."""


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
