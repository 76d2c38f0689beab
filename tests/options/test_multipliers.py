"""`multipliers=True`, against an interior-point solver's duals and against the pulls' sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, At, Ball, Box, Each, Halfspaces, Preimage, Simplex, nearest_point
from tests.reference import assert_differentiable, both_precisions, quadratic_program

FAST = jaxsip.Hybrid(fallback=False)


@both_precisions
@pytest.mark.parametrize("metric", [None, np.linspace(0.1, 30, 12), np.eye(12) + 0.2], ids=np.ndim)
@pytest.mark.slow
def test_rows_in_their_own_units(metric, dtype):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((9, 12)) * 10 ** rng.uniform(-2, 2, (9, 1))
    x0, room = 3 * rng.standard_normal(12), np.linalg.norm(rows, axis=1) / 4
    sets = [
        jaxsip.Polyhedron(rows[:4], -room[:4], room[:4]),
        Box(-1, 9),
        Affine(rows[4:6], 0),
        jaxsip.Soft(Halfspaces(rows[6:], -9 * room[6:]), 0.01),
        Box(-9, 1),
    ]
    found = nearest_point(x0.astype(dtype), sets, FAST, metric=metric, multipliers=True).check()
    lower = np.r_[-room[:4], 0, 0, [-np.inf] * 3, [-1] * 12]
    upper = np.r_[room[:4], 0, 0, -9 * room[6:], [1] * 12]
    penalties = np.r_[[np.inf] * 6, [0.01] * 3, [np.inf] * 12]
    matrix = np.diag(metric) if np.ndim(metric) == 1 else metric
    _, duals = quadratic_program(x0, np.vstack([rows, np.eye(12)]), lower, upper, matrix, penalties)
    bounds = duals[9:]
    expected = duals[:4], bounds.clip(max=0), duals[4:6], duals[6:9], bounds.clip(min=0)
    for own, wanted in zip(found.multipliers, expected, strict=True):
        assert_allclose(own, wanted, rtol=1e-3, atol=1e-6 if dtype == "float64" else 1e-3)
        assert np.array_equal(own == 0, np.abs(wanted) < 1e-7)


RNG = np.random.default_rng(1)
MATRIX, CENTERS = RNG.standard_normal((3, 12)), RNG.normal(0, 0.2, (5, 4, 3))
# Name: a set on 4 x 3 matrices, and the pull of its multipliers at x.
PULLS = {
    "Simplex": (Simplex(), lambda x, y: y),
    "At": (At(lambda x: x[1], Simplex()), lambda x, y: np.outer([0, 1, 0, 0], y)),
    "Each": (Each(Ball(0, 0.5), axis=1), lambda x, y: y.T),
    "Each row": (Each(Halfspaces(5 * MATRIX[:2, :3], 0.1)), lambda x, y: y @ (5 * MATRIX[:2, :3])),
    "stacked": (Each(Box(-9, CENTERS[0] ** 2), stacked=True), lambda x, y: y),
    "matrix": (Preimage(7 * MATRIX, Simplex()), lambda x, y: (7 * y @ MATRIX).reshape(4, 3)),
    "function": (Preimage(lambda x: 3 * x.T, Each(Ball(0, 1))), lambda x, y: 3 * y.T),
    "semidefinite": (
        Preimage(lambda x: x[:3] * np.outer([1, 2, 5], [1, 2, 5]), jaxsip.PSDCone()),
        lambda x, y: np.pad(y * np.outer([1, 2, 5], [1, 2, 5]), [(0, 1), (0, 0)]),
    ),
    "complex": (
        Preimage(jnp.fft.fft2, Ball(1j, 4)),
        lambda x, y: 12 * np.fft.ifft2(y).real,
    ),
    "Sublevel": (jaxsip.Sublevel(lambda x: 5 * x**2 - 1), lambda x, y: 10 * x * y),
}


@pytest.mark.parametrize("name", PULLS)
def test_the_pulls_sum_to_the_way_back(name):
    (own, pull), x0 = PULLS[name], 2 * np.random.default_rng(2).standard_normal((4, 3))
    found = nearest_point(x0, [Ball(0, 99), own], multipliers=True).check()
    assert not found.multipliers[0].any()
    assert_allclose(pull(found.x, found.multipliers[1]), x0 - found.x, atol=1e-6)


@pytest.mark.parametrize("solver", [FAST, jaxsip.Dykstra()], ids=type)
def test_stacked_sets_keep_their_order(solver):
    radii = np.linalg.norm(CENTERS - 1 / 12, axis=(1, 2)) + 0.05
    balls = list(map(Ball, CENTERS, radii))
    sets = [*balls[:2], Simplex(), *balls[2:]]
    found = nearest_point(30 * CENTERS[1], sets, solver, multipliers=True).check()
    assert_allclose(sum(found.multipliers), 30 * CENTERS[1] - found.x, atol=1e-6)
    normals = found.multipliers[:2] + found.multipliers[3:]
    assert 0 < sum(normal.any() for normal in normals) < 5
    for center, radius, normal in zip(CENTERS, radii, normals, strict=True):
        assert_allclose(radius * normal, np.linalg.norm(normal) * (found.x - center), atol=1e-6)


def test_a_mask_presses_on_its_bound_in_full():
    x0 = np.array([2.0, 1.8, -1e9], "float32")
    (normal,) = nearest_point(x0, Simplex(), multipliers=True).check().multipliers
    assert_allclose(normal, [1.4, 1.4, -1e9], rtol=1e-5)


@pytest.mark.slow
def test_derivatives():
    def prices(x0, rows, limits, radius):
        sets = [Affine(rows[0], limits[0]), Halfspaces(rows[1:], limits[1:]), Ball(0, radius)]
        return nearest_point(
            x0, sets, FAST, metric=np.arange(1.0, 13), multipliers=True
        ).multipliers

    assert_differentiable(prices, MATRIX.sum(axis=0), 3 * MATRIX, np.ones(3), 1.0, step=1e-4)


def test_they_are_absent_unless_asked_for_and_zero_on_failure():
    assert nearest_point([2.0], Box(0, 1)).multipliers is None
    found = jax.vmap(lambda x: nearest_point(x, Box(0, 1), multipliers=True))(np.array([3, np.nan]))
    assert found.multipliers[0].tolist() == [2, 0]
