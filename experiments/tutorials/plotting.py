"""Saves a tutorial's plot, where matplotlib is installed."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any


def save(name: str, draw: Callable[[Any, Any], None]) -> None:
    """Lets `draw` fill two panels, and writes them to results/NAME.png."""
    if importlib.util.find_spec("matplotlib") is None:
        print('No plot: matplotlib is missing. Install it with pip install ".[plot]".')
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    draw(*figure.subplots(1, 2))
    path = Path("results") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"The plot is in {path}.")
