"""The least costs of the programs, each by a solver that is no contestant on it."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from experiments.benchmark.reference import shortest
from experiments.programs import in_standard_form, standard_form
from experiments.workloads import Data, Workload

# The weight of the proximal term, as a share of the Hessian's diagonal. It bounds the condition
# number of each step, and is so light that a few steps do.
_RIDGE = 1e-6
# The steps end when the cost changes by this share. The cost is then right to eight digits.
_TOLERANCE = 1e-10
_MAX_STEPS = 200


def references(workload: Workload, count: int) -> np.ndarray:
    forms = [standard_form(workload, index) for index in range(count)]
    return np.array([_cost(form, _answer(form)) for form in forms])


def errors(workload: Workload, points: np.ndarray, least: np.ndarray) -> dict[str, np.ndarray]:
    found = []
    for index, (point, expected) in enumerate(zip(points, least, strict=False)):
        form, x = standard_form(workload, index), in_standard_form(workload, index, point)
        rows, lower, upper = with_bounds(form)
        values = rows @ x
        excess = np.abs(values - np.clip(values, lower, upper)) / np.maximum(abs(rows) @ abs(x), 1)
        found.append((abs(_cost(form, x) - expected) / max(abs(expected), 1), excess.max()))
    return dict(zip(("cost", "violation"), np.transpose(found), strict=True))


def with_bounds(form: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.vstack([form["A"], np.eye(len(form["q"]))])
    return rows, np.append(form["l"], form["lb"]), np.append(form["u"], form["ub"])


def for_clarabel(form: Data) -> tuple[Any, ...]:
    """Returns all the arguments of its solver but the settings."""
    import clarabel

    rows, lower, upper = with_bounds(form)
    equal = lower == upper
    above, below = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    matrix = scipy.sparse.csc_matrix(np.vstack([rows[equal], rows[above], -rows[below]]))
    hessian = np.zeros((len(form["q"]),) * 2) if form["P"] is None else np.triu(form["P"])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    limits = np.r_[upper[equal], upper[above], -lower[below]]
    return scipy.sparse.csc_matrix(hessian), form["q"], matrix, limits, cones


def _cost(form: Data, x: np.ndarray) -> float:
    return form["q"] @ x + (0 if form["P"] is None else x @ form["P"] @ x / 2)


def _answer(form: Data) -> np.ndarray:
    if form["P"] is None:
        rows = scipy.optimize.LinearConstraint(form["A"], form["l"], form["u"])
        bounds = scipy.optimize.Bounds(form["lb"], form["ub"])
        return scipy.optimize.milp(form["q"], constraints=rows, bounds=bounds).x
    return _by_proximal_steps(form)


def _by_proximal_steps(form: Data) -> np.ndarray:
    """Solves a QP by the proximal point method, within its equalities. P may be singular."""
    rows, lower, upper = with_bounds(form)
    equal = lower == upper
    x, free = np.linalg.lstsq(rows[equal], upper[equal])[0], scipy.linalg.null_space(rows[equal])
    hessian = free.T @ (form["P"] + _RIDGE * np.diag(np.diag(form["P"]))) @ free
    # A step of basis @ z has the squared length z . z under that Hessian.
    basis = free @ np.linalg.inv(np.linalg.cholesky(hessian)).T
    rows, limits = np.vstack([rows, -rows]), np.append(upper, -lower)
    lengths = np.linalg.norm(rows @ basis, axis=1)
    kept = np.isfinite(limits) & (lengths > _TOLERANCE * lengths.max())
    rows, limits, cost = rows[kept] / lengths[kept, None], limits[kept] / lengths[kept], np.inf
    for _ in range(_MAX_STEPS):
        x = x - basis @ (basis.T @ (form["P"] @ x + form["q"]))
        # The second projection removes what rounding left of the first, which comes from far away.
        for _ in range(2):
            room = limits - rows @ x
            scale = max(-room.min(), _TOLERANCE)
            x = x + scale * basis @ shortest(rows @ basis, room / scale)[0]
        cost, before = _cost(form, x), cost
        if abs(cost - before) <= _TOLERANCE * max(abs(cost), 1):
            return x
    raise RuntimeError("The reference did not converge on a quadratic program.")
