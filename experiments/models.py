"""Nine CVXPY models with a cost and cones, as workloads. docs/performance.md describes them.

Every contestant gets the conic form that CVXPY makes of a model:

    minimise x' P x / 2 + q . x,  with b - A x in a product of cones.

A workload has the arrays `q`, `b` and `values`, which are the entries of A. It shares the rest.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.experimental.sparse import BCOO

import jaxsip
from experiments.workloads import Data, Workload

# A CVXPY problem, and a function that draws the values of its parameters for one instance.
Model = tuple[Any, Callable[[], dict[Any, Any]]]


class Cones(NamedTuple):
    """The cones in order. A semidefinite one has its lower triangle by rows, as a unit vector."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int

    def split(self, rows: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Returns each run of equal cones: its kind, and its entries with one cone a row."""
        runs = [("zero", 1, self.zero), ("nonnegative", 1, self.nonnegative)]
        triangles = [order * (order + 1) // 2 for order in self.semidefinite]
        for kind, widths in ("second_order", self.second_order), ("semidefinite", triangles):
            runs += [(kind, width, len(list(run))) for width, run in itertools.groupby(widths)]
        runs.append(("exponential", 3, self.exponential))
        parts = np.split(rows, np.cumsum([width * count for _, width, count in runs]))
        each = zip(runs, parts, strict=False)
        return [(kind, own.reshape(count, width)) for (kind, width, count), own in each if count]


def unfolded(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each entry of a symmetric matrix, its place in the triangle and its factor."""
    larger, smaller = np.sort(np.indices([int(np.sqrt(2 * width))] * 2), axis=0)[::-1]
    return larger * (larger + 1) // 2 + smaller, np.where(larger == smaller, 1, np.sqrt(0.5))


def fuel(cp: Any, rng: Any, steps: int = 20) -> Model:
    """A landing on the least fuel, with bounded thrust and within a glide slope."""
    place, speed = cp.Variable((steps + 1, 3)), cp.Variable((steps + 1, 3))
    thrust, start = cp.Variable((steps, 3)), cp.Parameter((2, 3))
    change, burn = thrust - np.tile([0, 0, 1.0], (steps, 1)), cp.norm(thrust, axis=1)
    constraints = [place[0] == start[0], speed[0] == start[1], place[-1] == 0, speed[-1] == 0]
    constraints += [speed[1:] == speed[:-1] + change]
    constraints += [place[1:] == place[:-1] + speed[:-1] + change / 2]
    constraints += [burn <= 2.5, cp.norm(place[1:-1, :2], axis=1) <= 2 * place[1:-1, 2]]
    low, high = [[-20, -20, 30], [-2] * 3], [[20, 20, 50], [2] * 3]
    problem = cp.Problem(cp.Minimize(burn.sum()), constraints)
    return problem, lambda: {start: rng.uniform(low, high)}


def risk_limit(cp: Any, rng: Any, size: int = 50, factors: int = 5) -> Model:
    """A portfolio of the highest return after trading costs, under limits on leverage and risk."""
    loadings = np.vstack(
        [rng.normal(0, 0.1, (factors, size)), np.diag(rng.uniform(0.1, 0.3, size))]
    )
    weights, returns, held = cp.Variable(size), cp.Parameter(size), cp.Parameter(size)
    limits = [weights.sum() == 1, cp.norm1(weights) <= 1.6, cp.norm(loadings @ weights) <= 0.06]
    problem = cp.Problem(cp.Maximize(returns @ weights - 0.01 * cp.norm1(weights - held)), limits)
    return problem, lambda: {returns: rng.normal(0, 0.05, size), held: rng.dirichlet([1] * size)}


def control(cp: Any, rng: Any, steps: int = 15, states: int = 6, inputs: int = 3) -> Model:
    """A linear-quadratic regulator whose inputs lie in balls."""
    drift = np.eye(states) + rng.normal(0, 0.1, (states, states))
    gain = rng.normal(0, 0.3, (states, inputs))
    x, u = cp.Variable((states, steps + 1)), cp.Variable((inputs, steps))
    start, cost = cp.Parameter(states), cp.sum_squares(x) + cp.sum_squares(u) / 10
    constraints = [x[:, 0] == start, x[:, 1:] == drift @ x[:, :-1] + gain @ u]
    problem = cp.Problem(cp.Minimize(cost), [*constraints, cp.norm(u, axis=0) <= 1])
    return problem, lambda: {start: rng.normal(0, 2, states)}


def trend(cp: Any, rng: Any, size: int = 100) -> Model:
    """A piecewise linear fit to a random walk."""
    fit, series, weight = cp.Variable(size), cp.Parameter(size), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(fit - series) + weight * cp.norm1(cp.diff(fit, 2))
    return cp.Problem(cp.Minimize(cost)), lambda: {
        series: rng.normal(0, 1 / 3, size).cumsum(),
        weight: rng.uniform(1, 10),
    }


def robust_fit(cp: Any, rng: Any, rows: int = 60, size: int = 15) -> Model:
    """The least absolute deviations, with non-negative coefficients."""
    x, data = cp.Variable(size), [cp.Parameter((rows, size)), cp.Parameter(rows)]
    problem = cp.Problem(cp.Minimize(cp.norm1(data[0] @ x - data[1])), [x >= 0])
    return problem, lambda: {own: rng.standard_normal(own.shape) for own in data}


def shortest_path(cp: Any, rng: Any, side: int = 8) -> Model:
    """The cheapest flow between opposite corners of a grid."""
    line = np.diff(np.eye(side))
    incidence = np.hstack([np.kron(np.eye(side), line), np.kron(line, np.eye(side))])
    flow, lengths = cp.Variable(incidence.shape[1]), cp.Parameter(incidence.shape[1])
    demand = np.eye(side**2)[-1] - np.eye(side**2)[0]
    problem = cp.Problem(cp.Minimize(lengths @ flow), [incidence @ flow == demand, flow >= 0])
    return problem, lambda: {lengths: rng.uniform(0.1, 1, lengths.shape)}


def logistic(cp: Any, rng: Any, rows: int = 40, size: int = 8) -> Model:
    """A logistic regression with a penalty on the 1-norm. The labels are part of the features."""
    x, features, weight = cp.Variable(size), cp.Parameter((rows, size)), cp.Parameter(nonneg=True)
    cost = cp.logistic(-features @ x).mean() + weight * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost)), lambda: {
        features: rng.normal(0.3, 1, features.shape),
        weight: rng.uniform(0.01, 0.1),
    }


def top_k(cp: Any, rng: Any, size: int = 30, chosen: int = 5) -> Model:
    """A choice of the highest scores, softened by the binary entropy."""
    shares, scores = cp.Variable(size), cp.Parameter(size)
    gain = scores @ shares + (cp.entr(shares) + cp.entr(1 - shares)).sum()
    problem = cp.Problem(cp.Maximize(gain), [shares.sum() == chosen])
    return problem, lambda: {scores: rng.normal(0, 2, size)}


def max_cut(cp: Any, rng: Any, order: int = 10) -> Model:
    """The semidefinite relaxation of a maximum cut."""
    gram, weights = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    problem = cp.Problem(cp.Minimize(cp.multiply(weights, gram).sum()), [cp.diag(gram) == 1])
    return problem, lambda: {weights: rng.standard_normal(weights.shape)}


def workload(
    model: Callable[..., Model], batch: int = 256, seed: int = 0, **sizes: int
) -> Workload:
    import cvxpy

    problem, draw = model(cvxpy, np.random.default_rng(seed), **sizes)
    arrays: Data = {"q": [], "b": [], "values": []}
    for _ in range(batch):
        for parameter, value in draw().items():
            parameter.value = value
        form = problem.get_problem_data(cvxpy.CLARABEL)[0]
        matrix = form["A"].tocsr()
        for name, own in zip(arrays, (form["c"], form["b"], matrix.data), strict=True):
            arrays[name].append(own)
    dims = form["dims"]
    cones = Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp)
    shared, own = {"cones": cones, "P": form.get("P"), "pattern": matrix}, {}
    for name, stack in arrays.items():
        if np.ptp(stack, axis=0).any():
            own[name] = np.stack(stack)
        else:
            shared[name] = stack[0]
    return Workload("model", np.zeros((batch, matrix.shape[1])), shared, own, _sets, cost=_cost)


def _cost(shared: Data, own: Data) -> Any:
    linear = (shared | own)["q"]
    return jaxsip.Linear(linear) if shared["P"] is None else jaxsip.Quadratic(shared["P"], linear)


def _sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    data = shared | own
    sets: list[jaxsip.ConvexSet] = []
    places = data["pattern"].copy()
    places.data = np.arange(places.nnz)
    for kind, rows in data["cones"].split(np.arange(len(data["b"]))):
        factors = np.ones(rows.shape, data["b"].dtype)
        if kind == "semidefinite":
            within, factor = unfolded(rows.shape[1])
            rows, factors = (
                rows[:, within],
                np.tile(factor, (len(rows), 1, 1)).astype(factors.dtype),
            )
        # A cone holds matrix @ x + offset, where rows compare matrix @ x with the offset.
        entries, signs = (
            places[rows.ravel()].tocoo(),
            (-1 if kind in _CONES else 1) * factors.ravel(),
        )
        values = signs[entries.row] * data["values"][entries.data]
        matrix = BCOO((values, np.c_[entries.row, entries.col]), shape=entries.shape)
        offset = factors.ravel() * data["b"][rows.ravel()]
        if kind in _CONES:
            each = jaxsip.At(
                operator.methodcaller("reshape", rows.shape), jaxsip.Each(_CONES[kind]())
            )
            sets.append(jaxsip.Preimage(matrix, each, offset))
        else:
            sets.append((jaxsip.Affine if kind == "zero" else jaxsip.Halfspaces)(matrix, offset))
    return sets


_CONES: dict[str, Any] = {
    "second_order": jaxsip.SecondOrderCone,
    "semidefinite": jaxsip.PSDCone,
    "exponential": jaxsip.ExponentialCone,
}

BY_NAME: dict[str, Callable[..., Model]] = {
    model.__name__.replace("_", "-"): model
    for model in (
        fuel, risk_limit, control, trend, robust_fit, shortest_path, logistic, top_k, max_cut
    )
}  # fmt: skip
MODELS: dict[str, Callable[..., Workload]] = {
    name: functools.partial(workload, model) for name, model in BY_NAME.items()
}
for _order in 60, 100:
    MODELS[f"max-cut-{_order}"] = functools.partial(workload, max_cut, batch=1, order=_order)
