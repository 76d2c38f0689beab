"""Theorem 5.11: error against steps, and steps against thinness."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsip
from experiments.paper import mass_projection
from experiments.paper.figures.style import (
    BLUE,
    GREEN,
    GREY,
    PINK,
    RED,
    SKY,
    draw_errors,
    panels,
)
from experiments.paper.runs import algorithm_5_1

_WINDOW_COLORS = (SKY, PINK, GREEN, BLUE)
_BASELINES = (
    (jaxsip.Dykstra(), "Dykstra (nearest point)", GREY),
    (jaxsip.AlternatingProjections(), "alternating projections", RED),
)
_STEPS_SHOWN = 30


def draw() -> Figure:
    figure, (left, right) = panels(2)
    _draw_windows(left)
    _draw_thinness(right)
    return figure


def _draw_windows(axes: Axes) -> None:
    for solver, name, color in _BASELINES:
        draw_errors(axes, mass_projection.errors(solver), name, color, "--")
    for window, color in zip(mass_projection.WINDOWS, _WINDOW_COLORS, strict=True):
        errors = mass_projection.errors(algorithm_5_1(window))
        draw_errors(axes, errors, f"cuts, window {window}", color)
    axes.set(xlim=(0, _STEPS_SHOWN), title="A line through a ball: error by window")
    axes.legend(loc="center right", bbox_to_anchor=(1, 0.58), fontsize=10)


def _draw_thinness(axes: Axes) -> None:
    for solver, name, color in (*_BASELINES, (algorithm_5_1(0), "cuts, window 0", SKY)):
        steps = mass_projection.steps_on_lenses(solver)
        thicknesses = mass_projection.THICKNESSES[: len(steps)]
        form = "o-" if isinstance(solver, jaxsip.MassProjection) else "s--"
        axes.loglog(thicknesses, steps, form, color=color, label=name)
        axes.annotate(
            f"{steps[-1]:,}",
            (thicknesses[-1], steps[-1]),
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=10,
        )
    axes.invert_xaxis()
    axes.minorticks_off()
    axes.grid(True)
    axes.set(
        xlabel=f"thickness of the intersection (at most {mass_projection.LENS_MAX_STEPS:,} steps)",
        ylabel=f"steps to a tolerance of {mass_projection.LENS_TOLERANCE:.0e}",
        ylim=(1, 4 * mass_projection.LENS_MAX_STEPS),
        title="Two discs: steps by thickness",
    )
    axes.legend(loc="center right", fontsize=10)
