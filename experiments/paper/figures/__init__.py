"""The figures. Nothing outside this package needs matplotlib."""

from pathlib import Path

import matplotlib

from experiments.paper.figures import convergence, cuts, examples
from experiments.paper.figures.style import SETTINGS

_FIGURES = {
    "cuts": cuts.draw,
    "convergence": convergence.draw,
    "nearest": examples.draw_nearest,
    "two_sets": examples.draw_two_sets,
    "escape": examples.draw_escape,
}


def draw_all(folder: Path) -> list[Path]:
    paths = [folder / f"{name}.png" for name in _FIGURES]
    with matplotlib.rc_context(SETTINGS):
        for path, draw in zip(paths, _FIGURES.values(), strict=True):
            draw().savefig(path)
    return paths
