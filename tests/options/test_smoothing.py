"""`smoothing`, against a closed form and differences of a barrier problem solved by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Box, Halfspaces, nearest_point
from tests.reference import both_precisions

FAST = jaxsip.Hybrid(fallback=False)
AT_MOST_ONE = {
    "bound": Box(-np.inf, 1),
    "row": Halfspaces([50.0], 50.0),
    "function": jaxsip.Sublevel(lambda x: 3 * x - 3),
    "image": jaxsip.Preimage(lambda x: -2 * x, Box(-2, np.inf)),
}


@both_precisions
@pytest.mark.parametrize("name", AT_MOST_ONE)
@pytest.mark.slow
def test_the_slope_behind_one_limit(name, dtype):
    def solve(x0, weight):
        return nearest_point(x0[None], AT_MOST_ONE[name], FAST, smoothing=weight).x[0]

    weights = np.array([1e-4, 0.1, 10])
    values, slopes = jax.vmap(jax.value_and_grad(solve), (None, 0))(jnp.array(3, dtype), weights)
    slacks = np.sqrt(1 + weights) - 1
    assert_allclose(values, 1, rtol=1e-5)
    assert_allclose(slopes, 1 / (1 + weights / slacks**2), rtol=1e-3, atol=3e-7)


@pytest.mark.slow
def test_both_modes_with_an_equality_a_metric_and_exact_sets():
    rows, weights, weight = np.array([[1.0, -2, 0, 1]]), np.array([1.0, 2, 3, 4]), 0.05

    def solve(x0, limit):
        sets = [jaxsip.Simplex(), Halfspaces(rows, limit), Box(-1, 0.6)]
        return nearest_point(x0, sets, FAST, metric=weights, smoothing=weight).x

    def barrier_point(x0, limit):
        """The last entry is at the simplex's own bound, which has no barrier."""

        def point(free):
            return np.array([*free, 1 - free.sum(), 0])

        def gradient(free):
            x = point(free)
            pushes = rows[0] / (limit - rows[0] @ x) + 1 / (0.6 - x) - 1 / (x + 1)
            full = weights * (x - x0) + weight * pushes
            return full[:2] - full[2]

        return point(scipy.optimize.fsolve(gradient, [0.3, 0.4], xtol=1e-12))

    x0, steps = np.array([0.8, 0.3, 0.3, -3.0]), 1e-5 * np.eye(5)
    ends = [
        barrier_point(x0 + s[:4], 0.1 + s[4]) - barrier_point(x0 - s[:4], 0.1 - s[4]) for s in steps
    ]
    for mode in (jax.jacfwd, jax.jacrev):
        found = np.column_stack(jax.jit(mode(solve, (0, 1)))(x0, 0.1))
        assert_allclose(found, np.array(ends).T / 2e-5, atol=1e-6)
    plain = nearest_point(
        x0, [jaxsip.Simplex(), Halfspaces(rows, 0.1), Box(-1, 0.6)], metric=weights
    )
    assert_allclose(solve(x0, 0.1), plain.x, atol=1e-14)


@pytest.mark.slow
@both_precisions
def test_limits_without_an_interior_are_equalities_and_the_rest_stay_smoothed(dtype):
    def solve(x0, rows):
        return nearest_point(x0, Halfspaces(rows, [1, 1, 0, 0]), smoothing=0.5).x

    # The second entry solves x - 3 + 0.5 / (1 - x) = 0.
    slope, jacobian = (1 - 2 / np.sqrt(6)) / 2, jax.jit(jax.jacobian(solve))
    for last, first_slope in ([[1, 0], [-3, 0]], 0), ([[0, 0], [0, 0]], 1):
        rows = np.array([[0, 1], [0, 0], *last], dtype)
        found = jacobian(np.array([2, 3], dtype), rows)
        assert_allclose(found, np.diag([first_slope, slope]), atol=1e-4)


@pytest.mark.slow
@both_precisions
def test_a_transport_plan_with_a_light_ridge_and_a_zero_marginal(dtype):
    # The last row of the plan is zero, and the others are base + t way.
    cost, weight = np.array([0.2, 0.7, 0.9, 0.3, 0.5, 0.1]), 1e-2
    sums = np.vstack([np.kron(np.eye(3), np.ones(2)), np.kron(np.ones(3), np.eye(2))])
    sets = [jaxsip.Affine(sums, [0.6, 0.4, 0, 0.5, 0.5]), Box(0.0, np.inf)]
    base, way = np.array([0, 0.6, 0.5, -0.1]), np.array([1.0, -1, -1, 1])

    @jax.jit
    @jax.grad
    def slope(cost, ridge):
        return nearest_point(-cost / ridge, sets, metric=ridge, smoothing=weight).x[0]

    def derivative(t, ridge):
        return way @ (cost[:4] + ridge * (base + t * way) - weight / (base + t * way))

    for ridge in np.array([1, 1e-2, 1e-4], dtype):
        t = scipy.optimize.brentq(derivative, 0.1001, 0.4999, args=(ridge,))
        expected = -way / np.sum(ridge + weight / (base + t * way) ** 2)
        assert_allclose(slope(cost.astype(dtype), ridge), [*expected, 0, 0], rtol=1e-2, atol=1e-5)


@pytest.mark.slow
def test_an_allocation_with_a_light_ridge_in_float32():
    rng, size, weight = np.random.default_rng(0), 6, 1e-2
    rows, outputs = rng.random((3, size)), rng.standard_normal(size)
    limits, costs = 1.15 * rows.mean(axis=1), rng.standard_normal((12, size)).astype("float32")
    sets = [Halfspaces(rows, limits), jaxsip.Affine(np.ones(size), 1.0), Box(0.0, 0.4)]
    normals = np.vstack([-np.eye(size), np.eye(size), rows])
    ends = np.r_[np.zeros(size), np.full(size, 0.4), limits]
    along = scipy.linalg.null_space(np.ones((1, size)))

    def expected(cost, ridge):
        """Damped Newton's method finds the barrier's point, and its Hessian the derivative."""
        x = np.full(size, 1 / size)
        for _ in range(300):
            pushes = normals / (ends - normals @ x)[:, None]
            hessian = ridge * np.eye(size) + weight * pushes.T @ pushes
            inverse = along @ np.linalg.solve(along.T @ hessian @ along, along.T)
            step = inverse @ (cost + ridge * x + weight * pushes.sum(axis=0))
            x -= step / (1 + np.sqrt(step @ hessian @ step / weight))
        return -inverse @ outputs

    def loss(cost, ridge):
        found = nearest_point(-cost / ridge, sets, metric=ridge, smoothing=weight)
        return found.x @ outputs.astype("float32")

    slopes = jax.jit(jax.vmap(jax.grad(loss), (0, None)))
    for ridge in np.array([1e-3, 1e-4, 1e-5], "float32"):
        for found, cost in zip(slopes(costs, ridge), costs, strict=True):
            right = expected(cost.astype(float), float(ridge))
            assert_allclose(found, right, atol=2e-2 * np.linalg.norm(right))


def test_a_weight_must_be_positive():
    with pytest.raises(ValueError, match="smoothing"):
        nearest_point([2.0], Box(0, 1), smoothing=0)
    found = jax.vmap(lambda k: nearest_point([2.0], Box(0, 1), smoothing=k))(np.array([1.0, -1]))
    assert found.status.tolist() == [0, jaxsip.Status.INVALID_INPUT]
