"""Small problems with known answers, of kinds that have broken other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, Ball, Box, Halfspaces, Projection, Status, nearest_point
from tests.reference import ACCURACY, assert_solved, both_precisions


def onto_halfspace(x, normal):
    return x - jnp.maximum(x @ normal, 0) * normal / (normal @ normal)


WEDGE = [Projection(onto_halfspace, np.array(normal)) for normal in ([0.0, 1.0], [1.0, 1.0])]
ZERO = np.zeros((1, 2))
SOLVABLE = {
    "feasible is not nearest": ([1, 1], WEDGE, [0, 0]),
    "zero rows": ([1, 2], [Affine(ZERO, 0), Halfspaces(ZERO, 0)], [1, 2]),
    "zero row within rounding": ([1, 2], [Affine(ZERO, 0), Halfspaces(ZERO, -1e-17)], [1, 2]),
    "infinite bounds": ([0, 0], Halfspaces([[-2, -1], [0, 1]], [-2, np.inf]), [0.8, 0.4]),
    "no rows": ([-5], [Affine(np.zeros((0, 1)), np.zeros(0)), Box(-2, np.inf)], [-2]),
    "dependent equalities": ([0, 0], Affine([[1, 1], [2, 2]], [1, 2]), [0.5, 0.5]),
    "repeated equality": ([2, 0], [Affine([[1, 1]], 1), Halfspaces([[-3, -3]], -3)], [1.5, -0.5]),
    "badly scaled rows": ([1, 1], Halfspaces([[1e-6, 0], [0, 1e6]], [0, 0]), [0, 0]),
    "rows whose squares overflow": ([1, 1], Halfspaces([[1e-30, 0], [0, 1e30]], [0, 0]), [0, 0]),
    "singular matrix": (np.diag([3, 0]), jaxsip.PSDCone(), np.diag([3, 0])),
    "no sets": ([1, 2], [], [1, 2]),
}
EMPTY = {
    "zero row": ([1, 2], [Affine(ZERO, 0), Halfspaces(ZERO, -1)]),
    "dependent equalities": ([0, 0], Affine([[1, 1], [2, 2]], [1, 3])),
    "narrow gap": ([0], [Box(-np.inf, 0), Halfspaces([-1], -1e-4)]),
    "narrow gap between boxes": ([0], [Box(-np.inf, 0), Box(1e-4, np.inf)]),
}


@both_precisions
@pytest.mark.parametrize("name", SOLVABLE)
def test_known_answer(name, dtype):
    x0, sets, answer = SOLVABLE[name]
    solution = nearest_point(np.array(x0, dtype), sets)
    assert solution.x.dtype == dtype
    assert_solved(solution, answer)


@both_precisions
@pytest.mark.parametrize("name", EMPTY)
def test_known_to_be_empty(name, dtype):
    x0, sets = EMPTY[name]
    assert nearest_point(np.array(x0, dtype), sets).status == Status.INFEASIBLE


def test_alternating_projections_miss_the_nearest_point():
    assert_solved(jaxsip.find_point([1, 1], WEDGE, jaxsip.AlternatingProjections()), [0.5, -0.5])


@both_precisions
@pytest.mark.parametrize("solver", [None, jaxsip.Dykstra(), jaxsip.OuterApproximation()], ids=str)
def test_standing_still_is_not_convergence(solver, dtype):
    x0 = np.array([-10, 11], dtype)
    assert_solved(nearest_point(x0, [Box(-1, 1), Affine([1, 1], 1)], solver), [0, 1])


@both_precisions
def test_one_empty_instance_in_a_batch(dtype):
    def solve(upper):
        return nearest_point(np.array([3], dtype), [Box(0, np.inf), Halfspaces([1], upper)])

    solution = jax.vmap(solve)(np.array([1.0, -1.0, 2.0]))
    assert solution.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert_allclose(solution.x[::2, 0], [1, 2], atol=ACCURACY[dtype])


@both_precisions
def test_nan_start_fails_at_once(dtype):
    solution = nearest_point(np.array([np.nan, 0], dtype), WEDGE)
    assert (solution.status, solution.steps) == (Status.INVALID_INPUT, 0)


@both_precisions
def test_huge_entries(dtype):
    assert_allclose(jaxsip.Simplex().project(np.array([1e9, 1e9], dtype)), [0.5, 0.5])


@both_precisions
def test_scalar_bounds_on_a_tree(dtype):
    solution = nearest_point({"a": np.array([3, -2], dtype), "b": np.array(0.5, dtype)}, Box(0, 1))
    assert (solution.x["a"].tolist(), solution.x["b"].tolist()) == ([1, 0], 0.5)


@both_precisions
def test_gradients_beside_infinite_bounds(dtype):
    def first(rows, limits):
        return nearest_point(np.zeros(2, dtype), Halfspaces(rows, limits)).x[0]

    rows, limits = np.array([[-2, -1], [0, 1]], dtype), np.array([-2, np.inf], dtype)
    by_rows, by_limits = jax.grad(first, (0, 1))(rows, limits)
    # x = a b / |a|^2 for the active row a.
    assert_allclose(by_limits, [-0.4, 0], atol=ACCURACY[dtype])
    assert_allclose(by_rows, [[0.24, 0.32], [0, 0]], atol=ACCURACY[dtype])


@both_precisions
@pytest.mark.parametrize(
    ("x0", "sets", "jacobian"),
    [([0, 0], Ball(0, 1), np.eye(2)), ([2, 2], Halfspaces([1, 1], 1), [[0.5, -0.5], [-0.5, 0.5]])],
    ids=["centre of a ball", "exact, not smoothed"],
)
def test_jacobian(x0, sets, jacobian, dtype):
    found = jax.jacrev(lambda x: nearest_point(x, sets).x)(np.array(x0, dtype))
    assert_allclose(found, jacobian, atol=ACCURACY[dtype])


@both_precisions
def test_repeated_eigenvalues(dtype):
    x0, tangent = np.diag([1, 1, -1]).astype(dtype), (1 - np.eye(3)).astype(dtype)
    _, found = jax.jvp(lambda x: nearest_point(x, jaxsip.PSDCone()).x, (x0,), (tangent,))
    assert_allclose(found, [[0, 1, 0.5], [1, 0, 0.5], [0.5, 0.5, 0]], atol=ACCURACY[dtype])


@both_precisions
def test_second_derivative(dtype):
    def first(t):
        return nearest_point(jnp.stack([t, jnp.ones_like(t)]), Ball(0, 1)).x[0]

    found = jax.grad(jax.grad(first))(jnp.array(1, dtype))
    assert_allclose(found, -3 / 2**2.5, atol=ACCURACY[dtype])


def test_new_values_do_not_compile_again(compilations):
    def clip(x, radius):
        return jnp.clip(x, -radius, radius)

    def solve(radius):
        sets = [Ball(0, 2 * radius), Projection(clip, radius), jaxsip.At(lambda x: x[1], Box(0, 9))]
        return nearest_point([20.0, 0.0], sets)

    solve(0.5)
    with compilations() as names:
        solutions = [solve(float(radius)) for radius in range(1, 10)]
    assert not names
    for radius, solution in enumerate(solutions, 1):
        assert_solved(solution, [radius, 0])
