"""The theorems and examples of Sections 3, 4 and 6."""

import numpy as np
from matplotlib.figure import Figure

from experiments.paper import emptiness, nearest, plane, two_sets
from experiments.paper.figures.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    draw_errors,
    draw_lens,
    panels,
)
from experiments.paper.runs import ROUNDING, steps_to


def draw_nearest() -> Figure:
    figure, (left, right) = panels(2)
    draw_lens(left, nearest.LENS)
    left.plot(*nearest.outer("all").x.T, "o-", color=BLUE, label="Algorithm 3.1")
    left.plot(*nearest.alternating().x.T, "s--", color=RED, label="alternating projections")
    left.plot(*nearest.LENS.tip, "k*", markersize=11, label="nearest point")
    left.annotate("$x_0$", nearest.START, (5, 5), textcoords="offset points", fontsize=13)
    left.set(xlim=(0.3, 2.2), ylim=(-0.7, 0.8), title="Theorem 3.3: the nearest point")
    left.legend(loc="lower right")

    for tilt, color in zip(nearest.TILTS, (ORANGE, PINK, GREEN, SKY, BLUE), strict=True):
        errors = nearest.on_cones(tilt).errors()
        shown = int(min(steps_to(errors, ROUNDING), len(errors))) + 1
        draw_errors(right, errors[:shown], f"e = {tilt:g}", color)
    errors = nearest.on_cones(0.0).errors()[: nearest.RESOLVED_STEPS + 1]
    draw_errors(right, errors, "e = 0", "black", ":")
    right.set(xlim=(-0.1, 6.6), title="Example 3.6: two cones, from (0, e, 1)")
    right.legend(loc="upper right")
    return figure


def draw_two_sets() -> Figure:
    figure, (left, right) = panels(2)
    tip = plane.LENS.tip
    draw_errors(left, plane.alternating().errors(tip), "alternating projections", RED, "--")
    draw_errors(left, two_sets.in_the_plane().errors(tip), "Algorithm 4.1", ORANGE)
    left.set(xlim=(0, 15), title="Theorem 4.6: superlinear on two discs")
    left.legend(loc="center right")

    draw_errors(right, two_sets.alternating().errors(), "alternating projections", RED, "--")
    draw_errors(right, two_sets.with_window(1).errors(), "Algorithm 5.1, window 1", PINK)
    draw_errors(right, two_sets.in_space().errors(), "Algorithm 4.1", ORANGE)
    draw_errors(right, two_sets.with_window(2).errors(), "Algorithm 5.1, window 2", GREEN)
    right.set(xlim=(0, 13), title="Example 4.7: a line and a plane in space")
    right.legend(loc="lower right")
    return figure


def draw_escape() -> Figure:
    figure, (axes,) = panels(1)
    x = np.linspace(-1, 8, 200)
    for side, name in ((1, r"$y \geq e^{-x}$"), (-1, r"$y \leq -e^{-x}$")):
        axes.fill_between(x, side * np.exp(-x), side * 3, facecolor="0.9", edgecolor="0.5")
        axes.text(4, side * 0.8, name, color=GREY, fontsize=13, va="center")
    for start, color in ((emptiness.OFF_AXIS, ORANGE), (emptiness.ORIGIN, BLUE)):
        label = "from ({:g}, {:g})".format(*start)
        axes.plot(*emptiness.escape(start).x.T, "o-", color=color, linewidth=1, label=label)
    axes.set(xlim=(-1, 8), ylim=(-1.3, 2.3), xlabel="x", ylabel="y")
    axes.set_title("Theorems 6.1 and 6.2: the iterates of Algorithm 3.1 escape along (1, 0)")
    axes.legend(loc="upper right")
    return figure
