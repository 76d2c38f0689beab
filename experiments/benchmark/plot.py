"""Time against batch size and error against time: a pair of panels for each job and workload."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from experiments.benchmark.cases import LIBRARY, PEERS
from experiments.benchmark.report import Record

_COLORS = {LIBRARY: "black"} | {name: f"C{index}" for index, name in enumerate(PEERS)}
# An error of zero has no place on a logarithmic axis.
_LEAST_ERROR = 1e-16


def draw(path: Path, cases: list[Record], accuracy: float) -> None:
    groups: dict[str, list[Record]] = defaultdict(list)
    for case in sorted(cases, key=lambda case: case["batch"]):
        groups[f"{case['job']}, {case['workload']}"].append(case)
    titles = list(dict.fromkeys(f"{case['job']}, {case['workload']}" for case in cases))
    across = min(len(titles), 2)
    down = -(-len(titles) // across)
    figure = Figure(figsize=(9 * across, 3.2 * down), layout="constrained")
    for index, title in enumerate(titles):
        sizes, errors = (figure.add_subplot(down, 2 * across, 2 * index + i) for i in (1, 2))
        sizes.set(title=title, xlabel="batch size", ylabel="seconds for the batch")
        errors.set(title=title, xlabel="µs per instance (star: in the table)", ylabel="error")
        errors.axhline(accuracy, color="gray", linestyle=":")
        for name in _COLORS:
            rows = [r for case in groups[title] for r in case["rows"] if r["name"] == name]
            _contestant(sizes, errors, name, [row for row in rows if "timing" in row])
        if sizes.lines:
            sizes.legend(fontsize="small")
            errors.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
            errors.xaxis.set_minor_formatter(NullFormatter())
    figure.savefig(path, dpi=110)


def _contestant(sizes: Any, errors: Any, name: str, rows: list[Record]) -> None:
    if not rows:
        return
    largest, color = rows[-1], _COLORS[name]
    seconds = dict(largest.get("by_batch", []))
    seconds |= {row["instances"]: row["timing"]["median"] for row in rows}
    label = name if largest["outcome"] == "ok" else f"{name} (inaccurate)"
    sizes.loglog(*zip(*sorted(seconds.items()), strict=True), "o-", color=color, label=label)

    chosen = [(largest["seconds_per_instance"], max(largest["errors"].values()))]
    for points, style, size in (largest.get("by_effort", []), "o-", 3), (chosen, "*", 11):
        times, values = [1e6 * t for t, _ in points], [max(e, _LEAST_ERROR) for _, e in points]
        errors.loglog(times, values, style, color=color, markersize=size)
