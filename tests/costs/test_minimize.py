"""`minimize` against closed forms and other solvers, and on bad input."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxsip
from jaxsip import Box, LeastSquares, Linear, Quadratic, Status, minimize

ZERO, FREE = np.zeros(2), Box(-np.inf, np.inf)


@jax.jit
def small(Q, q, A, b, lower, upper, earlier=None):
    sets = [jaxsip.Halfspaces(A, b), Box(lower, upper)]
    return minimize(Quadratic(Q, q), ZERO, sets, multipliers=True, warm_start=earlier)


def solve(Q=0, q=(-1, -1), A=(1, 2), b=2, lower=0, upper=1, earlier=None):
    given = np.eye(2) * Q if np.ndim(Q) < 2 else Q, q, A, b, lower, upper
    return small(*(np.asarray(value, float) for value in given), earlier)


def test_a_linear_program_has_prices():
    found = solve()
    np.testing.assert_allclose(found.x, [1, 0.5], atol=1e-12)
    np.testing.assert_allclose(np.concatenate(found.multipliers), [0.5, 0.5, 0], atol=1e-9)
    assert found.converged and abs(found.cost + 1.5) < 1e-9


def test_only_the_symmetric_part_counts():
    found = solve([[2, 3], [-1, 2]], (-1, 2), b=9, lower=-9, upper=9)
    np.testing.assert_allclose(found.x, [4 / 3, -5 / 3], atol=1e-9)


def test_a_light_weight_still_decides():
    found = solve((1, 1e-14), (-0.5, -0.25e-14))
    np.testing.assert_allclose(found.x, [0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize("Q", [[[1, 2], [2, 1]], (1, -1e-6), [[0, 1], [1, 0]], (1, np.nan)])
def test_an_indefinite_cost_is_invalid(Q):
    assert solve(Q).status == Status.INVALID_INPUT


@pytest.mark.parametrize("end", [np.inf, 1e20])
def test_a_cost_that_falls_without_end(end):
    found = solve([[1, 1], [1, 1]], (-1, 2), A=(1, 1), lower=-end, upper=end)
    assert found.status == Status.UNBOUNDED and found.x.sum() <= 2
    np.testing.assert_allclose(found.certificate.direction, np.array([1, -1]) / 2**0.5, atol=1e-9)
    with pytest.raises(jaxsip.SolveError, match="UNBOUNDED"):
        found.check()


def test_sets_that_do_not_meet_are_not_unbounded():
    found = solve(q=(0, -1), A=(1, 0), b=-1, upper=np.inf)
    assert found.status == Status.INFEASIBLE and found.certificate.offsets.sum() < 0


def test_a_far_answer_is_not_unbounded():
    found = solve(q=(-1, 0), A=(1e-7, 1), b=1, upper=np.inf)
    assert found.converged and abs(found.x[0] / 1e7 - 1) < 1e-6


@pytest.mark.slow
def test_a_warm_start_saves_steps_and_survives_a_pickle():
    earlier = pickle.loads(pickle.dumps(solve(1, (-3, -3))))
    cold, warm = solve(1, (-3.1, -3)), solve(1, (-3.1, -3), earlier=earlier)
    assert warm.converged and warm.steps < cold.steps
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (Linear(np.ones(3)), ValueError, "Linear: q has shape"),
        (Quadratic(np.eye(3)), ValueError, "Quadratic: Q has shape"),
        (Quadratic(1.0, np.ones(3)), ValueError, "Quadratic: q has shape"),
        (LeastSquares(np.eye(3), 0.0), ValueError, "LeastSquares: A has shape"),
        ([Linear(1.0), LeastSquares(np.eye(2), np.ones(3))], ValueError, r"cost\[1\], Least.* b"),
        (jnp.sum, TypeError, "cost must be"),
        (FREE, TypeError, "cost must be"),
    ],
)
def test_a_bad_cost_is_named(cost, error, message):
    with pytest.raises(error, match=message):
        minimize(cost, ZERO, FREE)


def test_the_other_functions_have_no_cost():
    assert jax.eval_shape(lambda: jaxsip.nearest_point(ZERO, FREE)).cost is None


@pytest.mark.slow
def test_costs_sum_over_a_pytree_without_any_set():
    costs = [Quadratic({"a": 1.0, "b": 0.0}), LeastSquares([0.0, 1.0, 1.0], 3.0), Linear(1.0)]
    found = minimize(costs, {"a": ZERO, "b": 0.0}, [], multipliers=True).check()
    np.testing.assert_allclose([*found.x["a"], found.x["b"]], [-1, 0, 2], atol=1e-9)
    assert found.multipliers == () and found.certificate.normals.shape == (0, 3)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "digits", "error"), [("float64", 8, 1e-6), ("float32", 3, 1e-3)])
def test_a_fit_is_as_accurate_as_its_own_conditioning(dtype, digits, error):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((32, 30, 8)), full_matrices=False)
    A = left * np.logspace(0, -digits, 8) @ right
    x = rng.standard_normal((32, 8))
    fit = jax.vmap(lambda A, b: minimize(LeastSquares(A, b), 0 * A[0], Box(-10.0, 10.0)))
    found = fit(A.astype(dtype), np.einsum("bij,bj->bi", A, x).astype(dtype)).check()
    assert np.linalg.norm(found.x - x, axis=1).max() < error


def _in_ball(x, radius):
    return x * jnp.minimum(1, radius / jnp.linalg.norm(x))


Q3 = np.array([3.0, -4.0, 0.0])
SUPPORTS = {
    "ball": (jaxsip.Ball(0.0, 2.0), -10),
    "simplex": (jaxsip.Simplex(), -4),
    "l1": (jaxsip.L1Ball(0.0, 2.0), -8),
    "ellipsoid": (jaxsip.Ellipsoid(0.0, np.diag([9.0, 16, 1])), -(2**0.5)),
    "projection": (jaxsip.Projection(_in_ball, 2.0), -10),
    "function": (jaxsip.Sublevel(lambda x: x @ x - 4), -10),
    "soft": (jaxsip.Soft(jaxsip.Ball(0.0, 2.0), 6.0), -10),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SUPPORTS)
def test_a_linear_cost_finds_a_sets_support(name):
    found = minimize(Linear(Q3), np.zeros(3), SUPPORTS[name][0], multipliers=True).check()
    assert abs(found.cost / SUPPORTS[name][1] - 1) < 1e-6
    (pull,) = found.multipliers
    np.testing.assert_allclose(2 * pull * found.x if name == "function" else pull, -Q3, atol=1e-6)


@pytest.mark.slow
def test_the_least_eigenvalue_is_a_semidefinite_program():
    matrix = np.random.default_rng(0).standard_normal((5, 5))
    sets = [jaxsip.PSDCone(), jaxsip.Affine(np.eye(5).ravel(), 1.0)]
    found = minimize(Linear(matrix + matrix.T), 0 * matrix, sets).check()
    assert abs(found.cost / np.linalg.eigvalsh(matrix + matrix.T)[0] - 1) < 1e-6


@pytest.mark.slow
def test_a_users_set_or_a_weak_penalty_lets_the_cost_fall():
    above = jaxsip.Projection(lambda x: jnp.maximum(x, 0))
    found = minimize(Linear([1.0, -1.0]), ZERO, above)
    across, up = found.certificate.direction
    assert found.status == Status.DIVERGED and 0 <= across < up
    soft = jax.vmap(lambda k: minimize(Linear([1.0, -2.0]), ZERO, jaxsip.Soft(Box(0.0, 1.0), k)))
    assert soft(np.array([1.5, 2.5])).status.tolist() == [Status.UNBOUNDED, Status.CONVERGED]


@functools.cache
def chain(size=500):
    """Differences, and noisy data that they smooth."""
    rows = scipy.sparse.eye(size - 1, size) - scipy.sparse.eye(size - 1, size, 1)
    return rows.tocsr(), np.linspace(0, 2, size) + np.random.default_rng(0).normal(0, 0.3, size)


@pytest.mark.slow
def test_a_sparse_linear_program_ends_in_each_way():
    rows, data = chain()
    costs = data - data.mean()

    @jax.jit
    def rising(least, upper):
        sets = [jaxsip.Halfspaces(rows, -least), Box(0.0, upper)]
        return minimize(Linear(-costs), 0 * data, sets)

    expected = scipy.optimize.linprog(-costs, rows, np.full(499, -1e-3), bounds=(0, 1)).fun
    assert abs(rising(1e-3, 1.0).check().cost / expected - 1) < 1e-6
    assert rising(1e-2, 1.0).status == Status.INFEASIBLE
    falling = rising(1e-3, np.inf)
    assert falling.status == Status.UNBOUNDED and costs @ falling.certificate.direction > 0
    assert (rows @ falling.certificate.direction).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("form", ["fit", "matrix"])
def test_a_sparse_cost_and_its_derivative(form):
    rows, data = chain()
    hessian = scipy.sparse.identity(500) + 30 * rows.T @ rows

    def smoothed(data, sign=1):
        rough = LeastSquares(30**0.5 * rows, 0.0)
        rough = rough if form == "fit" else Quadratic(sign * 30 * rows.T @ rows)
        found = minimize([rough, Quadratic(1.0, -data)], 0 * data, Box(0.5, np.inf))
        return found.x @ np.cos(np.arange(500)), found

    gradient, found = jax.grad(smoothed, has_aux=True)(data)
    root = np.linalg.cholesky(hessian.toarray()).T
    expected = 0.5 + scipy.optimize.nnls(root, np.linalg.solve(root.T, data - 0.5))[0]
    np.testing.assert_allclose(found.check().x, expected, atol=1e-6)
    free = expected > 0.5
    assert np.all(found.x[~free] == 0.5)
    slope = np.linalg.solve(hessian.toarray()[free][:, free], np.cos(np.arange(500))[free])
    np.testing.assert_allclose(gradient[free], slope, atol=1e-6)
    assert form == "fit" or smoothed(data, -0.01)[1].status == Status.INVALID_INPUT


@pytest.mark.slow
def test_a_function_with_kinks_and_its_derivative():
    def outputs(weight, radius):
        inside = jaxsip.Sublevel(lambda x: jnp.abs(x).sum() - radius)
        found = minimize(Quadratic(weight, [3.0, -4.0, 1.0]), np.zeros(3), inside)
        return jnp.append(found.x, found.cost), found

    slopes = jax.jit(jax.jacrev(outputs, 1, has_aux=True))
    for weight, x, slope in (
        (0.0, [0, 2, 0], [0, 1, 0, -4]),
        (1.0, [-0.5, 1.5, 0], [-0.5, 0.5, 0, -2.5]),
    ):
        found_slope, found = slopes(weight, 2.0)
        np.testing.assert_allclose(found.check().x, x, atol=1e-6)
        np.testing.assert_allclose(found_slope, slope, atol=1e-5)
