"""Independent answers, and comparisons at the promised accuracy."""

import clarabel
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jaxsip import Status

ACCURACY = {"float64": 1e-6, "float32": 1e-3}
both_precisions = pytest.mark.parametrize("dtype", ["float64", "float32"])


def assert_solved(solution, answer, x0=0.0):
    assert np.all(solution.status == Status.CONVERGED), str(solution)
    scale = max(1, np.linalg.norm(x0), np.linalg.norm(answer))
    error = np.linalg.norm(np.asarray(solution.x, float) - np.asarray(answer))
    assert error <= ACCURACY[solution.x.dtype.name] * scale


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
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = scipy.sparse.csc_matrix(np.vstack([rows[equal], rows[above], -rows[below]]))
    limits = np.concatenate([upper[equal], upper[above], -lower[below]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    identity = scipy.sparse.identity(len(x0), format="csc")
    found = clarabel.DefaultSolver(identity, -x0, matrix, limits, cones, settings).solve()
    assert "Solved" in str(found.status)
    return np.array(found.x)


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
