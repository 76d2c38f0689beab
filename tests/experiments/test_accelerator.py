"""The command that checks and times a device. Nothing here depends on speed."""

import json
import os
import time

import numpy as np
import pytest

from experiments.accelerator import __main__ as command
from experiments.accelerator import checks, contests, report, workers
from experiments.accelerator.routes import Route
from experiments.benchmark.cases import FIND, LIBRARY
from jaxsip import Status

# The answer is x0 times the level, so the gradients are known.
SCALING = Route((3,), None, lambda x0, level: level * x0, empty=-1.0)


def right_results():
    starts, levels, statuses = checks.instances(SCALING, "float64")
    solved, weights = statuses == Status.CONVERGED, np.cos(np.arange(3))
    gradients = np.outer(levels * solved, weights), np.where(solved, starts @ weights, 0)
    return {"x": levels[:, None] * starts, "status": statuses, "gradients": gradients}


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({}, "ok"),
        ({("x", 3): 0.0}, "wrong"),
        ({("x", 3): np.nan}, "wrong"),
        ({("by_x0", 3): 0.0}, "wrong"),
        ({("by_level", 3): np.nan}, "wrong"),
        ({("by_x0", -1): np.nan}, "wrong"),
        ({("status", -1): Status.CONVERGED}, "wrong"),
        ({("status", 3): Status.INFEASIBLE, ("by_x0", 3): 0.0, ("by_level", 3): 0.0}, "wrong"),
        ({("status", 3): Status.STALLED, ("by_x0", 3): 0.0, ("by_level", 3): 0.0}, "unsolved"),
    ],
)
def test_the_verdict_tells_false_claims_from_honest_failures(changes, outcome):
    results = right_results()
    arrays = results | dict(zip(("by_x0", "by_level"), results["gradients"], strict=True))
    for (name, index), value in changes.items():
        arrays[name][index] = value
    assert checks.verdict(SCALING, "float64", **results)["outcome"] == outcome


def test_a_worker_reports_an_error_a_crash_and_the_deadline():
    worker = workers.Worker(time.monotonic() + 100, "--some_flag")
    assert worker.call(os.getenv, "XLA_FLAGS").endswith("--some_flag")
    with pytest.raises(workers.Failure, match="ValueError: invalid literal"):
        worker.call(int, "x")
    with pytest.raises(workers.Failure, match="status 7"):
        worker.call(os._exit, 7)
    late = workers.Worker(time.monotonic())
    with pytest.raises(workers.OutOfTime):
        late.call(time.sleep, 100)
    late.close()


def stored(directory):
    return json.loads((directory / report.JSON_FILE).read_text())


@pytest.mark.slow
def test_a_run_that_is_out_of_time_resumes_and_repeats_nothing(tmp_path, capsys):
    flags = ["--output", str(tmp_path), "--workload", "one-projection"]
    assert command.main([*flags, "--minutes", "0.01"]) == 3
    assert len(stored(tmp_path)["unfinished"]) == 2
    assert command.main([*flags, "--resume"]) == 0
    first = stored(tmp_path)["checks"]
    assert [own["outcome"] for own in first] == ["ok", "ok"]
    assert command.main([*flags, "--resume", "--minutes", "0.01"]) == 0
    assert stored(tmp_path)["checks"] == first
    assert "| one-projection | float32 | ok |" in capsys.readouterr().out


@pytest.mark.slow
def test_a_contest_as_on_a_gpu_has_a_row_with_loops_captured(tmp_path, monkeypatch):
    monkeypatch.setattr(contests.Contest, "sizes", lambda *_: (64,))
    contest = contests.Contest(FIND, "lens", ("alternating",))
    (record,) = contests.run([contest], "gpu", 2, time.monotonic() + 280, [])
    rows = {row["name"]: row for row in record["rows"]}
    assert list(rows) == [LIBRARY, contests.CAPTURED, "alternating"]
    assert all(row["outcome"] == "ok" and row["ratio"] > 0 for row in rows.values())
    results = command._opened(tmp_path, False, "cpu") | {"contests": [record]}
    results |= {"unfinished": [], "jobs": 2}
    assert contests.CAPTURED in report.write(tmp_path, results)
    report.draw(tmp_path, results)
    assert (tmp_path / "accelerator.png").stat().st_size


def test_results_from_another_device_are_not_resumed(tmp_path):
    (tmp_path / report.JSON_FILE).write_text(json.dumps({"version": 1, "device": "an abacus"}))
    with pytest.raises(SystemExit, match="another device"):
        command.main(["--output", str(tmp_path), "--resume"])
