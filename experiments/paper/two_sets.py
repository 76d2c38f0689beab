"""Section 4: Algorithm 4.1 is superlinear in the plane, and only linear in three dimensions."""

import functools

import numpy as np

import jaxsip
from experiments.paper import plane
from experiments.paper.problems import line_and_plane
from experiments.paper.runs import ROUNDING, Run, algorithm_5_1, run, steps_to
from experiments.paper.table import Row, listed

START = (4.0, -1.0, 0.0)
# The paper numbers these 1 and 2. They are iterates 2 and 3: the start lies in the plane, which
# gives no cut until a first step, to (2, 0, 2), has left it.
PRINTED = np.array([[2 / 5, 4 / 5, 0], [16 / 85, -4 / 85, 0]])


@functools.cache
def in_the_plane() -> Run:
    return run(jaxsip.ModifiedAlternating(), plane.START, plane.LENS.sets)


@functools.cache
def in_space() -> Run:
    return run(jaxsip.ModifiedAlternating(), START, line_and_plane())


@functools.cache
def alternating() -> Run:
    return run(jaxsip.AlternatingProjections(), START, line_and_plane())


@functools.cache
def with_window(window: int) -> Run:
    return run(algorithm_5_1(window), START, line_and_plane())


def superlinear_in_the_plane() -> Row:
    errors = in_the_plane().errors(plane.LENS.tip)
    resolved = errors[errors > ROUNDING]
    ratios = (resolved[1:] / resolved[:-1])[-4:]
    return Row(
        "Theorem 4.6",
        "In the plane Algorithm 4.1 is superlinear: the ratio of successive errors tends to 0.",
        f"Two discs: the last ratios are {listed(ratios)}.",
        bool(errors[-1] <= ROUNDING and np.all(np.diff(ratios) < 0) and ratios[-1] < 1e-3),
    )


def printed_iterates() -> Row:
    difference = np.max(np.abs(in_space().x[2:4] - PRINTED))
    return Row(
        "Example 4.7",
        "On a line and a plane it visits (2/5, 4/5, 0) and (16/85, -4/85, 0).",
        f"Both, to {difference:.0e}, but one step later than printed: (2, 0, 2) comes first.",
        bool(difference <= ROUNDING and np.allclose(in_space().x[1], (2, 0, 2))),
    )


def linear_in_space() -> Row:
    ratios, baseline = (_two_step_ratios(found) for found in (in_space(), alternating()))
    return Row(
        "Example 4.7",
        "The rate is linear: 4/85 = 0.047059 for four projections, against 1/4 for alternating "
        "projections.",
        f"{ratios.min():.6f} to {ratios.max():.6f} over {len(ratios) + 1} steps, against "
        f"{baseline.min():.6f} to {baseline.max():.6f}.",
        bool(np.allclose(ratios, 4 / 85, 1e-6, 0) and np.allclose(baseline, 1 / 4, 1e-6, 0)),
    )


def finite_with_more_cuts() -> Row:
    long, short = with_window(2).errors(), with_window(1).errors()
    return Row(
        "Example 4.7, Theorem 5.11",
        "With a long enough window Algorithm 5.1 ends finitely on these sets, which are cones.",
        f"Window 2: errors {listed(long)}. Window 1: {short[-1]:.0e} after {len(short) - 1} steps.",
        bool(steps_to(long, ROUNDING) == 3 and long[2] > 0.1 and steps_to(short, ROUNDING) > 20),
    )


def _two_step_ratios(found: Run) -> np.ndarray:
    """Leaves out the start-up, and the end.

    Near an error of 1e-8, the rounding of earlier steps can put the iterate on the wrong side of
    the plane. That cut replaces the one that is being reused, and the pattern starts again.
    """
    errors = found.errors()[2:]
    errors = errors[errors > 1e-7]
    return errors[2:] / errors[:-2]


CHECKS = (superlinear_in_the_plane, printed_iterates, linear_in_space, finite_with_more_cuts)
