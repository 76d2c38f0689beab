"""What the first release stored still opens, whole. `store.py` says how the files were made."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsip
from experiments.benchmark import plot, report
from jaxsip import Status
from tests.reference import assert_certified, assert_solved, ball_support
from tests.release import store

FILES = Path(__file__).parent / "version1"


def load(name):
    return pickle.loads((FILES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("index", range(len(store.sets())))
def test_sets(index):
    stored, fresh = load("sets")[index], store.sets()[index]
    assert repr(stored) == repr(fresh)
    assert_allclose(stored.project(store.START), load("projections")[index], atol=1e-7)


def test_solvers():
    stored = load("solvers")
    assert stored == store.solvers()
    assert list(map(hash, stored)) == list(map(hash, store.solvers()))
    for solver in stored[0], stored[1]:
        assert_solved(jaxsip.nearest_point([3.0, 4.0], jaxsip.Ball(0, 1), solver), [0.6, 0.8])


@pytest.mark.parametrize("name", store.problems())
def test_a_solution_still_saves_steps_as_a_warm_start(name):
    stored, (x0, sets) = load("solutions")[name].check(), store.problems()[name]
    cold = jaxsip.nearest_point(x0, sets)
    warm = jaxsip.nearest_point(x0, sets, warm_start=stored)
    assert_solved(cold, stored.x, x0)
    assert_solved(warm, stored.x, x0)
    assert 2 * warm.steps <= cold.steps
    assert jax.tree.structure(stored) == jax.tree.structure(cold)
    assert stored.memory.shape == cold.memory.shape


def test_a_failure_keeps_its_certificate_and_history():
    stored = load("empty")
    assert_certified(stored, [ball_support([0, 0], 1), lambda normal: normal.sum()])
    assert stored.history.x.shape == (41, 2) and stored.history.x[0].tolist() == [3, 1]
    assert "INFEASIBLE" in str(stored)


def from_leaves():
    with np.load(FILES / "state_leaves.npz") as leaves:
        *others, blank = store.optimizer().init(store.PARAMS)
        return (*others, blank.restored(list(leaves.values())))


@pytest.mark.parametrize("read", [lambda: load("state"), from_leaves], ids=["pickle", "leaves"])
def test_training_resumes_from_a_checkpoint(read):
    state = read()
    assert state[-1].status == Status.CONVERGED
    params = state[-1].solution.x
    assert_allclose(params["weights"], [0, 0.45, 0.55], atol=1e-9)
    updates, state = store.optimizer().update(store.GRADIENTS, state, params)
    params = optax.apply_updates(params, updates)
    assert state[-1].status == Status.CONVERGED
    assert_allclose(params["weights"], [0, 0.5, 0.5], atol=1e-9)
    assert_allclose(params["bias"], [2, -6])


def test_the_benchmarks_results_can_be_shown_again(tmp_path):
    results = json.loads((FILES / "benchmark.json").read_text())
    assert results["version"] == 1
    text = report.markdown(results)
    assert "| nearest_point | safety | 4 | daqp |" in text
    plot.draw(tmp_path / "again.png", results["cases"], results["accuracy"])
    assert (tmp_path / "again.png").stat().st_size
