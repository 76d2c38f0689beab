"""DAQP, a dual active-set solver in C, called on one instance after another."""

import daqp
import numpy as np

from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances

_EQUALITY = 5
_UNBOUNDED = -1e30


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

    def build(setting: Setting, count: int) -> Run:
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

    variants = [
        {"workspace": workspace, "warm": warm, "eq_reduction": reduction}
        for workspace, warm in ((True, False), (True, True), (False, False))
        for reduction in ((1, -1) if form.b.shape[1] else (-1,))
    ]
    # A tolerance looser than the accuracy would only skip rows that are violated.
    efforts = [tolerance for tolerance in tolerances(1, 10) if tolerance <= problem.accuracy]
    return Contestant(build, "tolerance", efforts, problem.accuracy, variants, on_device=False)
