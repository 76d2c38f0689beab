"""Runs a solver and keeps its iterates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxsip

# One limit for every run, so that runs on the same kinds of sets share a compilation.
MAX_STEPS = 200
# The problems are of unit size, so a smaller distance cannot be told from zero.
ROUNDING = 1e-14


class Run(NamedTuple):
    """The iterates from x0 to the last, and how the solve ended."""

    x: np.ndarray
    status: jaxsip.Status
    direction: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.x) - 1

    def errors(self, answer: ArrayLike = 0.0) -> np.ndarray:
        return np.linalg.norm(self.x - np.asarray(answer), axis=1)


def solve(solver: Any, start: ArrayLike, sets: Sequence[jaxsip.ConvexSet], **options: Any) -> Any:
    """Calls whichever of `nearest_point` and `find_point` the solver is for."""
    nearest = isinstance(solver, jaxsip.OuterApproximation | jaxsip.Dykstra)
    function = jaxsip.nearest_point if nearest else jaxsip.find_point
    return function(np.asarray(start, float), sets, solver, **options)


def run(
    solver: Any, start: ArrayLike, sets: Sequence[jaxsip.ConvexSet], rtol: float = ROUNDING
) -> Run:
    solution = solve(solver, start, sets, rtol=rtol, atol=0.0, max_steps=MAX_STEPS, history=True)
    return Run(
        np.asarray(solution.history.x)[: int(solution.steps) + 1],
        jaxsip.Status(int(solution.status)),
        np.asarray(solution.certificate.direction),
    )


def algorithm_5_1(window: int) -> jaxsip.MassProjection:
    """Returns the paper's algorithm, without the fallback that the library adds."""
    return jaxsip.MassProjection(window, fallback=False)


def steps_to(errors: np.ndarray, level: float) -> float:
    """Returns the first step whose error is at most `level`, or infinity."""
    reached = np.flatnonzero(errors <= level)
    return float(reached[0]) if reached.size else np.inf
