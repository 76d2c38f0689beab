"""Masks, free entries, chains of differences and slacks, each with an answer in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, At, Ball, Box, Halfspaces, Simplex, Status, find_point, nearest_point
from tests.reference import ACCURACY, both_precisions

NEAREST = [jaxsip.Hybrid(), jaxsip.Dykstra(), jaxsip.OuterApproximation()]


def assert_found(solution, answer):
    assert solution.converged, str(solution)
    assert_allclose(solution.x, answer, atol=ACCURACY[solution.x.dtype.name])


@pytest.mark.parametrize("solver", NEAREST, ids=str)
def test_a_mask_does_not_switch_the_constraints_off(solver):
    for mask in (-1e4, -1e9, np.finfo("float32").min):
        assert_found(nearest_point(np.float32([2, 1.8, mask]), Simplex(), solver), [0.6, 0.4, 0])


@both_precisions
def test_huge_entries_that_are_no_masks(dtype):
    assert_found(nearest_point(np.array([2e8, 3e8, 1e8], dtype), Simplex()), [0, 1, 0])
    assert_found(nearest_point(np.full(3, -1e9, dtype), Simplex()), np.full(3, 1 / 3))


@both_precisions
def test_a_masked_entry_that_must_be_used_and_a_gap_behind_a_mask(dtype):
    x0 = np.array([2, -1e9, -2e9], dtype)
    assert_found(nearest_point(x0, [Simplex(), Box(0.0, 0.7)]), [0.7, 0.3, 0])
    assert nearest_point(x0, [Simplex(), Box(0.0, 0.1)]).status == Status.INFEASIBLE


def test_a_masked_entry_has_no_gradient():
    jacobian = jax.jacobian(lambda x: nearest_point(x, Simplex()).x)(np.float32([2, 1.8, -1e9]))
    assert_allclose(jacobian, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("solve", "solver"),
    [
        *((nearest_point, solver) for solver in NEAREST),
        (find_point, jaxsip.MassProjection()),
        (find_point, jaxsip.ModifiedAlternating()),
        (find_point, jaxsip.AlternatingProjections()),
    ],
    ids=lambda value: type(value).__name__,
)
def test_free_entries_do_not_loosen_a_set(solve, solver):
    sets = [At(lambda x: x[:2], Ball(0.0, 1.0)), Affine([0, 0, 1, 0], 0.25)]
    assert_found(solve(np.float32([3, 4, 0.5, 1e8]), sets, solver), [0.6, 0.8, 0.25, 1e8])


@pytest.mark.parametrize(("dtype", "height"), [("float32", 0.02), ("float64", 3e-5)])
@pytest.mark.slow
def test_the_nearest_convex_curve_to_an_arch_is_its_mean(dtype, height):
    along = np.linspace(0, 1, 200)
    arch = (1 + 4 * height * along * (1 - along)).astype(dtype)
    convex = Halfspaces(-np.diff(np.eye(200), 2, axis=0), 0.0)
    assert_found(nearest_point(arch, convex), np.full(200, arch.mean()))
    assert not nearest_point(arch, convex, jaxsip.Dykstra(), max_steps=20).converged


@both_precisions
def test_a_slack_with_a_large_weight(dtype):
    sets = [Halfspaces([-1.0, -1e-3], -1.05), Box([-1, -np.inf], [1, np.inf])]
    solution = nearest_point(np.array([1, 0], dtype), sets)
    assert solution.converged
    assert_allclose(solution.x, [1, 50], ACCURACY[dtype])


def test_a_tiny_slack_beside_a_curved_set_is_not_a_gap():
    sets = [Halfspaces([-1.0, 0.0, -1e-8], -1.5), At(lambda x: x[:2], Ball(0.0, 1.0))]
    assert nearest_point(np.float32([0, 1, 0]), sets).status != Status.INFEASIBLE


def test_a_failed_solve_returns_a_point_within_its_bounds():
    sets = [Box(-1.0, 1.0), Halfspaces([[1.0, 1e-3], [-1.0, 0.0]], [-0.5, -0.5])]
    for solve in (nearest_point, find_point):
        solution = solve([5.0, 0.3], sets)
        assert solution.status == Status.INFEASIBLE
        assert np.abs(solution.x).max() <= 1 and solution.violation <= 1.6


@both_precisions
def test_derivatives_are_linear_over_the_range_of_the_dtype(dtype):
    x0, direction = np.array([2, 0.3, 1], dtype), np.array([1, 2, 3], dtype)

    def project(x):
        return nearest_point(x, Halfspaces(np.ones(3), 0.5)).x

    both = jax.jit(lambda v: (jax.jvp(project, (x0,), (v,))[1], jax.vjp(project, x0)[1](v)[0]))
    for size in np.finfo(dtype).max ** np.array([-0.9, -0.5, 0, 0.5, 0.9], dtype):
        for found in both(size * direction):
            assert_allclose(found / size, [-1, 0, 1], atol=ACCURACY[dtype])


@pytest.mark.slow
def test_float32_data_in_a_float64_solve():
    sums = np.vstack([np.kron(np.eye(3), np.ones(2)), np.kron(np.ones(3), np.eye(2))])
    marginals = Affine(sums, np.float32([1 / 3, 1 / 3, 1 / 3, 0.5, 0.5]))
    for others in ([Box(0.0, np.inf)], [Ball(0.0, 1.0)]):
        assert_found(nearest_point(np.zeros(6), [marginals, *others]), np.full(6, 1 / 6))
    assert_found(find_point(np.zeros(6), marginals), np.full(6, 1 / 6))
    assert_found(nearest_point([1.0], Box(np.float32(0.1), 0.1)), [0.1])
    assert_found(nearest_point([1.0], [Box(np.float32(0.1), 5.0), Box(0.0, 0.1)]), [0.1])
    assert jnp.isfinite(
        jaxsip.CircularCone([1, 0], np.float32(np.pi / 2)).project([-1.0, 1.0])
    ).all()
    apart = Affine(sums, np.float32([1 / 3, 1 / 3, 1 / 3, 0.5, 0.5001]))
    assert nearest_point(np.zeros(6), [apart, Box(0.0, np.inf)]).status == Status.INFEASIBLE


@pytest.mark.parametrize(("far", "answer"), [(3e4, [1e4, 0]), (5e3, [5e3, 5e-5])])
def test_a_row_whose_entries_differ_by_more_than_float32_holds(far, answer):
    sets = [jaxsip.Affine([1e-4, 1e4], 1.0), jaxsip.Box(0.0, [2e4, 2e-4])]
    found = jaxsip.nearest_point(np.float32([far, 3e-4]), sets).check()
    np.testing.assert_allclose(found.x, answer, rtol=1e-4, atol=1e-9)
