"""Times a peer that uses one core when each core runs a copy of it."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from experiments.benchmark import timing
from experiments.benchmark.cases import contestant_of
from experiments.benchmark.problem import Problem, Task
from experiments.benchmark.tuning import Setting


def count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all(name: str, task: Task, setting: Setting, instances: int) -> float:
    """Returns the seconds for an instance. Sharing out the work is not counted."""
    context = multiprocessing.get_context("spawn")
    barrier = context.Barrier(count())
    with ProcessPoolExecutor(count(), context, _keep, (barrier,)) as pool:
        copies = [pool.submit(_copy, name, task, setting, instances) for _ in range(count())]
        return 1 / sum(instances / copy.result() for copy in copies)


def _copy(name: str, task: Task, setting: Setting, instances: int) -> float:
    run = contestant_of(name, Problem(task, {})).build(setting, instances)
    run()
    _barriers[0].wait()
    return timing.repeated(run).median


# A barrier can reach a process only as that starts.
_barriers: list[Any] = []


def _keep(barrier: Any) -> None:
    _barriers.append(barrier)
