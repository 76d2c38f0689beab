"""Section 5: the rate of Algorithm 5.1, by its window and by the thinness of the intersection."""

import functools
from typing import Any

import numpy as np

import jaxsip
from experiments.paper.problems import Chord, Lens
from experiments.paper.runs import ROUNDING, algorithm_5_1, run, solve
from experiments.paper.table import Row, listed

# A line in space has a plane of normals, which one cut cannot stand for. So here the window
# matters, as it does not for two smooth bodies.
CHORD = Chord(0.02)
START = (2.0, 0.5, 1.0)
WINDOWS = (0, 1, 2, 4)
# A linear rate is measured here: past the start-up, and before rounding matters.
RATE_STEPS = (30, 60)

THICKNESSES = 10.0 ** -np.arange(1, 9)
LENS_START = (2.0, 0.5)
LENS_TOLERANCE = 1e-12
LENS_MAX_STEPS = 500_000


@functools.cache
def errors(solver: Any) -> np.ndarray:
    """Returns the distances to the end of the chord, where every solver here converges."""
    return run(solver, START, CHORD.sets).errors(CHORD.end)


@functools.cache
def steps_on_lenses(solver: Any) -> np.ndarray:
    """Returns the steps for each of `THICKNESSES`, up to the first that is not solved."""
    steps = []
    for thickness in THICKNESSES:
        solution = solve(
            solver,
            LENS_START,
            Lens(thickness).sets,
            rtol=0.0,
            atol=LENS_TOLERANCE,
            max_steps=LENS_MAX_STEPS,
        )
        if not solution.converged:
            break
        steps.append(int(solution.steps))
    return np.array(steps)


def superlinear_with_a_long_window() -> Row:
    window = max(WINDOWS)
    found = errors(algorithm_5_1(window))
    resolved = found[found > ROUNDING]
    ratios = resolved[window:] / resolved[:-window]
    return Row(
        "Theorem 5.11",
        "With a long enough window p, the ratio of errors p steps apart tends to 0.",
        f"A line and a ball in space, p = {window}: {listed(ratios)}.",
        # The theorem is about the limit superior, so the ratios need not fall at every step.
        bool(found[-1] <= ROUNDING and ratios[-2:].max() < 1e-4 and ratios[-1] < 1e-6),
    )


def linear_without_a_window() -> Row:
    solvers = algorithm_5_1(0), jaxsip.AlternatingProjections(), jaxsip.Dykstra()
    rates = np.array([_late_rate(errors(solver)) for solver in solvers])
    return Row(
        "Beside Theorem 5.11",
        "With no window, and for the baselines, the rate can be linear at best.",
        f"The same sets, error ratio a step: {rates[0]:.3f} for p = 0, {rates[1]:.3f} for "
        f"alternating projections, {rates[2]:.3f} for Dykstra.",
        bool(np.all((rates > 0.5) & (rates < 1))),
    )


def thinness_costs_little() -> Row:
    cutting = steps_on_lenses(algorithm_5_1(0))
    baseline = steps_on_lenses(jaxsip.AlternatingProjections())
    return Row(
        "Not in the paper",
        "A lens ten times thinner costs Algorithm 5.1 a step or two more, and alternating "
        "projections several times as many.",
        f"Thickness 0.1, 0.01, ...: {listed(cutting, 'd')} steps, against "
        f"{listed(baseline, 'd')}, then over {LENS_MAX_STEPS}.",
        bool(
            len(cutting) == len(THICKNESSES)
            and np.all(np.diff(cutting) <= 2)
            and len(baseline) >= 4
            and np.all(baseline[1:] > 5 * baseline[:-1])
        ),
    )


def _late_rate(found: np.ndarray) -> float:
    """Returns the mean ratio of successive errors, or 0 for a run that has ended by then."""
    first, last = RATE_STEPS
    return (found[last] / found[first]) ** (1 / (last - first)) if last < len(found) else 0.0


CHECKS = (superlinear_with_a_long_window, linear_without_a_window, thinness_costs_little)
