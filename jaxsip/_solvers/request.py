"""The arguments of a solve, apart from x0 and the sets, once the entry point has checked them."""

from typing import Any, NamedTuple

from jaxsip._costs import Cost
from jaxsip._problem.hints import Hints
from jaxsip._problem.warm_start import Stored
from jaxsip._solvers.base import Solver
from jaxsip._stages.loop import StepLimits
from jaxsip._stages.stage import Progress


class Options(NamedTuple):
    """The arguments that are known at trace time.

    Attributes:
        solver: Chooses the route.
        limits: On the steps.
        history: Whether to record the iterates.
        multipliers: Whether to return them.
        farkas: Whether those of an infeasible instance are its certificate, rather than zero.
        hints: For the sets and costs, where the interior-point method may use them.
        defers_fallback: Whether to stop after the first stage, and leave the rest to a later call.
    """

    solver: Solver
    limits: StepLimits
    history: bool = False
    multipliers: bool = False
    farkas: bool = False
    hints: Hints | None = None
    defers_fallback: bool = False

    @property
    def is_default(self) -> bool:
        """Whether the route comes from the table, rather than being one plain algorithm."""
        return self.solver._is_default and not self.limits.unroll


class Arrays(NamedTuple):
    """The arguments that may be traced. Those that the user left out are None.

    Attributes:
        costs: Those of `minimize`.
        deferred: Where the first stage ended, in the call that deferred its fallback to this one.
    """

    rtol: Any
    atol: Any
    warm_start: Stored | None = None
    metric: Any = None
    smoothing: Any = None
    costs: tuple[Cost, ...] | None = None
    deferred: Progress | None = None
