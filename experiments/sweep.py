"""Times `nearest_point` beside DAQP as the dimension, the rows and the equalities grow."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

from experiments.benchmark import library, tuning
from experiments.benchmark.cases import NEAREST, contestant_of
from experiments.benchmark.problem import Problem, Task

_BATCH = 256
# Each axis: its label, its values, and the sizes of the workload at one of those.
AXES: list[tuple[str, list[int], Any]] = [
    ("dimension, with twice as many rows", [8, 20, 28, 60, 120], lambda n: (n, 2 * n, 0)),
    ("rows, in 40 dimensions", [10, 40, 150, 180, 600], lambda rows: (40, rows, 0)),
    ("equalities, in 80 dimensions with 4 rows", [2, 5, 7, 25, 60], lambda count: (80, 4, count)),
]


def ratios(values: list[int], sizes: Any, shared: bool) -> Iterator[float]:
    """Yields DAQP's time over jaxsip's."""
    for value in values:
        given = dict(zip(("size", "rows", "equalities"), sizes(value), strict=True), shared=shared)
        problem = Problem(Task(NEAREST, "polyhedron", _BATCH, quick=True), sizes=given)
        ours = next(library.measure(problem))
        theirs = next(tuning.measure(contestant_of("daqp", problem), problem))
        if (ours["outcome"], theirs["outcome"]) != ("ok", "ok"):
            raise SystemExit(f"An answer missed the accuracy at {given}.")
        times = [1e6 * row["seconds_per_instance"] for row in (ours, theirs)]
        print(given, "jaxsip {:.1f} µs, DAQP {:.1f} µs".format(*times), flush=True)
        yield times[1] / times[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/sweep.png"))
    output = parser.parse_args().output
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, len(AXES), sharey=True)
    for (panel, (label, values, sizes)), shared in itertools.product(
        zip(panels, AXES, strict=True), (True, False)
    ):
        name = "shared matrices" if shared else "each instance's own"
        panel.loglog(values, list(ratios(values, sizes, shared)), "o-", label=name)
        panel.axhline(1, color="gray", linestyle=":")
        panel.set_xticks([], minor=True)
        panel.set(xlabel=label, xticks=[2, 5, 10, 20, 50, 100, 200, 500])
        panel.set_xlim(values[0] / 1.2, values[-1] * 1.2)
        panel.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("DAQP's time over jaxsip's")
    panels[0].set_yticks([0.1, 0.2, 0.5, 1, 2, 5], ["0.1", "0.2", "0.5", "1", "2", "5"])
    panels[0].set_yticks([], minor=True)
    panels[0].legend()
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main()
