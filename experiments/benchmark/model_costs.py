"""The least costs of the cone models, and how far a point is from them.

Clarabel is a contestant here, so its answers are not trusted: NumPy confirms each by weak duality.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from experiments.models import Cones, unfolded
from experiments.workloads import Workload

# A reference is confirmed to this relative error, a fifth of what is asked of a contestant.
_CONFIRMED = 2e-7
# Clarabel's step fractions, in the order in which they are tried. Long steps can stall on a cone.
_STEP_FRACTIONS = 0.99, 0.8


class Form(NamedTuple):
    """One instance: minimise x' P x / 2 + q . x, with b - A x in the cones."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    cones: Cones

    @classmethod
    def of(cls, workload: Workload, index: int) -> "Form":
        data = workload.shared | workload.instance(index)
        matrix, size = data["pattern"].copy(), len(data["q"])
        matrix.data = data["values"]
        hessian = scipy.sparse.csr_array((size, size) if data["P"] is None else data["P"])
        return cls(hessian, data["q"], matrix, data["b"], data["cones"])

    def cost(self, x: np.ndarray) -> float:
        return self.q @ x + x @ (self.P @ x) / 2

    def violation(self, x: np.ndarray) -> float:
        scale = max((abs(self.A) @ abs(x)).max(), 1)
        each = self.cones.split(self.b - self.A @ x)
        return max(_outside(kind, own).max() for kind, own in each) / scale


def clarabel_solver(form: Form, tolerance: float, **options: Any) -> Any:
    import clarabel

    settings, cones = clarabel.DefaultSettings(), form.cones
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    for name, value in options.items():
        setattr(settings, name, value)
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    kinds += map(clarabel.SecondOrderConeT, cones.second_order)
    kinds += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    kinds += [clarabel.ExponentialConeT()] * cones.exponential
    hessian = scipy.sparse.triu(form.P, format="csc")
    return clarabel.DefaultSolver(hessian, form.q, form.A.tocsc(), form.b, kinds, settings)


def references(workload: Workload, count: int) -> np.ndarray:
    return np.array([_least_cost(Form.of(workload, index)) for index in range(count)])


def errors(workload: Workload, points: np.ndarray, least: np.ndarray) -> dict[str, np.ndarray]:
    found = []
    for index, (x, expected) in enumerate(zip(points, least, strict=False)):
        form = Form.of(workload, index)
        finite = np.isfinite(x).all()
        miss = abs(form.cost(x) - expected) / max(abs(expected), 1)
        found.append((miss, form.violation(x) if finite else np.inf))
    return dict(zip(("cost", "violation"), np.transpose(found), strict=True))


def restated_errors(
    workload: Workload, points: np.ndarray, least: np.ndarray
) -> dict[str, np.ndarray]:
    assert workload.restatement is not None
    costs, violations = np.transpose(
        list(map(workload.restatement.measure, range(len(least)), points))
    )
    return {"cost": abs(costs - least) / np.maximum(abs(least), 1), "violation": violations}


def _least_cost(form: Form) -> float:
    for fraction in _STEP_FRACTIONS:
        found = clarabel_solver(form, 1e-10, max_step_fraction=fraction).solve()
        x, z = np.array(found.x), np.array(found.z)
        if is_optimal(form, x, z):
            return form.cost(x)
    raise RuntimeError("The reference did not converge on a cone model.")


def is_optimal(form: Form, x: np.ndarray, z: np.ndarray) -> bool:
    """Says whether x is feasible, z is feasible for the dual, and the two have the same cost."""
    residual = np.abs(form.P @ x + form.q + z @ form.A).max()
    outside = max(_outside_the_dual(kind, own).max() for kind, own in form.cones.split(z))
    gap = abs(form.q @ x + x @ (form.P @ x) + form.b @ z) / max(abs(form.cost(x)), 1)
    of_dual = max(residual, outside) / max(np.abs(z).max(), 1)
    return max(form.violation(x), of_dual, gap) <= _CONFIRMED


def _outside(kind: str, points: np.ndarray) -> np.ndarray:
    """Takes one point a row. Returns about how far each is outside its cone, or else at most 0."""
    if kind == "zero":
        return np.abs(points)
    if kind == "nonnegative":
        return -points
    if kind == "second_order":
        return np.linalg.norm(points[:, 1:], axis=1) - points[:, 0]
    if kind == "semidefinite":
        within, factors = unfolded(points.shape[1])
        return -np.linalg.eigvalsh(points[:, within] * factors)[:, 0]
    # Each of the exponential cone's two forms is ill-conditioned where the other is not.
    x, (y, z) = points[:, 0], np.maximum(points[:, 1:], 1e-300).T
    with np.errstate(over="ignore"):
        excess = np.minimum(y * np.exp(x / y) - z, x - y * (np.log(z) - np.log(y)))
    return np.maximum(excess, -points[:, 1:].min(axis=1))


def _outside_the_dual(kind: str, points: np.ndarray) -> np.ndarray:
    if kind == "exponential":
        u, v, w = points.T
        points = np.c_[u - v, -u, w]
    return 0 * points if kind == "zero" else _outside(kind, points)
