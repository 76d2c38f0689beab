"""The benchmark's problems, references, baselines and reports. Nothing here depends on speed."""

import dataclasses
import functools
import json
import sys
import time

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsip
from experiments import models, programs, sweep, workloads
from experiments.benchmark import __main__ as command
from experiments.benchmark import (
    cases,
    least_cost,
    library,
    mapping,
    model_costs,
    pairs,
    reference,
    report,
    runner,
    tuning,
)
from experiments.benchmark.cases import FIND, GRADIENT, NEAREST, SCAN
from experiments.benchmark.constraints import Constraints, constraints_of
from experiments.benchmark.elimination import Elimination
from experiments.benchmark.peers import baselines
from experiments.benchmark.problem import Answer, Problem, Task
from experiments.benchmark.projections import projections_of


def arrays(workload):
    data = {"x0": workload.x0} | workload.shared | workload.per_instance
    return {name: a.toarray() if scipy.sparse.issparse(a) else a for name, a in data.items()}


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("lens", {"x0": (4096, 50), "centers": (6, 50)}),
        ("lens-thin", {"x0": (4096, 50), "centers": (6, 50)}),
        ("dc3", {"x0": (1024, 100), "A": (50, 100), "G": (50, 100), "b": (1024, 50)}),
        ("dc3-large", {"x0": (256, 1000), "A": (500, 1000), "G": (500, 1000)}),
        ("safety", {"x0": (8192, 7), "G": (8192, 24, 7), "h": (8192, 24)}),
        ("portfolio", {"x0": (1024, 100), "Q": (100, 100), "sectors": (10, 100)}),
        ("correlation", {"x0": (256, 20, 20)}),
    ],
)
def test_workloads_have_their_sizes(name, shapes):
    data = arrays(workloads.WORKLOADS[name]())
    assert {key: data[key].shape for key in shapes} == shapes


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_workloads_are_seeded(name):
    first, again, other = (workloads.WORKLOADS[name](batch=3, seed=s) for s in (1, 1, 2))
    np.testing.assert_equal(arrays(first), arrays(again))
    own = [[work.x0, *work.per_instance.values()] for work in (first, other)]
    assert not all(map(np.allclose, *own))


def test_workloads_have_their_geometry():
    for name, margin in ("lens", 1e-3), ("lens-thin", 1e-5):
        centers = workloads.WORKLOADS[name](batch=1).shared["centers"]
        np.testing.assert_allclose(np.linalg.norm(centers, axis=1), 1 - margin, rtol=1e-12)

    dc3 = workloads.dc3(batch=8)
    inside = dc3.per_instance["b"] @ np.linalg.pinv(dc3.shared["A"]).T
    assert constraints_of(dc3).violation(inside).max() < 1e-12

    normals = workloads.safety(batch=8).per_instance["G"]
    np.testing.assert_allclose(np.linalg.norm(normals, axis=-1), 1)

    portfolio, equal = workloads.portfolio(batch=1).shared, np.full(100, 0.01)
    assert equal @ portfolio["Q"] @ equal == pytest.approx(1 / 0.95)
    np.testing.assert_array_equal(portfolio["sectors"].argmax(axis=0), np.arange(100) % 10)

    matrices = workloads.correlation(batch=4).x0
    np.testing.assert_array_equal(matrices, matrices.transpose(0, 2, 1))
    np.testing.assert_array_equal(np.einsum("bii->bi", matrices), 1)


@pytest.mark.parametrize("name", ["lens", "dc3", "safety", "portfolio"])
def test_reference_agrees_with_clarabel(name):
    clarabel = pytest.importorskip("clarabel")
    workload = workloads.WORKLOADS[name](batch=1)
    form, x0 = constraints_of(workload).without_bounds(), workload.x0[0]
    rows, limits = [form.A, form.G.reshape(-1, x0.size)], [form.b[0], form.h[0]]
    cones = [clarabel.ZeroConeT(len(form.A)), clarabel.NonnegativeConeT(form.h.shape[1])]
    for factor, center in form.quadrics:
        rows += [np.zeros(x0.size), factor]
        limits += [1.0, factor @ center]
        cones.append(clarabel.SecondOrderConeT(x0.size + 1))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    hessian, matrix = map(scipy.sparse.csc_matrix, (np.eye(x0.size), np.vstack(rows)))
    solved = clarabel.DefaultSolver(
        hessian, -x0, matrix, np.hstack(limits), cones, settings
    ).solve()
    np.testing.assert_allclose(reference.nearest_points(workload, 1)[0], solved.x, atol=1e-6)


def test_reference_gradient_agrees_with_differences():
    problem, step = Problem(Task(GRADIENT, "safety", 4)), 1e-6
    direction, losses = np.random.default_rng(0).standard_normal((4, 7)), []
    for sign in 1, -1:
        moved = workloads.safety(batch=4)
        moved.x0[:] += sign * step * direction
        losses.append(np.array([problem.loss(x) for x in reference.nearest_points(moved, 4)]))
    slopes = (problem.expected["gradient"] * direction).sum(axis=1)
    np.testing.assert_allclose(slopes, (losses[0] - losses[1]) / (2 * step), atol=1e-7)


def on_two_discs(method):
    """The discs meet in a lens with tips at (0, 0.8) and (0, -0.8), and sides at 0.4 and -0.4."""
    x0 = np.array([[0.1, 3.0], [-2.0, 0.0], [0.1, 0.1]])
    centers = np.array([[0.6, 0.0], [-0.6, 0.0]])
    discs = workloads.Workload("lens", x0, {"centers": centers}, {}, None)
    method = functools.partial(method, projections_of(discs, "float64"))
    # Chunks of two leave one instance over.
    answer = mapping.compile_chunked(lambda x: baselines.iterate(method, x, 1e-10, 4), 2, x0)()
    assert np.all(answer.converged)
    return discs, np.asarray(answer.x)


@pytest.mark.parametrize(
    "method", [baselines.dykstra_method, functools.partial(baselines.admm_method, penalty=2.0)]
)
def test_baselines_reach_the_nearest_point(method):
    _, x = on_two_discs(method)
    np.testing.assert_allclose(x, [[0.0, 0.8], [-0.4, 0.0], [0.1, 0.1]], atol=1e-8)


@pytest.mark.parametrize(
    "method", [baselines.alternating_method, baselines.douglas_rachford_method]
)
def test_baselines_reach_the_intersection(method):
    discs, x = on_two_discs(method)
    assert constraints_of(discs).violation(x).max() < 1e-9


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("portfolio", baselines.dykstra),
        ("correlation", baselines.dykstra),
        ("safety", baselines.dykstra_on_rows),
    ],
)
def test_dykstra_and_the_reference_agree(name, peer):
    problem = Problem(Task(NEAREST, name, 1))
    answer = peer(problem).build(tuning.Setting({}, 1e-10, 1), 1)()
    assert problem.error(jax.device_get(answer)) < 1e-8


@pytest.mark.parametrize("guess", [1e-1, 1e-6, 1e-12])
@pytest.mark.parametrize(("bias", "error"), [(0.0, 3e-7), (2e-3, 2e-3), (np.nan, np.inf)])
def test_tuning_stops_as_early_as_accuracy_allows(monkeypatch, guess, bias, error):
    problem = Problem(Task(NEAREST, "safety", 2))

    def build(setting, count):
        wrong = problem.expected["x"] + np.maximum(bias, 3 * setting.effort)
        return lambda: (1 / setting.effort, Answer(wrong))

    # The peer states its own time, so that no clock is involved.
    monkeypatch.setattr(tuning, "_fastest", lambda run: run())
    peer = tuning.Contestant(build, "tolerance", tuning.tolerances(1, 12), guess)
    assert tuning.tune(peer, problem, 1).error == pytest.approx(error, rel=0.6)


def test_elimination_keeps_only_rows_that_can_bind():
    """x0 + x1 = b with x2 fixed leaves the line (1, -1, 0, 0), and x3."""
    rows = np.array([[1.0, 1, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1]])
    upper = np.array([[9, np.inf, 0.5], [9, np.inf, 1]])
    bounds = np.array([-np.inf, -np.inf, 2, 0]), np.array([np.inf, np.inf, 2, np.inf])
    form = Constraints(np.array([[1.0, 1, 0, 0]]), np.array([[1.0], [3]]), rows, upper, bounds, ())
    elimination = Elimination(form, np.array([1.0, 3, 5, 4]))
    np.testing.assert_allclose(np.linalg.norm(elimination.rows, axis=1), [1, 1])

    anchors, lower, upper = elimination.reduce(np.array([[0.0, 0, 0, 1]] * 2), slice(2))
    # In the metric, x3 is 2 from its bound, and the last row has a length of 1 / sqrt(2).
    np.testing.assert_allclose(lower, [[-2, -np.inf]] * 2)
    np.testing.assert_allclose(upper, np.sqrt(2) * np.array([[np.inf, -1.25], [np.inf, -2.25]]))
    x = elimination.restore(anchors, np.zeros((2, 2)))
    np.testing.assert_allclose(x, [[0.75, 0.25, 2, 1], [2.25, 0.75, 2, 1]])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("name", "sizes", "eliminated"),
    [
        ("dc3", {"size": 10}, True),
        ("mpc", {"steps": 3}, True),
        ("polyhedron", {"size": 5, "rows": 8}, True),
        ("polyhedron", {"size": 5, "rows": 8, "equalities": 2}, True),
        ("safety", {}, False),
    ],
)
def test_every_variant_of_daqp_finds_the_nearest_point(name, sizes, eliminated, weighted):
    pytest.importorskip("daqp")
    # More than one of the blocks that NumPy prepares, and a part of another.
    problem, count = Problem(Task(NEAREST, name, 140, sizes=sizes), {}), 131
    if weighted:
        metric = np.geomspace(0.1, 10, problem.workload.x0.shape[1])
        problem.workload = dataclasses.replace(problem.workload, metric=metric)
    expected = reference.nearest_points(problem.workload, count)
    peer = cases.contestant_of("daqp", problem)
    assert any(options["eliminated"] for options in peer.variants) == eliminated
    for options in peer.variants:
        run = peer.build(tuning.Setting(options, 1e-10, 1), count)
        for answer in run(), run():
            assert answer.converged.all()
            np.testing.assert_allclose(answer.x, expected, atol=1e-8)


def test_the_time_of_daqp_includes_the_work_for_each_instance():
    pytest.importorskip("daqp")
    problem = Problem(Task(NEAREST, "mpc", 3, sizes={"steps": 3}))
    peer = cases.contestant_of("daqp", problem)
    run = peer.build(tuning.Setting({"eliminated": True, "warm": False}, 1e-10, 1), 3)
    problem.workload.x0[:] *= -1
    np.testing.assert_allclose(run().x, reference.nearest_points(problem.workload, 3), atol=1e-8)


def test_the_scan_job_solves_without_a_batch(monkeypatch):
    monkeypatch.delattr(jaxsip, "batch")
    (row,) = library.measure(Problem(Task(SCAN, "safety", 3)))
    assert (row["outcome"], row["instances"], row["converged"]) == ("ok", 3, 1)


def test_the_scan_job_runs_on_default_flags(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--some_flag")
    (case,) = command.parse(["--job", SCAN])[1]
    assert "XLA_FLAGS" not in runner.environment_of("jaxsip", Task(case.job, case.workload))
    assert "XLA_FLAGS" in runner.environment_of("jaxsip", Task(NEAREST, case.workload))


@pytest.mark.parametrize(("outcome", "said"), [("ok", "ratio 3.00"), ("inaccurate", "no ratio")])
def test_the_sweep_takes_some_points(monkeypatch, tmp_path, capsys, outcome, said):
    seen = []

    def run(name, problem, timeout):
        seen.append((name, problem.batch, problem.workload.shared["G"].shape))
        return {"name": name, "outcome": outcome, "seconds_per_instance": 1 + 2 * (name == "daqp")}

    monkeypatch.setattr(runner, "run", run)
    flags = ["--points", "8x16x0", "--matrices", "shared", "--output", str(tmp_path / "a.png")]
    assert sweep.main(flags) == (outcome != "ok")
    assert seen == [("jaxsip", 4096, (16, 8)), ("daqp", 4096, (16, 8))]
    assert said in capsys.readouterr().out
    assert (tmp_path / "a.png").stat().st_size


def test_only_accurate_peers_set_the_ratio():
    times = {"jaxsip": 2.0, "daqp": 6.0, "qpax": 1.0, "moreau": 8.0, "floor": 0.1}
    rows = [
        {
            "name": name,
            "outcome": "inaccurate" if name == "qpax" else "ok",
            "seconds_per_instance": t,
        }
        for name, t in times.items()
    ]
    assert report.compare(rows) == {"fastest_peer": "daqp", "ratio": 3.0}
    rows[0]["outcome"] = "inaccurate"
    assert report.compare(rows)["ratio"] is None


def test_a_worker_that_overruns_is_a_row():
    row = runner.run("alternating", Problem(Task(FIND, "lens", 2)), timeout=0.01)
    assert (row["outcome"], row["note"]) == ("timeout", "stopped after 0.01 s")


def test_a_worker_that_fails_is_a_row():
    row = runner.run("dykstra", Problem(Task(NEAREST, "safety", 2)), timeout=60)
    assert row["outcome"] == "failed"
    assert "no direct projections" in row["note"]


def test_a_reference_that_needs_a_missing_solver_is_a_row(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    row = runner.run("jaxsip", Problem(Task(NEAREST, "landing", 1)), 100)
    assert row["outcome"] == "missing" and "needs clarabel" in row["note"]


@pytest.mark.parametrize("name", ["quadruped", "svm"])
def test_the_least_cost_of_a_qp_agrees_with_clarabel(name):
    clarabel, work = pytest.importorskip("clarabel"), programs.PROGRAMS[name](batch=1)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_gap_abs = False, 1e-11, 1e-11
    data = least_cost.for_clarabel(least_cost.standard_form(work, 0))
    expected = clarabel.DefaultSolver(*data, settings).solve().obj_val
    assert least_cost.references(work, 1)[0] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "name", [name for name in models.MODELS if not name.startswith("max-cut-")]
)
def test_numpy_confirms_the_answer_to_a_model_and_no_other_point(name):
    form = model_costs.Form.of(models.MODELS[name](batch=1), 0)
    found = model_costs.clarabel_solver(form, 1e-10).solve()
    x, z = np.array(found.x), np.array(found.z)
    assert model_costs.is_optimal(form, x, z)
    assert not model_costs.is_optimal(form, x + 1e-4 * np.cos(np.arange(len(x))), z)
    assert not model_costs.is_optimal(form, x, 1.001 * z)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trend-layer", "logistic-smooth", "top-k-smooth"])
def test_a_restated_model_has_the_least_cost_of_its_conic_form(name):
    problem = Problem(Task("minimize", name, 3))
    x, _ = library.whole_batch(problem)()
    assert problem.error(Answer(x, is_restated=True)) < 1e-7
    assert problem.error(Answer(0.99 * x, is_restated=True)) > 1e-6


def test_a_ratio_by_turns_is_of_each_clock_for_one_instance(monkeypatch):
    clocks = {"perf_counter": 0.0, "process_time": 0.0}
    for name in clocks:
        monkeypatch.setattr(time, name, lambda name=name: clocks[name])

    def run(wall, processor):
        clocks["perf_counter"] += wall
        clocks["process_time"] += processor

    found = pairs.ratios((lambda: run(1, 2), 4), (lambda: run(3, 3), 2))
    assert found == {"wall": 6, "processor": 3, "pairs": 5}


def test_the_command_reports_a_missing_peer(monkeypatch, tmp_path, capsys):
    absent = cases.Peer("with_daqp", package="no_such_package", distribution="daqp")
    monkeypatch.setitem(cases.PEERS, "daqp", absent)
    flags = ["--quick", "--workload", "safety", "--batch", "4", "--peers", "daqp"]
    assert command.main([*flags, "--output", str(tmp_path)]) == 0

    results = json.loads((tmp_path / "benchmark.json").read_text())
    assert results["version"] == report.VERSION
    assert results["environment"]["versions"]["jax"] == jax.__version__
    (case,) = results["cases"]
    assert {row["name"]: row["outcome"] for row in case["rows"]} == {
        "jaxsip": "ok",
        "daqp": "missing",
    }
    assert case["ratio"] is None
    assert "daqp is not installed" in (tmp_path / "benchmark.md").read_text(encoding="utf-8")
    assert "daqp is not installed" in capsys.readouterr().out
    assert (tmp_path / "benchmark.png").stat().st_size


@pytest.mark.parametrize(
    "flags", [["--batch", "0"], ["--seed", "-1"], ["--job", FIND, "--workload", "dc3"]]
)
def test_bad_flags_are_refused(flags):
    with pytest.raises(SystemExit, match="2"):
        command.parse(flags)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["quadruped", "svm", "cvar", "fuel", "trend", "logistic", "max-cut"]
)
def test_programs_reach_the_reference_and_a_wrong_point_does_not(name):
    problem = Problem(Task("minimize", name, 3))
    work = problem.workload

    def solve(x0, own):
        return jaxsip.minimize(work.cost(work.shared, own), x0, work.sets(work.shared, own))

    x = np.asarray(jaxsip.batch(solve)(work.x0, work.per_instance).check().x)
    assert problem.error(Answer(x)) < 1e-7 < 1e-4 < problem.error(Answer(0.9 * x))
