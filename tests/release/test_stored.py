"""What each release stored still opens, whole. The `store` scripts here made the files."""

import dataclasses
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsip
from experiments.benchmark import plot, report
from jaxsip import Status
from tests.reference import assert_certified, assert_solved, ball_support
from tests.release import store1, store2, store3

STORES = {1: store1, 2: store2, 3: store3}
all_versions = pytest.mark.parametrize("version", STORES)


def path(version, name):
    return Path(__file__).parent / f"version{version}" / name


def load(version, name):
    return pickle.loads(path(version, f"{name}.pickle").read_bytes())


def holding(key, keys):
    """Returns the versions that stored a key. One test opens them all, so that it compiles once."""
    return [version for version, store in STORES.items() if key in keys(store)]


@pytest.mark.parametrize("index", range(len(store3.sets())))
def test_sets(index):
    fresh, point = store3.sets()[index]
    for version in holding(index, lambda store: range(len(store.sets()))):
        stored = load(version, "sets")[index]
        assert repr(stored) == repr(fresh)
        assert_allclose(stored.project(point), load(version, "projections")[index], atol=1e-7)


def test_solvers():
    for version, store in STORES.items():
        stored, fresh = load(version, "solvers"), store.solvers()
        assert stored == fresh
        assert list(map(hash, stored)) == list(map(hash, fresh))
        for solver in stored[0], stored[1]:
            assert_solved(jaxsip.nearest_point([3.0, 4.0], jaxsip.Ball(0, 1), solver), [0.6, 0.8])


@pytest.mark.parametrize("name", store3.problems())
def test_a_solution_still_saves_steps_as_a_warm_start(name):
    x0, sets, options = store3.problems()[name]
    for version in holding(name, lambda store: store.problems()):
        stored = load(version, "solutions")[name].check()
        # A failure is ignored as a warm start, and needs no second compilation.
        failed = dataclasses.replace(stored, status=stored.status + Status.STALLED.value)
        cold = jaxsip.nearest_point(x0, sets, warm_start=failed, **options)
        warm = jaxsip.nearest_point(x0, sets, warm_start=stored, **options)
        assert_solved(cold, stored.x, x0)
        assert_solved(warm, stored.x, x0)
        assert 2 * warm.steps <= cold.steps
        assert jax.tree.structure(stored) == jax.tree.structure(cold)
        assert stored.memory.shape == cold.memory.shape
        assert (stored.multipliers is not None) == ("multipliers" in options)
        for then, now in zip(stored.multipliers or (), cold.multipliers or (), strict=True):
            assert_allclose(then, now, atol=1e-6)


@pytest.mark.parametrize("index", range(len(store3.costs())))
def test_costs_are_unchanged(index):
    stored, (fresh, _) = load(3, "costs")[index], store3.costs()[index]
    assert repr(stored) == repr(fresh)
    jax.tree.map(assert_array_equal, stored, fresh)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(store3.costs())))
def test_a_stored_cost_has_the_same_minimum(index):
    found = store3.least(load(3, "costs")[index], store3.costs()[index][1])
    assert_allclose(found.cost, load(3, "least_costs")[index], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", store3.programs())
def test_a_minimum_still_saves_steps_as_a_warm_start(name):
    program, stored = store3.programs()[name], load(3, "minima")[name].check()
    failed = dataclasses.replace(stored, status=stored.status + Status.STALLED.value)
    cold, warm = (
        jaxsip.minimize(*program, warm_start=start, multipliers=True) for start in (failed, stored)
    )
    for found in cold, warm:
        assert_solved(found, stored.x)
        assert_allclose(found.cost, stored.cost, rtol=1e-6)
    assert 2 * warm.steps <= cold.steps
    assert jax.tree.structure(stored) == jax.tree.structure(cold)
    assert stored.memory.shape == cold.memory.shape
    for then, now in zip(stored.multipliers, cold.multipliers, strict=True):
        assert_allclose(then, now, atol=1e-5)


def test_an_unbounded_program_keeps_its_direction():
    stored = load(3, "unbounded")
    assert stored.status == Status.UNBOUNDED and "UNBOUNDED" in str(stored)
    assert_allclose(stored.certificate.direction, [1, 0], atol=1e-9)


@all_versions
def test_a_failure_keeps_its_certificate_and_history(version):
    stored = load(version, "empty")
    assert_certified(stored, [ball_support([0, 0], 1), lambda normal: normal.sum()])
    assert stored.history.x.shape == (41, 2) and stored.history.x[0].tolist() == [3, 1]
    assert "INFEASIBLE" in str(stored)


def stored_leaves(version):
    with np.load(path(version, "state_leaves.npz")) as leaves:
        return list(leaves.values())


def from_leaves():
    *others, blank = store1.optimizer().init(store1.PARAMS)
    return (*others, blank.restored(stored_leaves(1)))


@pytest.mark.parametrize("read", [lambda: load(1, "state"), from_leaves], ids=["pickle", "leaves"])
def test_training_resumes_from_a_checkpoint_of_version_1(read):
    state = read()
    assert state[-1].status == Status.CONVERGED
    params = state[-1].solution.x
    assert_allclose(params["weights"], [0, 0.45, 0.55], atol=1e-9)
    updates, state = store1.optimizer().update(store1.GRADIENTS, state, params)
    params = optax.apply_updates(params, updates)
    assert state[-1].status == Status.CONVERGED
    assert_allclose(params["weights"], [0, 0.5, 0.5], atol=1e-9)
    assert_allclose(params["bias"], [2, -6])


def ball_step(taps, length):
    moved = taps - length * store3.GRADIENTS["taps"]
    return moved / np.linalg.norm(moved)


@pytest.mark.parametrize("version", [2, 3])
def test_training_resumes_from_a_checkpoint_in_each_format(version):
    equinox, serialization = map(pytest.importorskip, ("equinox", "flax.serialization"))
    store, leaves = STORES[version], stored_leaves(version)
    optimizer = store.optimizer()
    blank = optimizer.init(store.PARAMS)
    states = [
        load(version, "state"),
        jax.tree.structure(blank).unflatten(leaves),
        serialization.from_bytes(blank, path(version, "state.msgpack").read_bytes()),
        equinox.tree_deserialise_leaves(path(version, "state.eqx"), blank),
    ]
    update = jax.jit(optimizer.update)
    for state in states:
        assert jax.tree.structure(state) == jax.tree.structure(blank)
        for found, stored, like in zip(*map(jax.tree.leaves, (state, leaves, blank)), strict=True):
            assert (found.shape, found.dtype) == (like.shape, like.dtype)
            assert_array_equal(found, stored)
        params = state[-1].solution.check().x
        assert_allclose(params["gains"], [1, 0, 0.2], atol=1e-9)
        updates, state = update(store.GRADIENTS, state, params)
        params = optax.apply_updates(params, updates)
        assert state[-1].status == Status.CONVERGED
        assert_allclose(params["gains"], [1, 0, 0.2], atol=1e-9)
        assert_allclose(params["weights"], [0, 0.525, 0.475], atol=1e-9)
        assert_allclose(params["bias"], [1.5, -6.5])
        if version == 3:
            assert_allclose(params["taps"], ball_step(ball_step(store.PARAMS["taps"], 1), 1.5))


@all_versions
def test_the_benchmarks_results_can_be_shown_again(version, tmp_path):
    results = json.loads(path(version, "benchmark.json").read_text())
    assert results["version"] == 1
    text = report.markdown(results)
    row = "minimize | cvar" if version == 3 else "nearest_point | safety"
    assert f"| {row} | 4 | daqp |" in text
    plot.draw(tmp_path / "again.png", results["cases"], results["accuracy"])
    assert (tmp_path / "again.png").stat().st_size
