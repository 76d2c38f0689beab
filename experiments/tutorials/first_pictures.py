"""Runs the code of docs/tutorial.md, and draws that page's two pictures from its results."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from experiments.tutorials import plotting

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
SHOWN_STARTS = 150


def draw_sets(axes: Any, title: str, reach: float) -> None:
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    inside = turn[np.argsort(np.angle(turn / (-1 - 1j)))]
    inside = inside[inside.real + inside.imag <= 0.5]
    axes.fill(inside.real, inside.imag, color="0.88")
    axes.plot(turn.real, turn.imag, color="0.5")
    axes.axline((0.25, 0.25), slope=-1, color="0.5")
    axes.set(aspect="equal", title=title, xlim=(-reach, reach), ylim=(-0.7 * reach, 0.7 * reach))


def main() -> None:
    page: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)), page)

    def projections(left: Any, right: Any) -> None:
        start, on_disc = page["start"], page["disc"].project(page["start"])
        in_turn = np.array([start, on_disc, page["halfplane"].project(on_disc)])
        draw_sets(left, "One start", 2.2)
        left.plot(*in_turn.T, "o:", color="C1", label="one projection after the other")
        left.plot(*np.transpose([start, page["solution"].x]), "o-", label="nearest_point")
        left.legend(loc="upper left")
        draw_sets(right, "A batch", 3.5)
        ends = np.stack([page["starts"], page["solutions"].x])[:, :SHOWN_STARTS]
        right.plot(ends[..., 0], ends[..., 1], color="C0", linewidth=0.4)
        right.scatter(*ends[1].T, s=8, zorder=3)

    def model(left: Any, right: Any) -> None:
        draw_sets(left, "After training", 2.0)
        left.plot(*page["wanted"].T, ":", color="C1", label="wanted")
        left.plot(*page["outputs"].T, ".", label="the model's outputs")
        left.legend(loc="upper left")
        right.plot(page["losses"])
        right.set(xlabel="step", ylabel="loss", ylim=(0, None))

    plotting.save("first_sets", projections)
    plotting.save("first_model", model)


if __name__ == "__main__":
    main()
