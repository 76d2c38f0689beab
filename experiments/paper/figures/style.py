"""What the figures share."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from experiments.paper.problems import Lens

SETTINGS: Any = {
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.markersize": 4,
    "savefig.dpi": 100,
}

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, SKY, GREEN, ORANGE, RED, PINK = (
    "#0072b2",
    "#56b4e9",
    "#009e73",
    "#e69f00",
    "#d55e00",
    "#cc79a7",
)
GREY = "#555555"
# Errors are drawn no lower than this, since zero has no place on a logarithmic axis.
_FLOOR = 1e-16


def panels(count: int, height: float = 4.4) -> tuple[Figure, list[Axes]]:
    # A bare Figure needs no display, and leaves pyplot's global state alone.
    figure = Figure(figsize=(11, height), layout="constrained")
    return figure, [figure.add_subplot(1, count, index + 1) for index in range(count)]


def draw_lens(axes: Axes, lens: Lens) -> None:
    for center in lens.centers:
        axes.add_patch(Circle(center, 1, facecolor=(0.45, 0.5, 0.55, 0.22), edgecolor="0.5"))
    axes.set(aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="0.8")


def draw_errors(axes: Axes, errors: np.ndarray, label: str, color: str, form: str = "o-") -> None:
    axes.semilogy(np.maximum(errors, _FLOOR), form, color=color, label=label)
    axes.set(xlabel="step", ylabel="distance to the limit", ylim=(_FLOOR / 3, 10))
    axes.locator_params(axis="x", integer=True)
    axes.grid(True)
