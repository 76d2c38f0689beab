"""The results as versioned JSON and as Markdown."""

import importlib.metadata
import json
import math
import platform
from pathlib import Path
from typing import Any

from experiments.benchmark import cores
from experiments.benchmark.cases import FLOOR, LIBRARY, PEERS

# Raise it when a field is removed or changes its meaning.
VERSION = 1

Record = dict[str, Any]

_LEGEND = """\
- The error is the worst violation over all timed instances for `find_point`, and otherwise the
  worst entry against the reference on the sample: of the point, then of the gradient by x0.
  For `minimize` it is that of the cost, then the violation, relative to scales above one.
- On equal cores is the peer's processor time over jaxsip's. The two run by turns, and this is
  the median over the pairs. The cone models are held to it, and other rows to the plain ratio.
- Converged is the contestant's own verdict or, where it gives none, the share that is feasible.
- The spread runs from the fastest call to the slowest. Cores is processor time over wall time.
- `scan` is `nearest_point` on one instance at a time, from cold starts, in a jitted `lax.scan`.
- A peer that uses one core is also timed with a copy of it on every core, except for `scan`.
- The training step is a jitted value and gradient of 256 instances in float32. An instance fails if
  it neither converges nor is proved empty.
- Peers are tuned on the sample. Their setup on shared data is counted with compilation, or not at
  all; jaxsip's is part of its first call, and is reused.
"""


def environment() -> Record:
    names = ["jax", "jaxlib", "numpy", "scipy", "jaxsip"]
    versions = {}
    for name in names + [peer.distribution for peer in PEERS.values() if peer.distribution]:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return {
        "processor": _processor(),
        "cores": cores.count(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()} | versions,
    }


def compare(rows: list[Record]) -> Record:
    """The fastest accurate peer, and its time over jaxsip's if that is accurate too."""
    accurate = {r["name"]: r["seconds_per_instance"] for r in rows if r["outcome"] == "ok"}
    ours = accurate.pop(LIBRARY, None)
    accurate.pop(FLOOR, None)
    fastest = min(accurate, key=accurate.__getitem__, default=None)
    return {
        "fastest_peer": fastest,
        "ratio": accurate[fastest] / ours if fastest and ours else None,
    }


def write(directory: Path, settings: Record, cases: list[Record]) -> str:
    """Writes benchmark.json and benchmark.md, and returns the Markdown."""
    results = {"version": VERSION, **settings, "environment": environment(), "cases": cases}
    text = markdown(results)
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "benchmark.json").write_text(json.dumps(finite(results), indent=1) + "\n")
    (directory / "benchmark.md").write_text(text, encoding="utf-8")
    return text


def markdown(results: Record) -> str:
    machine, cases = results["environment"], results["cases"]
    devices = {str(_row(case, LIBRARY).get("device", results["device"])) for case in cases}
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    sections = [
        "# Benchmark",
        f"Time to an accuracy of {results['accuracy']:g} in {results['precision']} on "
        f"{', '.join(sorted(devices))}, seed {results['seed']}. Host: {machine['processor']}, "
        f"{machine['cores']} cores, {machine['system']}. Versions: {versions}.",
        "## Ratios",
        "Times are µs per instance. The ratio is the fastest accurate peer's over jaxsip's. "
        "Required and Goal are set for float64 on a CPU, at each workload's own batch size.",
        table([_ratio_line(case) for case in cases]),
        "## jaxsip",
        table([_library_line(case) for case in cases]),
        "## Every contestant",
        table([_contestant_line(case, row) for case in cases for row in case["rows"]]),
        _LEGEND,
    ]
    return "\n\n".join(sections)


def headline(row: Record) -> str:
    """A row in a few words."""
    if "seconds_per_instance" not in row:
        return f"{row['outcome']}: {row['note']}"
    missed = ", misses the accuracy" if row["outcome"] == "inaccurate" else ""
    return f"{_microseconds(row)} µs{missed}" + (f" (then: {row['note']})" if "note" in row else "")


def _ratio_line(case: Record) -> dict[str, str]:
    ours, by_turns = _row(case, LIBRARY), case.get("by_turns", {})
    ratio = (
        by_turns.get("processor", case["ratio"]) if case.get("on_equal_cores") else case["ratio"]
    )
    if ratio is None:
        verdict = "no accurate peer" if ours["outcome"] == "ok" else f"jaxsip: {ours['outcome']}"
    else:
        reached = "goal" if ratio >= case["goal"] else "required"
        verdict = f"{reached} met" if ratio >= case["required"] else "below required"
    # A ratio means less when a peer dropped out of the comparison.
    peers = [row for row in case["rows"] if row["name"] in PEERS]
    absent = [f"{row['name']}: {row['outcome']}" for row in peers if row["outcome"] != "ok"]
    return _label(case) | {
        "On equal cores": number(by_turns.get("processor")),
        "Against": by_turns.get("peer", ""),
        "jaxsip": _microseconds(ours),
        "Fastest peer": case["fastest_peer"] or "",
        "Its time": _microseconds(_row(case, case["fastest_peer"])),
        "Ratio": number(case["ratio"]),
        "Required": number(case["required"]),
        "Goal": number(case["goal"]),
        "Verdict": "; ".join([verdict, *absent]),
    }


def _library_line(case: Record) -> dict[str, str]:
    ours = _row(case, LIBRARY)
    solve, floor = ours.get("seconds_per_instance"), _row(case, FLOOR).get("seconds_per_instance")
    memory, step = ours.get("peak_memory"), ours.get("training_step")
    return _label(case) | {
        "Instances/s": number(ours.get("instances_per_second")),
        "Compile (s)": number(ours.get("compile_seconds")),
        "jit(vmap) compile (s)": number(ours.get("vmap_compile_seconds")),
        "jit(vmap) / batch": number(ours.get("vmap_over_batch")),
        "jit(batch) / batch": number(ours.get("jit_over_batch")),
        "Gradient / solve": number(ours.get("gradient_over_solve")),
        "Peak MiB": f"{memory['bytes'] / 2**20:,.0f} ({memory['of']})" if memory else "",
        "Training step (ms)": number(1e3 * step["seconds"] if step else None),
        "Its compile (s)": number(step and step["compile_seconds"]),
        "Its failures": f"{step['failures']:.1%}" if step else "",
        "Floor passes": number(solve / floor if solve and floor else None),
    }


def _contestant_line(case: Record, row: Record) -> dict[str, str]:
    clock, notes, spread = row.get("timing"), [], ""
    if clock:
        scale = 1e6 * row["seconds_per_instance"] / clock["median"]
        spread = f"{number(scale * clock['fastest'])} to {number(scale * clock['slowest'])}"
        if row["outcome"] == "inaccurate":
            notes.append("**misses the accuracy**")
        if row["instances"] < case["batch"]:
            notes.append(f"timed on the first {row['instances']:,}")
        ours = _row(case, LIBRARY)
        notes += [
            row[key] for key in ("device", "precision") if row[key] != ours.get(key, row[key])
        ]
        notes.append(", ".join(f"{key}={value}" for key, value in row.get("settings", {}).items()))
        notes.append(f"further measurements: {row['note']}" if "note" in row else "")
    else:
        notes.append(headline(row))
    return _label(case) | {
        "Contestant": row["name"],
        "µs": _microseconds(row),
        "Spread": spread,
        "Error": ", ".join(f"{error:.1e}" for error in row.get("errors", {}).values()),
        # Rounded down, so that one failure in a large batch does not read as none.
        "Converged": f"{math.floor(1000 * row['converged']) / 10:g}%" if "converged" in row else "",
        "Compile (s)": f"{row['compile_seconds']:.2f}" if "compile_seconds" in row else "",
        "Cores": f"{clock['cores']:.1f}" if clock else "",
        "µs on all cores": number(1e6 * row.get("seconds_on_all_cores", 0) or None),
        "Notes": "; ".join(filter(None, notes)),
    }


def _row(case: Record, name: str | None) -> Record:
    return next((row for row in case["rows"] if row["name"] == name), {})


def _label(case: Record) -> dict[str, str]:
    return {"Job": case["job"], "Workload": case["workload"], "Batch": f"{case['batch']:,}"}


def _microseconds(row: Record) -> str:
    return number(1e6 * row["seconds_per_instance"]) if "seconds_per_instance" in row else ""


def number(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(lines: list[dict[str, str]]) -> str:
    cells = [list(lines[0]), ["---"] * len(lines[0]), *(list(line.values()) for line in lines)]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in cells)


def finite(value: Any) -> Any:
    """JSON has no infinity, so the error of an answer that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or "unknown processor")
