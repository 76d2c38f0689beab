"""Section 3: Algorithm 3.1 finds the nearest point, and finitely so for aligned cones."""

import functools

import numpy as np

import jaxsip
from experiments.paper.problems import Lens, cones
from experiments.paper.runs import ROUNDING, Run, run, steps_to
from experiments.paper.table import Row, listed

# Longer than any run that uses it, so no cut is dropped and the solver is the paper's.
WINDOW = 40

LENS = Lens(1.0)
# In the normal cone at the tip, which is therefore the nearest point.
START = (2.0, 0.5)

# The starts are (0, tilt, 1). At tilt 0 that is on the boundary of the normal cone at the apex.
TILTS = (1.0, 1e-1, 1e-3, 1e-6, 1e-12)
# With no tilt the fifth error is 1e-20, which float64 cannot resolve.
RESOLVED_STEPS = 4


@functools.cache
def outer(selection: str) -> Run:
    return run(jaxsip.OuterApproximation(WINDOW, selection), START, LENS.sets)


@functools.cache
def alternating() -> Run:
    return run(jaxsip.AlternatingProjections(), START, LENS.sets)


@functools.cache
def on_cones(tilt: float) -> Run:
    # The last iterates lie within 1e-20 of both cones, so any tolerance would stop them early.
    return run(jaxsip.OuterApproximation(WINDOW), (0, tilt, 1), cones(), rtol=0.0)


def finds_the_nearest_point() -> Row:
    errors = [outer(selection).errors(LENS.tip)[-1] for selection in ("all", "cyclic")]
    missed = alternating().errors(LENS.tip)[-1]
    return Row(
        "Theorem 3.3",
        "Algorithm 3.1 converges to the nearest point, with all sets or one in turn. "
        "Alternating projections need not.",
        f"Two discs: errors {listed(errors)}. Alternating projections stops {missed:.2f} away.",
        bool(
            max(errors) < 1e-12 and missed > 0.1 and alternating().status == jaxsip.Status.CONVERGED
        ),
    )


def finite_for_aligned_cones() -> Row:
    errors = on_cones(0.1).errors()[:3]
    return Row(
        "Theorem 3.5",
        "It ends finitely on cones, from a start inside the normal cone at the answer.",
        f"The cones of Example 3.6 from (0, 0.1, 1): errors {listed(errors)}.",
        bool(errors[-2] > 0.1 and errors[-1] <= ROUNDING),
    )


def slower_as_alignment_is_lost() -> Row:
    steps = np.array([steps_to(on_cones(tilt).errors(), ROUNDING) for tilt in TILTS])
    return Row(
        "Example 3.6",
        "From (0, e, 1) it takes ever more steps as e falls to 0.",
        f"{listed(steps, 'g')} steps for e = {listed(TILTS, 'g')}.",
        bool(np.all(np.isfinite(steps)) and np.all(np.diff(steps) > 0)),
    )


def not_finite_without_alignment() -> Row:
    errors = on_cones(0.0).errors()[: RESOLVED_STEPS + 1]
    factors = errors[1:] / errors[:-1] ** 2
    return Row(
        "Example 3.6",
        "From (0, 0, 1) it converges but never arrives.",
        f"Errors {listed(errors[1:])}: each {factors.min():.2f} to {factors.max():.2f} of the "
        "last one squared, as far as float64 resolves.",
        bool(len(factors) == RESOLVED_STEPS and np.all((factors > 0.1) & (factors < 1))),
    )


CHECKS = (
    finds_the_nearest_point,
    finite_for_aligned_cones,
    slower_as_alignment_is_lost,
    not_finite_without_alignment,
)
