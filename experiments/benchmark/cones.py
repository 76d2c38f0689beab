"""The workloads as cone programs, for the conic peers, and answers to them that are exact."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from experiments.benchmark.constraints import constraints_of
from experiments.workloads import Workload

# Five digits beyond the tightest accuracy asked of a contestant, relative to the multipliers.
_TOLERANCE = 1e-11
_NEWTON_STEPS = 30


class ConeProgram(NamedTuple):
    """Minimises the distance of v's leading entries from x0, with limits - matrix v in the cones.

    The cones are so many zeros, so many non-negative numbers, and then second-order cones.
    `limits` always has a batch axis; `matrix` has one only where it varies.
    """

    matrix: np.ndarray
    limits: np.ndarray
    zeros: int
    signs: int
    cones: list[int]

    def objective(self, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the diagonal of the Hessian, and the linear costs of a batch."""
        more = self.matrix.shape[-1] - x0.shape[1]
        return np.pad(np.ones(x0.shape[1]), (0, more)), np.pad(-x0, [(0, 0), (0, more)])


def program_of(workload: Workload) -> ConeProgram:
    if workload.name in LIFTED:
        blocks = LIFTED[workload.name](workload)
    else:
        form = constraints_of(workload).without_bounds()
        blocks = [(form.A, form.b), (form.G, form.h)]
        blocks += [(np.vstack([0 * c, f]), np.append(1, f @ c)) for f, c in form.quadrics]
    lead = blocks[1][0].shape[:-2]
    matrix = np.concatenate(
        [np.broadcast_to(m, (*lead, *m.shape[-2:])) for m, _ in blocks], axis=-2
    )
    limits = [np.broadcast_to(b, (len(workload.x0), m.shape[-2])) for m, b in blocks]
    zeros, signs, *cones = (own.shape[1] for own in limits)
    return ConeProgram(matrix, np.hstack(limits), zeros, signs, cones)


def _landing(workload: Workload) -> list[Any]:
    data = workload.shared
    states, thrusts = np.split(np.eye(workload.x0.shape[1]), [len(data["lower"])])
    blocks = [(data["A"], workload.per_instance["b"])]
    blocks.append((np.vstack([states, -states]), np.append(data["upper"], -data["lower"])))
    for step in thrusts.reshape(-1, 3, thrusts.shape[1]):
        blocks.append((np.vstack([0 * step[0], step]), np.pad([data["thrust"]], (0, 3))))
        blocks.append((np.vstack([-np.tan(data["tilt"]) * step[2], step[:2]]), np.zeros(3)))
    return blocks


def _rebalance(workload: Workload) -> list[Any]:
    """The variables are the weights, the sizes of the trades and the sizes of the weights."""
    data, held = workload.shared, workload.per_instance["held"]
    weights, trades, sizes = np.split(np.eye(3 * held.shape[1]), 3)
    sectors, neutral = data["sectors"] @ weights, data["sectors"] @ data["index"]
    rows = [(weights - trades, held), (-weights - trades, -held), (trades.sum(0)[None], 0.3)]
    rows += [(weights - sizes, 0), (-weights - sizes, 0), (sizes.sum(0)[None], 1.1)]
    rows += [
        (sectors, neutral + 0.03),
        (-sectors, 0.03 - neutral),
        (weights, 0.08),
        (-weights, 0.03),
    ]
    limits = np.hstack([np.broadcast_to(limit, (len(held), len(block))) for block, limit in rows])
    factor = np.linalg.cholesky(data["Q"]).T
    risk = np.vstack([0 * weights[0], factor @ weights]), np.append(1, factor @ data["index"])
    return [(weights.sum(0)[None], 1), (np.vstack([block for block, _ in rows]), limits), risk]


def _quartic(workload: Workload) -> list[Any]:
    """Each body has a variable above the square of each entry, and those lie in the unit ball."""
    centers, widths = workload.shared["centers"], workload.shared["widths"]
    x, *bodies = np.split(np.eye((1 + len(centers)) * centers.shape[1]), 1 + len(centers))
    blocks: list[Any] = [(x[:0], 0), (x[:0], 0)]
    for squares, center, width in zip(bodies, centers, widths, strict=True):
        blocks.append((np.vstack([0 * x[0], squares]), np.eye(1 + len(squares))[0]))
        # y^2 <= t is norm(2 y, 1 - t) <= 1 + t.
        for entry, square, middle, unit in zip(x, squares, center, width, strict=True):
            rows = np.stack([-square, 2 * entry / unit, square])
            blocks.append((rows, np.array([1, 2 * middle / unit, 1])))
    return blocks


def _corners(workload: Workload) -> list[Any]:
    """The variables are x and the sizes of its entries."""
    x, sizes = np.split(np.eye(2 * workload.x0.shape[1]), 2)
    faces = np.vstack(workload.shared["rotations"]) @ x
    rows = np.vstack([faces, -faces, x - sizes, -x - sizes, sizes.sum(axis=0)])
    limits = np.r_[np.ones(2 * len(faces)), np.zeros(2 * len(x)), workload.shared["radius"]]
    return [(x[:0], 0), (rows, limits)]


# The workloads whose cone programs are written out here, rather than made from rows and quadrics.
LIFTED = {"landing": _landing, "rebalance": _rebalance, "quartic": _quartic, "corners": _corners}


def clarabel_solver(program: ConeProgram, x0: np.ndarray, tolerance: float, **options: Any) -> Any:
    """Returns a solver that is set up for the first instance."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    for name, value in {"verbose": False, "presolve_enable": False, **options}.items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(program.zeros), clarabel.NonnegativeConeT(program.signs)]
    cones += map(clarabel.SecondOrderConeT, program.cones)
    diagonal, costs = program.objective(x0)
    hessian, matrix = map(scipy.sparse.csc_matrix, (np.diag(diagonal), program.matrix))
    return clarabel.DefaultSolver(hessian, costs[0], matrix, program.limits[0], cones, settings)


def nearest_points(workload: Workload, count: int) -> np.ndarray:
    """Refines Clarabel's answers until the optimality conditions hold. An empty set gives NaN."""
    program, x0 = program_of(workload), workload.x0[:count]
    solver, (diagonal, costs) = clarabel_solver(program, x0, 1e-11), program.objective(x0)
    answers = np.full_like(x0, np.nan)
    for index, (cost, limits) in enumerate(zip(costs, program.limits, strict=False)):
        solver.update(q=cost, b=limits)
        found = solver.solve()
        if "Infeasible" not in str(found.status):
            start = np.append(found.x, found.z)
            answers[index] = _refined(program, diagonal, cost, limits, start)[: x0.shape[1]]
    return answers


def _refined(
    program: ConeProgram,
    diagonal: np.ndarray,
    cost: np.ndarray,
    limits: np.ndarray,
    both: np.ndarray,
) -> np.ndarray:
    """Newton's method on: the pulls cancel, and the duals are the projection of duals - slacks."""
    matrix = program.matrix
    for _ in range(_NEWTON_STEPS):
        v, duals = np.split(both, [len(cost)])
        scale = max(np.abs(duals).max(), 1)
        projected, slope = _onto_dual_cones(program, duals / scale - limits + matrix @ v)
        residual = np.append(diagonal * v + cost + duals @ matrix, duals / scale - projected)
        if (
            max(np.abs(residual[: len(v)]).max() / scale, np.abs(residual[len(v) :]).max())
            < _TOLERANCE / 100
        ):
            return both
        # The shifts choose among the solutions where those are not unique.
        relaxed = ((1 + _TOLERANCE) * np.eye(len(duals)) - slope) / scale
        jacobian = np.block(
            [[np.diag(diagonal + _TOLERANCE), matrix.T], [-slope @ matrix, relaxed]]
        )
        both = both - np.linalg.solve(jacobian, residual)
    raise RuntimeError("The reference did not converge on a cone program.")


def _onto_dual_cones(program: ConeProgram, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the projection and its derivative, which times `values` is the projection."""
    ends = np.cumsum([program.zeros, program.signs, *program.cones])
    free, signed, *cones = np.split(values, ends[:-1])
    blocks = [np.eye(len(free)), np.diag(signed > 0)]
    for cone in cones:
        height, width = cone[0], np.linalg.norm(cone[1:])
        if width <= abs(height):
            blocks.append((height > 0) * np.eye(len(cone)))
            continue
        edge, across = np.append(1, cone[1:] / width), np.append(0, cone[1:] / width)
        around = np.diag(np.arange(len(cone)) > 0) - np.outer(across, across)
        blocks.append((np.outer(edge, edge) + (1 + height / width) * around) / 2)
    slope = scipy.linalg.block_diag(*blocks)
    return slope @ values, slope
