"""DAQP, a dual active-set solver in C, called on one instance after another."""

from typing import Any, NamedTuple

import daqp
import numpy as np

from experiments.benchmark.elimination import Elimination
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Options, Run, Setting, tolerances
from experiments.programs import standard_form

_EQUALITY = 5
_UNBOUNDED = -1e30
# NumPy prepares this many instances at once, so that they are still in the cache for DAQP.
_BLOCK = 128


class _Program(NamedTuple):
    """The arguments of a DAQP model's `setup` and `update`, in their order."""

    hessian: np.ndarray
    cost: np.ndarray
    rows: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    sense: np.ndarray


def contestant(problem: Problem) -> Contestant:
    form, x0, metric = problem.constraints, problem.workload.x0, problem.workload.metric
    batch, size = x0.shape
    hessian = np.eye(size) if metric is None else np.diag(metric)
    costs = -x0 @ hessian
    equalities = np.broadcast_to(form.A, (*form.G.shape[:-2], *form.A.shape[-2:]))
    rows = np.concatenate([equalities, form.G], -2)
    # DAQP reads limits in excess of its rows, which come first, as bounds on the variables.
    bounded = size if form.bounds else 0
    low, high = (np.full((batch, bounded), bound) for bound in form.bounds or (0.0, 0.0))
    upper = np.minimum(np.hstack([high, form.b, form.h]), -_UNBOUNDED)
    lower = np.maximum(np.hstack([low, form.b, form.lower_limits]), _UNBOUNDED)
    sense = np.zeros(upper.shape[1], np.intc)
    sense[bounded : bounded + form.b.shape[1]] = _EQUALITY
    elimination = None if form.varying else Elimination(form, metric)

    def build(setting: Setting, count: int) -> Run:
        if elimination and setting.options["eliminated"]:
            return _eliminated(elimination, x0, setting, count)
        options = {"primal_tol": setting.effort, "eq_reduction": setting.options["eq_reduction"]}
        matrices = list(rows[:count]) if form.varying else [rows] * count
        instances = list(zip(costs, matrices, upper, lower, strict=False))
        model = daqp.Model()
        model.settings = options
        model.setup(hessian, *(array.copy() for array in instances[0]), sense.copy())
        model.settings = options
        # Passing the senses again discards the active set of the last, unrelated instance.
        reset = None if setting.options["warm"] else sense

        def run() -> Answer:
            x, flags = np.empty((count, size)), np.empty(count, int)
            for index, (cost, matrix, above, below) in enumerate(instances):
                model.update(None, cost, matrix if form.varying else None, above, below, reset)
                x[index], _, flags[index], _ = model.solve()
            return Answer(x, flags > 0)

        def run_afresh() -> Answer:
            x, flags = np.empty((count, size)), np.empty(count, int)
            for index, instance in enumerate(instances):
                x[index], _, flags[index], _ = daqp.solve(hessian, *instance, sense, **options)
            return Answer(x, flags > 0)

        return run if setting.options["workspace"] else run_afresh

    variants: list[Options] = [
        {"eliminated": True, "warm": w} for w in (False, True) if elimination
    ]
    variants += [
        {"eliminated": False, "workspace": workspace, "warm": warm, "eq_reduction": reduction}
        for workspace, warm in ((True, False), (True, True), (False, False))
        for reduction in ((1, -1) if form.b.shape[1] else (-1,))
    ]
    # A tolerance looser than the accuracy would only skip rows that are violated.
    efforts = [tolerance for tolerance in tolerances(1, 10) if tolerance <= problem.accuracy]
    return Contestant(build, "tolerance", efforts, problem.accuracy, variants, on_device=False)


def for_programs(problem: Problem) -> Contestant:
    def arguments(index: int) -> _Program:
        form = standard_form(problem.workload, index)
        bounded = len(form["q"]) * np.isfinite([form["lb"], form["ub"]]).any()
        upper = np.minimum(np.append(form["ub"][:bounded], form["u"]), -_UNBOUNDED)
        lower = np.maximum(np.append(form["lb"][:bounded], form["l"]), _UNBOUNDED)
        sense = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
        # A model that is kept takes an LP as a Hessian of zeros.
        hessian = np.zeros((len(form["q"]),) * 2) if form["P"] is None else form["P"]
        return _Program(hessian, form["q"], np.ascontiguousarray(form["A"]), upper, lower, sense)

    instances = list(map(arguments, range(problem.batch)))
    first, x0 = instances[0], problem.workload.x0
    fields = zip(_Program._fields, first, instances[-1], strict=True)
    varying = {name for name, one, other in fields if not np.array_equal(one, other)}
    linear = not first.hessian.any()
    shared_lp = linear and "rows" not in varying
    elimination = Elimination(problem.constraints, None) if shared_lp else None

    def build(setting: Setting, count: int) -> Run:
        if elimination and setting.options["eliminated"]:
            return _eliminated(elimination, x0, setting, count, first.cost)
        options = {name: setting.options[name] for name in ("eq_reduction", "eps_prox")}
        options["primal_tol"] = setting.effort
        model = daqp.Model()
        model.settings = options
        model.setup(*(array.copy() for array in first))
        model.settings = options
        passed = varying if setting.options["warm"] else varying | {"sense"}
        changes = [
            [array if name in passed else None for name, array in own._asdict().items()]
            for own in instances
        ]

        def run() -> Answer:
            x, flags = np.empty((count, len(first.cost))), np.empty(count, int)
            for index, change in enumerate(changes[:count]):
                model.update(*change)
                x[index], _, flags[index], _ = model.solve()
            return Answer(x, flags > 0)

        return run

    # A negative weight leaves it to DAQP whether to use its proximal loop.
    weights = (1.0, 1e-2, 1e-4) if linear else (-1e-6, 1e-4, 1e-2)
    variants: list[Options] = [
        {"eliminated": True, "warm": warm, "eps_prox": weight}
        for warm in (True, False)
        for weight in weights * shared_lp
    ]
    variants += [
        {"eliminated": False, "warm": warm, "eq_reduction": reduction, "eps_prox": weight}
        for weight in weights
        for warm in (False, True)
        for reduction in ((-1, 1) if first.sense.any() else (-1,))
    ]
    efforts = [tolerance for tolerance in tolerances(1, 10) if tolerance <= problem.accuracy]
    return Contestant(build, "tolerance", efforts, problem.accuracy, variants, on_device=False)


def _eliminated(
    elimination: Elimination, x0: np.ndarray, setting: Setting, count: int, prices: Any = None
) -> Run:
    """DAQP finds the cheapest step, or the shortest, which needs no product with the rows."""
    rows, first = elimination.rows, elimination.reduce(x0, slice(1))
    sense, size = np.zeros(first.upper.shape[1], np.intc), rows.shape[1]
    options = {"primal_tol": setting.effort, "eq_reduction": -1}
    cost: Any = np.eye(size), None
    if prices is not None:
        cost, options["eps_prox"] = (
            (0 * cost[0], elimination.slopes(prices)),
            setting.options["eps_prox"],
        )
    model = daqp.Model()
    model.settings = options
    model.setup(*cost, rows, first.upper[0], first.lower[0], sense.copy())
    model.settings = options
    reset = None if setting.options["warm"] else sense

    def run() -> Answer:
        x, flags = np.empty((count, x0.shape[1])), np.empty(count, int)
        for start in range(0, count, _BLOCK):
            part = slice(start, min(start + _BLOCK, count))
            anchors, lower, upper = elimination.reduce(x0, part)
            steps, exits = np.empty((len(anchors), size)), flags[part]
            for index, (above, below) in enumerate(zip(upper, lower, strict=True)):
                model.update(None, None, None, above, below, reset)
                steps[index], _, exits[index], _ = model.solve()
            x[part] = elimination.restore(anchors, steps)
        return Answer(x, flags > 0)

    return run
