"""Section 6: on disjoint sets with no gap, the iterates of Algorithm 3.1 escape."""

import functools

import numpy as np

import jaxsip
from experiments.paper.nearest import WINDOW
from experiments.paper.problems import exponentials
from experiments.paper.runs import Run, run
from experiments.paper.table import Row, listed

ORIGIN = (0.0, 0.0)
# From the origin, symmetry alone would keep the iterates on the axis.
OFF_AXIS = (0.0, 2.0)
# The only unit vector in the recession cones of both sets.
RECESSION = np.array([1.0, 0.0])


@functools.cache
def escape(start: tuple[float, float]) -> Run:
    return run(jaxsip.OuterApproximation(WINDOW), start, exponentials())


def no_cluster_point() -> Row:
    found = escape(ORIGIN)
    # A last step that finds the cuts inconsistent within rounding leaves x where it was.
    advances = np.diff(found.x[:-1, 0])
    return Row(
        "Theorem 6.1",
        "On y >= exp(-x) and y <= -exp(-x) the iterates have no cluster point.",
        f"From the origin, {len(advances)} steps each add at least {advances.min():.3f} to x. "
        f"At x = {found.x[-1, 0]:.1f} the gap is rounding: {found.status.name}.",
        bool(len(advances) >= 20 and advances.min() > 0.9)
        and found.status == jaxsip.Status.DIVERGED,
    )


def escapes_along_the_recession_direction() -> Row:
    x = escape(OFF_AXIS).x
    distances = np.linalg.norm(x / np.linalg.norm(x, axis=1, keepdims=True) - RECESSION, axis=1)
    reported = np.linalg.norm(escape(ORIGIN).direction - RECESSION)
    return Row(
        "Theorem 6.2",
        "Their direction tends to one in which both sets recede: here (1, 0).",
        f"From (0, 2) it is off by {listed(distances[:7:2])} at steps 0, 2, 4, 6. From the "
        f"origin the certificate is off by {reported:.0e}.",
        bool(distances[6:].max() < 1e-12 and reported < 1e-12),
    )


CHECKS = (no_cluster_point, escapes_along_the_recession_direction)
