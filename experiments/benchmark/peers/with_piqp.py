"""PIQP, a sparse interior-point solver in C++, called on one instance after another."""

import numpy as np
import piqp
import scipy.sparse

from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances


def contestant(problem: Problem) -> Contestant:
    form, costs = problem.constraints, -problem.workload.x0
    size = costs.shape[1]
    hessian = scipy.sparse.identity(size, format="csc")
    equalities, rows = scipy.sparse.csc_matrix(form.A), scipy.sparse.csc_matrix(form.G)
    low, high = (np.full(size, bound) for bound in form.bounds or (-np.inf, np.inf))
    lower = form.lower_limits

    def build(setting: Setting, count: int) -> Run:
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = setting.effort
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = setting.effort / 10
        solver.settings.kkt_solver = getattr(piqp.KKTSolver, setting.options["kkt_solver"])
        solver.setup(hessian, costs[0], equalities, form.b[0], rows, lower[0], form.h[0], low, high)

        def run() -> Answer:
            x, solved = np.empty((count, size)), np.empty(count, bool)
            for index in range(count):
                solver.update(c=costs[index], b=form.b[index])
                solved[index] = solver.solve() == piqp.PIQP_SOLVED
                x[index] = solver.result.x
            return Answer(x, solved)

        return run

    if form.varying or np.any(form.h != form.h[0]):
        raise ValueError("Only the starts and the equalities' right sides may vary.")
    variants = [{"kkt_solver": name} for name in ("sparse_ldlt", "sparse_ldlt_ineq_cond")]
    guess = problem.accuracy / 1000
    return Contestant(build, "tolerance", tolerances(3, 14), guess, variants, on_device=False)
