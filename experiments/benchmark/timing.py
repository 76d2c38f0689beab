"""Clocks and memory."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

_MIN_RUNS, _MAX_RUNS = 3, 25


class Timing(NamedTuple):
    """Seconds for a call. `cores` is processor time over wall time: how many were kept busy."""

    median: float
    fastest: float
    slowest: float
    runs: int
    cores: float


def once(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def repeated(run: Callable[[], Any], budget: float = 1.5) -> Timing:
    """Times a call that is warm already, at least three times and for about `budget` seconds."""
    times: list[float] = []
    start = time.process_time()
    while len(times) < _MIN_RUNS or (sum(times) < budget and len(times) < _MAX_RUNS):
        times.append(once(run)[0])
    cores = (time.process_time() - start) / sum(times)
    return Timing(statistics.median(times), min(times), max(times), len(times), cores)


def peak_memory(device: Any) -> dict[str, Any]:
    """The device's own peak where it keeps one, or else that of this whole process."""
    stats = device.memory_stats() or {}
    if "peak_bytes_in_use" in stats:
        return {"bytes": stats["peak_bytes_in_use"], "of": "device"}
    if sys.platform == "linux":
        # There `ru_maxrss` starts from the size of the parent.
        kibibytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        return {"bytes": kibibytes * 1024, "of": "process"}
    return {"bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, "of": "process"}
