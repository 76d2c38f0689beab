"""Gaps are proved, and nothing else is called empty."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Ball, Box, Halfspaces, Projection, Status, Sublevel, find_point, nearest_point
from tests.planted import onto_ball, unit
from tests.reference import assert_certified, ball_support, both_precisions

both_functions = pytest.mark.parametrize("solve", [find_point, nearest_point])
KINDS = {
    "Ball": Ball,
    "Projection": lambda center, radius: Projection(onto_ball, center, radius),
}


@both_precisions
@both_functions
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_balls_apart_touching_and_overlapping(kind, solve, dtype):
    rng = np.random.default_rng(0)
    for _ in range(5):
        axis, x0 = unit(rng.standard_normal(20)), rng.standard_normal(20).astype(dtype)

        def at(distance, axis=axis, x0=x0):
            return solve(x0, [KINDS[kind](0 * axis, 1.0), KINDS[kind](distance * axis, 1.0)])

        apart = at(2.01)
        assert_certified(apart, [ball_support(0 * axis, 1), ball_support(2.01 * axis, 1)])
        assert apart.steps <= 200
        assert at(2.0).status != Status.INFEASIBLE
        assert at(1.99).converged


@both_functions
@pytest.mark.slow
def test_the_certificate_names_the_sets_in_conflict(solve):
    rows, limits = np.array([[0.0, 0.0, 5.0], [-2.0, -2.0, 0.0]]), np.array([5.0, -6.0])
    sets = [Ball(0, 9), Halfspaces(rows, limits), Box(-8, 8), Box(-5, [1, 1, 5])]
    solution = solve([4.0, -3.0, 2.0], sets)
    certificate = solution.certificate
    assert certificate.conflict.tolist() == [False, True, False, True]
    assert certificate.multipliers.min() >= 0
    assert_allclose(certificate.multipliers @ rows, certificate.normals[1], atol=1e-14)
    supports = [
        ball_support(np.zeros(3), 9),
        lambda _: certificate.multipliers @ limits,
        lambda v: 8 * np.abs(v).sum(),
        lambda v: np.maximum(-5 * v, v * [1, 1, 5]).sum(),
    ]
    assert_certified(solution, supports)


def test_outer_approximation_proves_a_gap():
    solution = nearest_point([3, 4], [Ball(0, 1), Ball([2.01, 0], 1)], jaxsip.OuterApproximation())
    assert_certified(solution, [ball_support([0, 0], 1), ball_support([2.01, 0], 1)])


def onto_halfspace(x, normal, limit):
    return x - jnp.maximum(x @ normal - limit, 0) * normal / (normal @ normal)


@both_functions
@pytest.mark.parametrize(
    ("kind", "dtype", "thinnest", "solved"),
    [("rows", "float64", 20, 6), ("rows", "float32", 12, 2), ("projections", "float64", 12, 4)],
)
@pytest.mark.slow
def test_a_far_wedge_is_never_called_empty(solve, kind, dtype, thinnest, solved):
    half = Halfspaces if kind == "rows" else lambda *params: Projection(onto_halfspace, *params)
    for digits in range(1, thinnest + 1):
        slope = 10.0**-digits
        sets = [half(np.array([0.0, 1.0]), 0.0), half(np.array([-slope, -1.0]), -1.0)]
        solution = solve(np.zeros(2, dtype), sets)
        assert solution.status != Status.INFEASIBLE
        assert solution.converged or digits > solved
        if solution.converged:
            assert solution.x[0] * slope >= 0.999
    parallel = [half(np.array([0.0, 1.0]), 0.0), half(np.array([0.0, -1.0]), -1.0)]
    assert solve(np.zeros(2, dtype), parallel).status == Status.INFEASIBLE


@pytest.mark.slow
def test_escaping_iterates_give_the_direction():
    sets = Sublevel(lambda x: jnp.exp(-x[0]) + jnp.array([-1, 1]) * x[1])
    for x0 in ([0, 0], [0, 2], [0, 5]):
        solution = nearest_point(x0, sets)
        assert solution.status == Status.DIVERGED
        assert_allclose(solution.certificate.direction, [1, 0], atol=1e-2)


def test_a_function_that_is_never_negative():
    assert find_point([1, 2], Sublevel(lambda x: x @ x + 1)).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_cone_of_matrices_that_misses_a_box():
    fixed = np.array([[1.0, 1.1], [1.1, 1.0]])
    solution = nearest_point(np.eye(2), [jaxsip.PSDCone(), Box(fixed, fixed)])

    def cone_support(normal):
        matrix = normal.reshape(2, 2)
        return 0 if np.linalg.eigvalsh(matrix + matrix.T)[-1] < 1e-12 else np.inf

    assert_certified(solution, [cone_support, fixed.ravel().dot])


@pytest.mark.parametrize(
    "empty",
    [
        Box(1, 0),
        Box(np.inf, np.inf),
        Ball(0, -1),
        jaxsip.L1Ball(0, -1),
        jaxsip.Simplex(-1),
        jaxsip.Polyhedron(np.ones(4), 1, 0),
        jaxsip.Each(jaxsip.At(lambda row: row[0], Ball(0, -1))),
    ],
    ids=type,
)
def test_a_set_that_is_empty_by_itself(empty):
    solution = find_point(np.ones((2, 2)), [Ball(0, 1), empty])
    assert solution.status == Status.INFEASIBLE
    assert solution.certificate.conflict.tolist() == [False, True]
