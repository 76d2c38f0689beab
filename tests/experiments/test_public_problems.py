"""The runner of public problems: its judgement, and a sample of the real collections."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsip
from experiments import demo, workloads
from experiments.public_problems import Outcome, run

pytestmark = pytest.mark.slow

# Those that were hardest, or that broke an earlier design.
SAMPLE = {
    "maros_meszaros": "QSHARE1B",
    "mpc": "LIPMWALK10",
    "infeasible": "klein1",
    "correlation": "fing97",
    "quadratic": "QSTAIR",
    "kinematics": "mobile_stretch",
    "second_order": "sched_50_50_scaled",
}


def test_a_wrong_reference_or_verdict_counts_as_a_false_status(tmp_path):
    (tmp_path / "mpc").mkdir()
    problem = {"A": [[1, 1]], "l": [-np.inf], "u": [1], "lb": [0, 0], "ub": [9, 9], "x0": [[2, 2]]}
    files = {"a": (True, [[0.5, 0.5]]), "b": (True, [[0.6, 0.4]]), "c": (False, [[0, 0]])}
    for name, (feasible, nearest) in files.items():
        np.savez(tmp_path / "mpc" / name, feasible=feasible, nearest=nearest, **problem)
    outcomes = [result.outcome for result in run(tmp_path, "mpc", "float64")]
    assert outcomes == [Outcome.RIGHT, Outcome.FALSE, Outcome.FALSE]


if directory := os.environ.get("JAXSIP_PROBLEMS"):

    def test_a_sample_of_the_public_problems():
        for collection, name in SAMPLE.items():
            results = list(run(Path(directory), collection, "float64", name))
            assert results and all(result.outcome == Outcome.RIGHT for result in results), results

    # One of the grids is barely empty, and some of the humanoid's steps are tiny.
    @pytest.mark.parametrize(
        ("collection", "pattern"), [("grid", "case118*"), ("kinematics", "humanoid*")]
    )
    def test_a_sample_in_float32(collection, pattern):
        results = list(run(Path(directory), collection, "float32", pattern))
        assert results and all(result.outcome == Outcome.RIGHT for result in results), results


def test_the_demo_compares_the_methods(capsys, tmp_path):
    demo.compare(tmp_path / "results" / "demo.png")
    lines = capsys.readouterr().out.splitlines()
    alternating, with_cuts = (float(line.split()[-1]) for line in lines[1:3])
    assert alternating > 10 * with_cuts
    assert (tmp_path / "results" / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_reports_its_batch(capsys):
    work = workloads.lens(16)
    solution = jax.device_get(demo.run(jaxsip.find_point, work))
    assert np.linalg.norm(solution.x[:, None] - work.shared["centers"], axis=2).max() <= 1 + 1e-8
    assert "16 CONVERGED" in capsys.readouterr().out
