"""The jobs that people bring in float32, against float64 answers by other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsip
from jaxsip import Box, LeastSquares, Quadratic, Status, minimize

pytestmark = pytest.mark.slow


def in_float32(fn, *arrays):
    with jax.enable_x64(False):
        return jax.device_get(jaxsip.batch(fn)(*(array.astype("float32") for array in arrays)))


@pytest.mark.parametrize("limit", [0.04, 0.4, 4.0])
def test_an_arms_step_with_hardly_any_damping(limit):
    rng = np.random.default_rng(0)
    J, error = rng.normal(0, 0.5, (256, 6, 7)), rng.normal(0, 0.3, (256, 6))

    def step(J, error, limit):
        return minimize([LeastSquares(J, error), Quadratic(1e-6)], 0 * J[0], Box(-limit, limit))

    found = in_float32(step, J, error, np.full(256, limit)).check()
    for x, rows, target in zip(found.x, J, error, strict=True):
        rows, target = np.vstack([rows, 1e-3 * np.eye(7)]), np.pad(target, (0, 7))
        exact = scipy.optimize.lsq_linear(rows, target, (-limit, limit), "bvls", 1e-15).x
        assert np.linalg.norm(x - exact) <= 1e-3 * max(np.linalg.norm(exact), 1)


@pytest.mark.parametrize("freedoms", [6, 18])
def test_friction_cones_under_a_delassus_matrix(freedoms):
    rng = np.random.default_rng(0)
    J = rng.standard_normal((200, 12, freedoms)) * rng.uniform(0.3, 3, (200, 1, freedoms))
    delassus = J @ J.mT + 1e-6 * np.eye(12)
    free = np.einsum("bij,bj->bi", J, rng.standard_normal((200, freedoms)))
    cones = jaxsip.Each(jaxsip.CircularCone([0.0, 0.0, 1.0], np.arctan(0.6)))

    def impulses(G, v):
        return minimize(Quadratic(G, v.reshape(4, 3)), 0 * v.reshape(4, 3), cones)

    found = in_float32(impulses, delassus, free)
    assert found.converged.mean() >= 0.99
    x = found.x[found.converged].astype(float)
    G, v = delassus[found.converged], free[found.converged]
    # The velocities after the impulses lie in the dual cones, and do no work.
    after = (np.einsum("bij,bj->bi", G, x.reshape(-1, 12)) + v).reshape(x.shape)
    sizes = np.linalg.norm(v, axis=1)
    assert np.all(1e-3 * sizes > 0.6 * np.linalg.norm(after[..., :2], axis=2).T - after[..., 2].T)
    assert np.all(
        np.abs(np.sum(after * x, (1, 2))) <= 1e-3 * sizes * np.linalg.norm(x, axis=(1, 2))
    )


def test_svm_duals():
    rng = np.random.default_rng(0)
    labels = np.sign(rng.standard_normal(100))
    points = rng.standard_normal((100, 2)) + 0.7 * labels[:, None]
    squares = np.sum((points[:, None] - points) ** 2, axis=2)
    kernels = [np.exp(-width * squares) for width in (0.05, 0.5, 5)]
    kernels += [points @ points.T, (1 + points @ points.T / 2) ** 3]
    hessians = np.repeat(np.array(kernels) * np.outer(labels, labels), 20, axis=0)
    caps = np.tile(np.geomspace(0.1, 100, 20), 5)

    def dual(Q, cap):
        return minimize(Quadratic(Q, -1.0), 0 * Q[0], [jaxsip.Affine(labels, 0.0), Box(0.0, cap)])

    found = in_float32(dual, hessians, caps)
    assert found.converged.mean() >= 0.99
    for Q, cap, x in zip(*(own[found.converged] for own in (hessians, caps, found.x)), strict=True):
        # The primal cost at the best offset bounds the dual's from the other side.
        margins = Q @ x
        hinges = np.maximum(1 - margins - np.outer(labels * (1 - margins), labels), 0).sum(1)
        rounding = 1e-6 * x @ np.abs(Q) @ x
        assert x @ margins - x.sum() + cap * hinges.min() <= 1e-3 * x.sum() + rounding


@pytest.mark.parametrize("form", ["penalty", "ball"])
def test_a_wide_lasso_has_exact_zeros(form):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((32, 20, 50))
    x = rng.standard_normal((32, 50)) * (np.arange(50) < 5)
    # A residual whose correlations are the signs on the support, and less elsewhere.
    residual = np.einsum("bji,bj->bi", np.linalg.pinv(A[..., :5]), np.sign(x[:, :5]))
    A[..., 5:] /= np.maximum(np.abs(np.einsum("bij,bi->bj", A[..., 5:], residual)) / 0.9, 1)[
        :, None
    ]
    b = np.einsum("bij,bj->bi", A, x) + 0.5 * residual

    def lasso(A, b, radius):
        sparse = jaxsip.Soft(Box(0.0, 0.0), 0.5) if form == "penalty" else jaxsip.L1Ball(0, radius)
        return minimize(LeastSquares(A, b), 0 * A[0], sparse)

    found = in_float32(lasso, A, b, np.abs(x).sum(1)).check()
    assert np.all(found.x[:, 5:] == 0)
    np.testing.assert_allclose(found.x, x, atol=1e-3)


def test_a_long_thin_wedge_is_not_unbounded():
    def farthest(angle):
        rows = jnp.array([[1.0, -1.0], [-1.0, 1.0]]).at[1, 1].add(angle)
        return minimize(jaxsip.Linear(-1.0), jnp.zeros(2), jaxsip.Halfspaces(rows, [0.0, 1.0]))

    found = in_float32(farthest, np.array([2.0**-10, 2.0**-16, 0]))
    assert found.status[0] == Status.CONVERGED and found.status[2] == Status.UNBOUNDED
    assert found.status[1] in (Status.CONVERGED, Status.STALLED)
    assert abs(found.cost[0] / 2**11 + 1) < 1e-3


@pytest.mark.parametrize("curved", [False, True])
def test_a_small_answer_in_the_soft_directions_of_a_stiff_cost(curved):
    rng, count, size = np.random.default_rng(0), 200, 12
    axes = np.linalg.qr(rng.standard_normal((count, size, size)))[0]
    stiffness = np.where(np.arange(size) < 6, 1e-2, 2e3)
    Q = (axes * stiffness) @ axes.mT
    shares = 10 ** rng.uniform(-3, -2, (count, 1)) * rng.standard_normal((count, size))
    answers = np.einsum("bij,bj->bi", axes, shares * 1e-3 / np.sqrt(stiffness))
    q = -np.einsum("bij,bj->bi", Q, answers)
    slack = jaxsip.Ball(0.0, 1.0) if curved else Box(-1.0, 1.0)
    found = in_float32(lambda Q, q: minimize(Quadratic(Q, q), 0 * q, slack), Q, q)
    errors = np.asarray(found.check().x, float) - answers
    excess = np.einsum("bi,bij,bj->b", errors, Q, errors)
    rounding = np.finfo("float32").eps * np.einsum("bi,bij,bj->b", *map(abs, (answers, Q, answers)))
    assert np.max(excess / (rounding - 1e-3 * np.sum(q * answers, axis=1))) <= 1
