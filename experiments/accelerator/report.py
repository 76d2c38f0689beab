"""The results as versioned JSON, as Markdown and as a plot."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from experiments.accelerator.contests import CAPTURED, Record
from experiments.benchmark.cases import LIBRARY
from experiments.benchmark.report import finite, number, table

# Raise it when a field is removed or changes its meaning.
VERSION = 1
JSON_FILE = "accelerator.json"

_LEGEND = """\
- A check solves 32 instances, one with NaN in its start, and where possible one that is empty. It
  is `wrong` if a status is false or an answer or a gradient misses its accuracy, and `unsolved` if
  an instance failed and said so. The errors are relative, and the worst of the batch.
- Times are in float32, to an accuracy of 1e-3 on the first 64 instances. A solve is a call of
  `batch` outside `jit`. A training step is the jitted gradient by all of the instances' arrays.
- The ratio is a contestant's time over jaxsip's: the median of three rounds in which they take
  turns. A contestant that takes more than 0.6 s is spared the larger batches.
- Not converged is the contestant's own verdict, or if it gives none the count that is infeasible.
- Up to {jobs} processes compiled at once. Peak memory is that of a contestant's process so far.
"""


def write(directory: Path, results: Record) -> str:
    """Writes the JSON and the table, and returns the table."""
    text, draft = markdown(results), directory / f"{JSON_FILE}.new"
    # A run that is killed while it writes must leave a file from which it can resume.
    draft.write_text(json.dumps(finite(results), indent=1) + "\n")
    draft.replace(directory / JSON_FILE)
    (directory / "accelerator.md").write_text(text, encoding="utf-8")
    return text


def markdown(results: Record) -> str:
    machine, records = results["environment"], results["contests"]
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    sections = [
        f"# jaxsip on {results['device']}",
        f"Host: {machine['processor']}, {machine['cores']} cores. Versions: {versions}.",
    ]
    tables = {
        "Checks": [_check_line(check) for check in results["checks"]],
        "Solves": [line for own in records if not own["trains"] for line in _lines(own)],
        "Training steps": [line for own in records if own["trains"] for line in _lines(own)],
    }
    for heading, lines in tables.items():
        sections += [f"## {heading}", table(lines)] if lines else []
    if results["unfinished"]:
        sections += ["## Not finished", "; ".join(results["unfinished"]) + "."]
    return "\n\n".join([*sections, _LEGEND.format(jobs=results["jobs"])])


def draw(directory: Path, results: Record) -> None:
    """Plots solves a second against the batch size, with a panel for each workload."""
    records = [record for record in results["contests"] if not record["trains"]]
    titles = list(dict.fromkeys(record["title"] for record in records))
    across = min(max(len(titles), 1), 3)
    down = max(-(-len(titles) // across), 1)
    figure = Figure(figsize=(4.5 * across, 3.4 * down), layout="constrained")
    figure.suptitle(f"{results['device']}, float32")
    for place, title in enumerate(titles, 1):
        axes = figure.add_subplot(down, across, place)
        axes.set(title=title, xlabel="batch size", ylabel="solves a second")
        curves: dict[str, list[tuple[int, float]]] = {}
        for record in (own for own in records if own["title"] == title):
            for row in (row for row in record["rows"] if row["outcome"] == "ok"):
                point = record["batch"], record["batch"] / row["seconds"]
                curves.setdefault(row["name"], []).append(point)
        for name, points in curves.items():
            style = {LIBRARY: "ko-", CAPTURED: "ko--"}.get(name, "o-")
            axes.loglog(*zip(*points, strict=True), style, label=name)
        if curves:
            axes.legend(fontsize="small")
    figure.savefig(directory / "accelerator.png", dpi=110)


def _check_line(check: Record) -> dict[str, str]:
    ran = "instances" in check
    return {
        "Route": check["route"],
        "Precision": check["precision"],
        "Outcome": check["outcome"],
        "Right statuses": f"{check['right_statuses']} of {check['instances']}" if ran else "",
        "Error": _error(check.get("error")),
        "Gradient's error": _error(check.get("gradient_error")),
        "Seconds": number(check.get("seconds")),
        "Notes": ", ".join(check["other_statuses"]) if ran else check["note"],
    }


def _lines(record: Record) -> list[dict[str, str]]:
    return [_line(record, row) for row in record["rows"]]


def _line(record: Record, row: Record) -> dict[str, str]:
    seconds, memory = row.get("seconds"), row.get("peak_memory")
    notes = [] if row["outcome"] == "ok" else [row.get("note", "**misses the accuracy**")]
    notes += [f"{key}={value}" for key, value in row.get("settings", {}).items()]
    return {
        "Job": record["title"],
        "Batch": f"{record['batch']:,}",
        "Contestant": row["name"],
        "ms": number(seconds and 1e3 * seconds),
        "Solves/s": number(seconds and record["batch"] / seconds),
        "Ratio": number(row.get("ratio")),
        "Error": _error(row.get("error")),
        "Not converged": f"{round((1 - row['converged']) * record['batch']):,}" if memory else "",
        "Compile (s)": number(row.get("compile_seconds")),
        "Peak MiB": f"{memory['bytes'] / 2**20:,.0f} ({memory['of']})" if memory else "",
        "Notes": ", ".join(notes),
    }


def _error(value: Any) -> str:
    return "" if value is None else f"{value:.1e}"
