"""Cuts and iterates in the plane, beside alternating projections."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.paper import plane
from experiments.paper.figures.style import BLUE, GREEN, GREY, PINK, RED, draw_lens, panels

# Later cuts are too close together to see.
_CUT_COLORS = (BLUE, GREEN, PINK)
_LABEL_OFFSETS = ((8, -3), (-6, -22), (-12, 13))


def draw() -> Figure:
    figure, (left, right) = panels(2, height=4.8)
    for axes in (left, right):
        draw_lens(axes, plane.LENS)
        axes.set(xlim=(-0.05, 1.2), ylim=(-0.47, 0.47))
        for side, name in ((1, "first disc"), (-1, "second disc")):
            axes.text(0, side * 0.38, name, color=GREY, va="center")
        axes.annotate(
            "intersection",
            (0.07, 0),
            (0, -0.17),
            color=GREY,
            arrowprops={"arrowstyle": "-", "color": GREY},
        )
        axes.plot(*plane.START, "ko", markersize=6, zorder=4)
        _name(axes, 0, np.array(plane.START), "black")
    _draw_zigzag(left)
    _draw_cuts(right)
    figure.supxlabel(
        f"Steps are counted to within {plane.ACCURACY:.0e} of the corner. "
        "Each step projects once onto each disc.",
        color=GREY,
        fontsize=10,
    )
    return figure


def _draw_zigzag(axes: Axes) -> None:
    found = plane.alternating()
    # The history holds whole steps, so the visits to the first disc are filled in.
    path = np.array([point for x in found.x for point in (x, _feet(x)[0])])
    axes.plot(*path.T, "o-", color=RED, linewidth=1.2, markersize=2.5)
    for step in (1, 2):
        _name(axes, step, found.x[step], RED, offset=(-14, -12))
    axes.set_title(f"Alternating projections: {plane.steps(found):g} steps")


def _draw_cuts(axes: Axes) -> None:
    found = plane.with_cuts()
    for step, color in enumerate(_CUT_COLORS):
        x, following = found.x[step : step + 2]
        for foot in _feet(x):
            axes.plot(*np.transpose([x, foot]), ":", color=color)
            along = (foot - following) / np.linalg.norm(foot - following)
            ends = [following - 0.04 / (step + 1) * along, foot + 0.14 / (step + 1) * along]
            axes.plot(*np.transpose(ends), color=color, linewidth=1.6)
            axes.plot(*foot, "o", color=color, markerfacecolor="white")
        axes.plot(*following, "o", color=color, markersize=6, zorder=4)
        _name(axes, step + 1, following, color, _LABEL_OFFSETS[step])
    axes.plot(*found.x[len(_CUT_COLORS) + 1 :].T, "ko", markersize=3, zorder=3)
    axes.plot([], [], ":", color=GREY, label="projection")
    axes.plot([], [], color=GREY, label="its cut")
    axes.legend(loc="lower right")
    axes.set_title(f"Projecting onto the cuts: {plane.steps(found):g} steps")


def _feet(x: np.ndarray) -> list[np.ndarray]:
    return [c + (x - c) / max(1.0, float(np.linalg.norm(x - c))) for c in plane.LENS.centers]


def _name(
    axes: Axes, step: int, x: np.ndarray, color: str, offset: tuple[int, int] = (7, -3)
) -> None:
    axes.annotate(
        f"$x_{step}$", (x[0], x[1]), offset, textcoords="offset points", color=color, fontsize=13
    )
