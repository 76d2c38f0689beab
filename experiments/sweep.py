"""Times `nearest_point` beside DAQP as the dimension, the rows and the equalities grow."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from experiments.benchmark import report, runner
from experiments.benchmark.cases import LIBRARY, SWEEP
from experiments.benchmark.problem import Problem, Task

_BATCH = 4096
# For one contestant at one point.
_TIMEOUT_SECONDS = 600
_MATRICES = {"shared": "shared matrices", "own": "each instance's own"}


class Point(NamedTuple):
    size: int
    rows: int
    equalities: int

    def __str__(self) -> str:
        return "x".join(map(str, self))


# Each axis: its label, and the point at each of its values.
AXES = {
    "dimension, with twice as many rows": {n: Point(n, 2 * n, 0) for n in (8, 20, 28, 60, 120)},
    "rows, in 40 dimensions": {n: Point(40, n, 0) for n in (10, 40, 150, 180, 600)},
    "equalities, in 80 dimensions with 4 rows": {n: Point(80, 4, n) for n in (2, 5, 7, 25, 60)},
}


def measure(point: Point, matrices: str) -> float | None:
    """Prints and returns DAQP's time over jaxsip's, or None if either failed."""
    sizes = point._asdict() | {"shared": matrices == "shared"}
    problem = Problem(Task(SWEEP.job, SWEEP.workload, _BATCH, quick=True, sizes=sizes))
    rows = [runner.run(name, problem, _TIMEOUT_SECONDS) for name in (LIBRARY, *SWEEP.peers)]
    ratio = report.compare(rows)["ratio"]
    times = ", ".join(f"{row['name']} {report.headline(row)}" for row in rows)
    verdict = "no ratio" if ratio is None else f"ratio {ratio:.2f}"
    if ratio is not None and ratio < SWEEP.required:
        verdict += f", below the required {SWEEP.required:g}"
    print(f"{point!s:>9} {matrices:<6} {times}: {verdict}", flush=True)
    return ratio


def draw(path: Path, ratios: dict[tuple[Point, str], float | None]) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, len(AXES), sharey=True)
    for panel, (label, points) in zip(panels, AXES.items(), strict=True):
        panel.axhline(1, color="gray", linestyle=":")
        for matrices, name in _MATRICES.items():
            found = [ratios.get((point, matrices)) or float("nan") for point in points.values()]
            panel.plot(list(points), found, "o-", label=name)
        panel.set(xscale="log", yscale="log")
        panel.set_xticks([], minor=True)
        panel.set(xlabel=label, xticks=[2, 5, 10, 20, 50, 100, 200, 500])
        panel.set_xlim(min(points) / 1.2, max(points) * 1.2)
        panel.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("DAQP's time over jaxsip's")
    ticks = [0.2, 0.5, 1, 2, 5, 10]
    panels[0].set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panels[0].set_yticks([], minor=True)
    panels[0].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 1 if a contestant failed or missed the accuracy. Speed never decides that."""
    points = {str(point): point for axis in AXES.values() for point in axis.values()}
    parser = argparse.ArgumentParser(prog="python -m experiments.sweep", description=__doc__)
    add, shape = parser.add_argument, "dimension x rows x equalities; default: all"
    add("--points", nargs="+", choices=list(points), default=list(points), help=shape)
    add("--matrices", nargs="+", choices=list(_MATRICES), default=list(_MATRICES))
    add("--output", type=Path, default=Path("results/sweep.png"))
    args = parser.parse_args(argv)
    plan = [(points[name], matrices) for matrices in args.matrices for name in args.points]
    ratios = {entry: measure(*entry) for entry in plan}
    draw(args.output, ratios)
    return int(None in ratios.values())


if __name__ == "__main__":
    sys.exit(main())
