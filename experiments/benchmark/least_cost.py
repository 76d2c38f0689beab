"""The least costs of the programs, each by a solver that is no contestant on it."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from experiments.programs import in_standard_form, standard_form
from experiments.workloads import Data, Workload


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
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    found = clarabel.DefaultSolver(*for_clarabel(form), settings).solve()
    if "Solved" not in str(found.status):
        raise RuntimeError(f"The reference ended as {found.status}.")
    return np.array(found.x)
