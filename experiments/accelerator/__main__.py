"""Checks every route on JAX's default device, then times jaxsip there beside its peers.

It saves each result as it comes, as a table, JSON and a plot. The exit status is 1 if a check or
one of jaxsip's timed calls was not right, and otherwise 3 if time ran out before the end.
"""

import argparse
import contextlib
import itertools
import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import jax

from experiments.accelerator import checks, contests, report
from experiments.accelerator.contests import CONTESTS, Record
from experiments.accelerator.routes import ROUTES
from experiments.accelerator.workers import Failure, OutOfTime, Worker
from experiments.benchmark import cores
from experiments.benchmark.cases import ACCURACY, PEERS
from experiments.benchmark.report import environment

ALL_CHECKS = "checks"
_WORKLOADS = list(dict.fromkeys(contest.workload for contest in CONTESTS))
# Kept back from the time limit, for starting, for ending the workers and for the plot.
_SPARE_SECONDS = 15
# A process may hold this much of the device: a million instances and the workspace of a chunk.
_BYTES_PER_JOB = 5 << 30
# On a CPU the checks would spend most of the time limit in LLVM's optimiser.
_CPU_CHECK_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.accelerator", description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("results"), help="directory; default: results")
    add(
        "--workload",
        nargs="+",
        choices=[*_WORKLOADS, ALL_CHECKS, *ROUTES],
        help=f"workloads to time, and routes to check or '{ALL_CHECKS}' for all; default: all",
    )
    add("--resume", action="store_true", help="keep the results in the directory, and add the rest")
    add("--minutes", type=float, default=8.0, help="the time limit; default: 8")
    args = parser.parse_args(argv)
    if not 0 < args.minutes < float("inf"):
        parser.error("--minutes must be a positive number")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    deadline = time.monotonic() + 60 * args.minutes - _SPARE_SECONDS
    # By default the first process would take three quarters of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = jax.devices()[0]
    room = (device.memory_stats() or {}).get("bytes_limit", sys.maxsize)
    jobs = max(min(cores.count(), room // _BYTES_PER_JOB), 1)
    results: Record = _opened(args.output, args.resume, device.device_kind) | {"jobs": jobs}

    wanted = _checks_for(args.workload, device.platform)
    chosen = [own for own in CONTESTS if own.workload in (args.workload or _WORKLOADS)]

    def unchecked() -> list[tuple[str, str]]:
        done = {(check["route"], check["precision"]) for check in results["checks"]}
        return [pair for pair in wanted if pair not in done]

    def save() -> str:
        left = contests.unfinished(chosen, device.platform, results["contests"])
        results["unfinished"] = [f"{name} in {own}" for name, own in unchecked()] + left
        return report.write(args.output, results)

    with contextlib.suppress(OutOfTime):
        for check in _checked(unchecked(), device.platform, jobs, deadline):
            results["checks"].append(check)
            results["checks"].sort(key=lambda own: list(ROUTES).index(own["route"]))
            _say(f"{check['route']} in {check['precision']}: {check['outcome']}")
            save()
        for record in contests.run(chosen, device.platform, jobs, deadline, results["contests"]):
            results["contests"].append(record)
            outcomes = "; ".join(f"{row['name']}: {row['outcome']}" for row in record["rows"])
            _say(f"{record['title']}, {record['batch']:,} instances. {outcomes}")
            save()
    print(save())
    report.draw(args.output, results)
    _say(f"The results are in {args.output}.")
    if results["unfinished"]:
        _say("Time ran out. To go on, repeat the command with --resume.")
    ours = [row for own in results["contests"] for row in own["rows"] if row["name"] not in PEERS]
    if any(row["outcome"] != "ok" for row in results["checks"] + ours):
        return 1
    return 3 if results["unfinished"] else 0


def _checks_for(names: list[str] | None, platform: str) -> list[tuple[str, str]]:
    """Returns the routes to check, each with a precision."""
    routes = [name for name in ROUTES if not names or {name, ALL_CHECKS} & set(names)]
    if names or platform != "cpu":
        return list(itertools.product(routes, ACCURACY))
    # A CPU has no time for all of it. After the first route, the two precisions take turns.
    return [*itertools.product(routes[:1], ACCURACY), *zip(routes[1:], itertools.cycle(ACCURACY))]


def _opened(directory: Path, resume: bool, device: str) -> Record:
    """Returns the results to add to. A resumed run tries again what failed or was not right."""
    directory.mkdir(parents=True, exist_ok=True)
    fresh = {"version": report.VERSION, "device": device, "environment": environment()}
    path = directory / report.JSON_FILE
    if not (resume and path.exists()):
        return fresh | {"checks": [], "contests": []}
    stored = json.loads(path.read_text())
    if (stored["version"], stored["device"]) != (report.VERSION, device):
        raise SystemExit(f"{path} is from another device or version. Choose another --output.")
    failed = {
        record["title"]
        for record in stored["contests"]
        if any(row["outcome"] != "ok" and row["name"] not in PEERS for row in record["rows"])
    }
    return fresh | {
        "checks": [check for check in stored["checks"] if check["outcome"] == "ok"],
        "contests": [record for record in stored["contests"] if record["title"] not in failed],
    }


def _checked(
    pairs: list[tuple[str, str]], platform: str, jobs: int, deadline: float
) -> Iterator[Record]:
    """Yields the verdict on each route and precision. They start in order, several at once."""

    def check(route: str, precision: str) -> Record | None:
        if time.monotonic() > deadline:
            return None
        label = {"route": route, "precision": precision}
        flags = _CPU_CHECK_FLAGS if platform == "cpu" else ""
        with contextlib.closing(Worker(deadline, flags)) as worker:
            try:
                return label | worker.call(checks.run, route, precision)
            except Failure as failure:
                return label | {"outcome": "failed", "note": str(failure)}
            except OutOfTime:
                return None

    pool = ThreadPoolExecutor(jobs)
    try:
        futures = [pool.submit(check, *pair) for pair in pairs]
        yield from filter(None, (future.result() for future in as_completed(futures)))
    finally:
        pool.shutdown(cancel_futures=True)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


if __name__ == "__main__":
    sys.exit(main())
