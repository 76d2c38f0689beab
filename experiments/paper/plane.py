"""The idea, in the plane: cuts lead into a narrow corner where projections zigzag."""

import functools

import numpy as np

import jaxsip
from experiments.paper.problems import Lens
from experiments.paper.runs import Run, algorithm_5_1, run, steps_to
from experiments.paper.table import Row

LENS = Lens(0.04)
START = (1.1, 0.05)
ACCURACY = 1e-9


@functools.cache
def with_cuts() -> Run:
    return run(algorithm_5_1(0), START, LENS.sets)


@functools.cache
def alternating() -> Run:
    return run(jaxsip.AlternatingProjections(), START, LENS.sets)


def steps(found: Run) -> float:
    return steps_to(found.errors(LENS.tip), ACCURACY)


def cuts_beat_projections() -> Row:
    fast, slow = steps(with_cuts()), steps(alternating())
    return Row(
        "Section 1",
        "In a narrow corner, projecting onto the cuts beats alternating projections.",
        f"Two discs, to an error of {ACCURACY:.0e}: {fast:g} steps against {slow:g}.",
        bool(np.isfinite(slow) and 10 * fast < slow),
    )


CHECKS = (cuts_beat_projections,)
