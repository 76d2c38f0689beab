"""The process in which one contestant runs. It reports through a file of JSON lines."""

import importlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.benchmark import floor, library, tuning
from experiments.benchmark.cases import FLOOR, LIBRARY, PEERS
from experiments.benchmark.problem import Problem, Task

TASK_FILE, REFERENCE_FILE, ROW_FILE = "task.json", "reference.npz", "row.jsonl"


def measure(name: str, problem: Problem) -> Iterator[dict[str, Any]]:
    if name == LIBRARY:
        yield from library.measure(problem)
    elif name == FLOOR:
        yield from floor.measure(problem)
    else:
        module = importlib.import_module(f"experiments.benchmark.peers.{PEERS[name].module}")
        peer = getattr(module, PEERS[name].function)(problem)
        if not peer.on_device:
            yield {"device": "cpu", "precision": "float64"}
        yield from tuning.measure(peer, problem)


def main(name: str, directory: Path) -> None:
    task = Task(**json.loads((directory / TASK_FILE).read_text()))
    jax.config.update("jax_enable_x64", task.precision == "float64")
    # A cache on disk would hide the time that compilation takes.
    jax.config.update("jax_enable_compilation_cache", False)
    if name != LIBRARY:
        # With a GPU's truncated products the peers could not reach the accuracy.
        jax.config.update("jax_default_matmul_precision", "highest")
    device = jax.devices(task.device)[0]
    jax.config.update("jax_default_device", device)
    with np.load(directory / REFERENCE_FILE) as expected:
        problem = Problem(task, dict(expected))
    # Line by line, so that what was measured survives a later crash or hang.
    with (directory / ROW_FILE).open("w", buffering=1) as row:
        print(json.dumps({"device": device.device_kind, "precision": task.precision}), file=row)
        for fields in measure(name, problem):
            print(json.dumps(fields), file=row)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
