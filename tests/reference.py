"""Independent answers, and comparisons at the promised accuracy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

from jaxsip import Status

ACCURACY = {"float64": 1e-6, "float32": 1e-3}
both_precisions = pytest.mark.parametrize("dtype", ["float64", "float32"])


def assert_solved(solution, answer, x0=0.0):
    assert np.all(solution.status == Status.CONVERGED), str(solution)
    scale = max(1, np.linalg.norm(x0), np.linalg.norm(answer))
    error = np.linalg.norm(np.asarray(solution.x) - np.asarray(answer))
    assert error <= ACCURACY[solution.x.real.dtype.name] * scale


def assert_certified(solution, supports):
    """Checks a certificate against each set's support function, known in closed form."""
    assert solution.status == Status.INFEASIBLE, str(solution)
    normals = np.asarray(solution.certificate.normals, float)
    offsets = np.asarray(solution.certificate.offsets, float)
    eps = np.finfo(solution.violation.dtype).eps
    assert np.linalg.norm(normals.sum(axis=0)) <= 500 * eps
    true_offsets = np.array([fn(normal) for fn, normal in zip(supports, normals, strict=True)])
    assert true_offsets.sum() < 0
    assert offsets.sum() < 0
    assert np.all(true_offsets <= offsets + 0.01 * abs(offsets.sum()))


def ball_support(center, radius):
    return lambda normal: normal @ np.asarray(center) + radius * np.linalg.norm(normal)


def polyhedral_projection(x0, rows, lower, upper):
    """Projects onto lower <= rows x <= upper with an interior-point solver."""
    return quadratic_program(x0, rows, lower, upper)[0]


def quadratic_program(x0, rows, lower, upper, metric=None, penalties=np.inf):
    """The same in a metric, with a slack for each row of finite penalty. Returns the duals too."""
    clarabel = pytest.importorskip("clarabel")
    (count, size), penalties = rows.shape, np.broadcast_to(penalties, len(rows))
    soft = np.isfinite(penalties)
    slacks = -np.eye(count)[:, soft]
    equal = (lower == upper) & ~soft
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    blocks = [(rows, upper, equal), (rows, upper, above), (-rows, -lower, below)]
    blocks.append((0 * rows, np.zeros(count), soft))
    matrix = np.vstack([np.hstack([block, slacks])[kept] for block, _, kept in blocks])
    limits = np.concatenate([limit[kept] for _, limit, kept in blocks])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(limits) - equal.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    metric = np.eye(size) if metric is None else metric
    hessian = scipy.sparse.csc_matrix(np.triu(np.pad(metric, (0, soft.sum()))))
    costs, matrix = np.append(-metric @ x0, penalties[soft]), scipy.sparse.csc_matrix(matrix)
    found = clarabel.DefaultSolver(hessian, costs, matrix, limits, cones, settings).solve()
    assert "Solved" in str(found.status)
    duals, rest = np.zeros(count), iter(found.z)
    for sign, kept in (1, equal), (1, above), (-1, below):
        duals[kept] += [sign * next(rest) for _ in range(kept.sum())]
    return np.array(found.x[:size]), duals


def assert_differentiable(function, *args, step=1e-6, tolerance=1e-5):
    """Compares both modes with a central difference, along one random direction."""
    rng = np.random.default_rng(0)
    args = jax.tree.map(lambda leaf: np.asarray(leaf, float), args)
    direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), args)

    def along(t):
        moved = jax.tree.map(lambda leaf, change: leaf + t * change, args, direction)
        values = ravel_pytree(function(*moved))[0]
        return values @ np.cos(np.arange(len(values)))

    both = jax.jit(lambda t: (*jax.value_and_grad(along)(t), jax.jacfwd(along)(t)))
    expected, (_, *slopes) = (both(step)[0] - both(-step)[0]) / (2 * step), both(0.0)
    assert abs(expected) > 10 * tolerance
    np.testing.assert_allclose(slopes, expected, rtol=tolerance, atol=tolerance)


def smooth_projection(x0, inside):
    """Projects onto inside(x) >= 0 by sequential quadratic programming."""
    found = scipy.optimize.minimize(
        lambda x: np.sum((x - x0) ** 2) / 2,
        np.zeros_like(x0),
        jac=lambda x: x - x0,
        constraints={"type": "ineq", "fun": inside},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    )
    assert np.min(inside(found.x)) > -1e-7
    return found.x


def allowance(rate, count):
    """Returns how many of `count` cases may fail: the mean at this rate, and two deviations."""
    return rate * count + 2 * (rate * (1 - rate) * count) ** 0.5
