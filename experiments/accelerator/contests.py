"""Times jaxsip beside its peers, over batches of growing size.

Each contestant has a process of its own. They compile side by side. Then they take turns on the
idle device, and a ratio is the median over those rounds.
"""

import contextlib
import importlib.util
import statistics
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from experiments.accelerator import entrant
from experiments.accelerator.workers import Failure, Worker
from experiments.benchmark.cases import FIND, LIBRARY, MINIMIZE, NEAREST, PEERS

Record = dict[str, Any]

CAPTURED = f"{LIBRARY}, loops captured"
# Lets XLA put loops and branches into CUDA graphs, beside what it puts there by default.
CAPTURE_FLAG = "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL"
_ROUNDS = 3
# A contestant whose call takes longer than this is spared the next batch, 16 times as large.
_LONGEST_SECONDS = 0.6


class Contest(NamedTuple):
    """A job of the benchmark on one of its workloads, or a training step through that job."""

    job: str
    workload: str
    peers: tuple[str, ...] = ()
    trains: bool = False

    @property
    def title(self) -> str:
        return f"{'training step' if self.trains else self.job} on {self.workload}"

    def sizes(self, platform: str) -> tuple[int, ...]:
        if self.trains:
            return (256,) if platform == "cpu" else (4096,)
        return (256, 1024) if platform == "cpu" else (256, 4096, 65_536, 1_048_576)

    def names(self, platform: str) -> list[str]:
        return [LIBRARY, *[CAPTURED] * (platform == "gpu"), *self.peers]


# In the order in which they run.
CONTESTS = (
    Contest(FIND, "lens", ("alternating",)),
    Contest(NEAREST, "safety", ("dykstra-rows", "qpax")),
    Contest(NEAREST, "dc3", trains=True),
    Contest(NEAREST, "mpc", trains=True),
    Contest(NEAREST, "lens", ("dykstra",)),
    Contest(NEAREST, "dc3", ("pinet", "qpax")),
    Contest(NEAREST, "safety", trains=True),
    Contest(NEAREST, "lens", trains=True),
    Contest(MINIMIZE, "svm", trains=True),
    Contest(NEAREST, "mpc"),
    Contest(MINIMIZE, "svm"),
)


class _Entry(NamedTuple):
    contest: Contest
    name: str


def run(
    contests: Sequence[Contest],
    platform: str,
    jobs: int,
    deadline: float,
    earlier: Sequence[Record],
) -> Iterator[Record]:
    """Yields a record for each contest and size that `earlier` lacks.

    At most `jobs` processes compile at once. Raises `OutOfTime` at the deadline.
    """
    records = list(earlier)
    pending = [own for own in contests if _entries(own, platform, records)]
    while pending:
        # As many contests as keep the cores busy, and at least one.
        group = [pending.pop(0)]
        while pending and sum(len(own.names(platform)) for own in [*group, pending[0]]) <= jobs:
            group.append(pending.pop(0))
        for record in _run_together(group, platform, jobs, deadline, records):
            records.append(record)
            yield record


def unfinished(contests: Sequence[Contest], platform: str, records: Sequence[Record]) -> list[str]:
    return [own.title for own in contests if _entries(own, platform, records)]


def _entries(contest: Contest, platform: str, records: Sequence[Record]) -> dict[_Entry, int]:
    """Returns the contestants that go on to the next size, each with that size."""
    done = [record for record in records if record["title"] == contest.title]
    names, sizes = contest.names(platform), contest.sizes(platform)[len(done) :]
    if done:
        rows = (row for row in done[-1]["rows"] if row["outcome"] in ("ok", "inaccurate"))
        names = [row["name"] for row in rows if row["seconds"] <= _LONGEST_SECONDS]
    return {_Entry(contest, name): sizes[0] for name in names} if sizes else {}


def _run_together(
    group: list[Contest], platform: str, jobs: int, deadline: float, records: list[Record]
) -> Iterator[Record]:
    """The caller adds each record to `records`, which decides who goes on."""
    workers: dict[_Entry, Worker] = {}

    def prepared(entry: _Entry, size: int) -> Record:
        (job, workload, _, trains), name = entry
        peer = PEERS.get(name)
        if peer and peer.package and importlib.util.find_spec(peer.package) is None:
            return {"outcome": "missing", "note": f"{peer.distribution} is not installed"}
        if entry not in workers:
            workers[entry] = Worker(deadline, CAPTURE_FLAG if name == CAPTURED else "")
            stack.callback(workers[entry].close)
        return _or_failure(workers[entry].call, entrant.prepare, name, job, workload, size, trains)

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(jobs) as pool:
        while plans := [plan for own in group if (plan := _entries(own, platform, records))]:
            futures = {e: pool.submit(prepared, e, plan[e]) for plan in plans for e in plan}
            rows = {e: {"name": e.name} | future.result() for e, future in futures.items()}
            for plan in plans:
                ((contest, _), size), *_ = plan.items()
                own = _timed([(rows[entry], workers.get(entry)) for entry in plan])
                yield {"title": contest.title, "trains": contest.trains, "batch": size, "rows": own}


def _timed(entries: list[tuple[Record, Any]]) -> list[Record]:
    """Adds to each row its time, and its ratio to jaxsip's."""
    readings: dict[str, list[float]] = {row["name"]: [] for row, _ in entries}

    def read(row: Record, worker: Worker) -> Record:
        readings[row["name"]].append(worker.call(entrant.seconds))
        return {"seconds": statistics.median(readings[row["name"]])}

    for _ in range(_ROUNDS):
        for row, worker in entries:
            if row["outcome"] in ("ok", "inaccurate"):
                row |= _or_failure(read, row, worker)
    accurate = [row for row, _ in entries if row["outcome"] == "ok"]
    if accurate and accurate[0]["name"] == LIBRARY:
        for row in accurate:
            pairs = zip(readings[row["name"]], readings[LIBRARY], strict=True)
            row["ratio"] = statistics.median(theirs / ours for theirs, ours in pairs)
    return [row for row, _ in entries]


def _or_failure(fn: Callable[..., Record], *args: Any) -> Record:
    try:
        return fn(*args)
    except Failure as failure:
        return {"outcome": "failed", "note": str(failure)}
