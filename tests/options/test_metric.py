"""`metric`, against an interior-point solver, planted answers and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, Ball, Box, Halfspaces, Status, nearest_point
from tests import planted
from tests.reference import (
    assert_certified,
    assert_differentiable,
    assert_solved,
    ball_support,
    both_precisions,
    quadratic_program,
)


def random_metric(rng, size, kind):
    if kind == "weights":
        return 10 ** rng.uniform(-3, 3, size)
    turn = np.linalg.qr(rng.standard_normal((size, size)))[0]
    return turn * 10 ** rng.uniform(-1, 1, size) @ turn.T


def as_matrix(metric):
    return np.diag(metric) if metric.ndim == 1 else metric


@both_precisions
@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("weights", 8),
        ("weights", 40),
        pytest.param("weights", 200, marks=pytest.mark.slow),
        ("matrix", 30),
    ],
)
@pytest.mark.slow
def test_a_quadratic_program(kind, size, dtype):
    solve = jax.jit(lambda x0, sets, metric: nearest_point(x0, sets, metric=metric))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows, x0 = rng.standard_normal((size, size)), 2 * rng.standard_normal(size)
        metric, count = random_metric(rng, size, kind), size // 3
        limits = rows @ rng.uniform(-0.5, 0.5, size) + (np.arange(size) >= count)
        sets = [Affine(rows[:count], limits[:count]), Halfspaces(rows[count:], limits[count:])]
        found = solve(x0.astype(dtype), [*sets, Box(-1, 1)], metric)
        lower = np.r_[limits[:count], np.full(size - count, -np.inf), -np.ones(size)]
        stacked = np.vstack([rows, np.eye(size)]), lower, np.r_[limits, np.ones(size)]
        assert_solved(found, quadratic_program(x0, *stacked, as_matrix(metric))[0], x0)
        assert np.abs(found.x).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "kind", "dtype"),
    [
        ("smooth", "matrix", "float64"),
        ("rough", "weights", "float32"),
        ("matrix", "weights", "float64"),
        ("smooth", "matrix", "float32"),
        ("rough", "weights", "float64"),
        ("matrix", "weights", "float32"),
    ],
)
def test_a_planted_answer_stays_when_the_start_moves_with_the_metric(family, kind, dtype):
    solve, solved = jax.jit(lambda x0, sets, metric: nearest_point(x0, sets, metric=metric)), 0
    for seed in range(20):
        case = planted.plant(family, seed)
        metric = random_metric(np.random.default_rng(seed), case.x0.size, kind)
        pull = np.linalg.solve(as_matrix(metric), (case.x0 - case.answer).ravel())
        x0 = case.answer + (pull / np.linalg.norm(pull)).reshape(case.x0.shape)
        metric = metric.reshape(x0.shape) if kind == "weights" else metric
        found = solve(x0.astype(dtype), case.sets, metric)
        if found.status != Status.STALLED or dtype == "float64":
            assert_solved(found, case.answer, x0)
            solved += 1
    assert solved >= 18


@pytest.mark.parametrize("kind", ["weights", "matrix"])
@pytest.mark.slow
def test_derivatives(kind):
    def solve(x0, metric, radius):
        sets = [Ball(0.1, radius), Box(-np.inf, 0.5)]
        return nearest_point(x0, sets, jaxsip.Hybrid(fallback=False), metric=metric).x

    metric = np.array([1.0, 2, 4]) if kind == "weights" else np.diag([1.0, 2, 4]) + 0.3
    assert_differentiable(solve, np.array([3.0, -1, -2]), metric, 1.0, step=1e-4)


def test_a_bad_metric_spoils_only_its_own_instance():
    matrices = np.array(
        [[[2, 1], [1, 2]], [[1, 2], [2, 1]], [[1, 0], [0, 0]], [[np.nan, 0], [0, 1]]]
    )
    solve = functools.partial(nearest_point, [2.0, 0.0], Box(-1, 1), jaxsip.Hybrid(fallback=False))
    found = jax.vmap(lambda metric: solve(metric=metric))(matrices)
    assert found.status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * 3
    assert_allclose(found.x[0], [1, 0.5])
    found = jax.vmap(lambda metric: solve(metric=metric))(np.array([[1.0, 9], [1, 0], [-1, 1]]))
    assert found.status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * 2
    with pytest.raises(ValueError, match=r"metric has shape \(3,\)"):
        solve(metric=np.ones(3))


@pytest.mark.slow
def test_results_are_in_the_users_units():
    weights, sets = np.array([1e4, 1.0]), [Ball(0, 1), Halfspaces([-1.0, -1.0], -2.0)]
    found = nearest_point([3.0, -4.0], sets, metric=weights, history=True)
    assert_certified(found, [ball_support([0, 0], 1), lambda normal: 2 * normal[0]])
    assert_allclose(found.history.x[0], [3, -4])
    assert_allclose(found.history.violation[0], 4)


def test_a_warm_start_saves_steps():
    rng = np.random.default_rng(0)
    sets, weights = Halfspaces(rng.standard_normal((20, 10)), 1), rng.uniform(1, 100, 10)
    x0, solver = 3 * rng.standard_normal(10), jaxsip.Hybrid(fallback=False)
    cold = nearest_point(x0, sets, solver, metric=weights)
    warm = nearest_point(x0 + 1e-4, sets, solver, metric=weights, warm_start=cold)
    assert warm.converged and warm.steps < cold.steps / 2


@pytest.mark.slow
def test_weighted_isotonic_regression_stays_sparse():
    rng, size = np.random.default_rng(0), 20_000
    data, weights = np.linspace(0, 9, size) + rng.standard_normal(size), rng.uniform(0.1, 10, size)
    falls = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size))
    found = nearest_point(jnp.asarray(data), Halfspaces(falls, 0), metric=weights)
    assert_solved(found, scipy.optimize.isotonic_regression(data, weights=weights).x)


def _cash(volatility):
    """A portfolio whose last asset is all but riskless, and rests on its cap of 0.6."""
    risks, gains = np.array([0.1, 0.2, 0.3, volatility]), np.array([0.03, 0.06, 0.1, 0.02])
    metric = 4 * (np.eye(4) + 0.3 * np.pad(1 - np.eye(3), (0, 1))) * np.outer(risks, risks)
    pulled, spread = np.linalg.solve(metric[:3, :3], np.c_[gains[:3], np.ones(3)]).T
    answer = np.append(pulled + (0.4 - pulled.sum()) * spread / spread.sum(), 0.6)
    return np.linalg.solve(metric, gains), metric, answer


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], [jaxsip.Ball(0.0, 5.0)]])
def test_a_light_entry_does_not_loosen_the_others(others):
    sets = [jaxsip.Affine(np.ones(4), 1.0), jaxsip.Box(0.0, 0.6), *others]
    for x0, metric, answer in map(_cash, (1e-2, 1e-4, 1e-5, 1e-6)):
        found = jaxsip.nearest_point(x0.astype("float32"), sets, metric=metric.astype("float32"))
        right = found.converged and np.allclose(found.x, answer, atol=2e-3)
        assert right or (others and found.status == Status.STALLED)


@pytest.mark.slow
def test_a_far_start_does_not_lift_x_off_its_vertex():
    sets = [jaxsip.Halfspaces([[1.0, 2, 4], [3, 2, 3]], [5.0, 7]), jaxsip.Box(0.0, 1.0)]
    for metric in None, 1e-6:
        found = jaxsip.nearest_point(np.float32([9e6, 5e6, 5e6]), sets, metric=metric).check()
        np.testing.assert_allclose(found.x, [1, 1, 0.5], atol=1e-4)


@pytest.mark.slow
def test_conditioning_counts_only_where_the_answer_is_free_to_move():
    # Rounding this metric changes its two soft eigenvalues by a tenth.
    metric, x0 = np.float32(1 + 1e-6 * np.eye(3)), np.float32([50, -50, 0])

    def solve(lower):
        return nearest_point(x0, Box(lower, [0.0, np.inf, np.inf]), metric=metric)

    assert_allclose(solve([-1.0, 0.0, -np.inf]).check().x, 0, atol=1e-3)
    assert solve([-1.0, -np.inf, -np.inf]).status == Status.STALLED
