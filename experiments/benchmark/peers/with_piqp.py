"""PIQP, a sparse interior-point solver in C++, called on one instance after another."""

from typing import Any

import numpy as np
import piqp
import scipy.sparse

from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances
from experiments.programs import standard_form


def contestant(problem: Problem) -> Contestant:
    form, costs = problem.constraints, -problem.workload.x0
    size = costs.shape[1]
    hessian = scipy.sparse.identity(size, format="csc")
    equalities, rows = scipy.sparse.csc_matrix(form.A), scipy.sparse.csc_matrix(form.G)
    low, high = (np.full(size, bound) for bound in form.bounds or (-np.inf, np.inf))
    lower = form.lower_limits

    def build(setting: Setting, count: int) -> Run:
        solver = _solver(setting)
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


def for_programs(problem: Problem) -> Contestant:
    def arguments(index: int, dense: bool) -> dict[str, Any]:
        form = standard_form(problem.workload, index)
        equal, size = form["l"] == form["u"], len(form["q"])
        matrix: Any = np.asfortranarray if dense else scipy.sparse.csc_matrix
        return {
            "P": matrix(np.zeros((size, size)) if form["P"] is None else form["P"]),
            "c": form["q"],
            "A": matrix(form["A"][equal]),
            "b": form["u"][equal],
            "G": matrix(form["A"][~equal]),
            "h_l": form["l"][~equal],
            "h_u": form["u"][~equal],
            "x_l": form["lb"],
            "x_u": form["ub"],
        }

    first, last = arguments(0, True), arguments(problem.batch - 1, True)
    varying = [name for name in first if not np.array_equal(first[name], last[name])]

    def build(setting: Setting, count: int) -> Run:
        solver, dense = _solver(setting), "dense" in setting.options["kkt_solver"]
        instances = [arguments(index, dense) for index in range(count)]
        solver.setup(**instances[0])
        changes = [{name: own[name] for name in varying} for own in instances]

        def run() -> Answer:
            x, solved = np.empty((count, len(first["c"]))), np.empty(count, bool)
            for index, change in enumerate(changes):
                solver.update(**change)
                solved[index] = solver.solve() == piqp.PIQP_SOLVED
                x[index] = solver.result.x
            return Answer(x, solved)

        return run

    # A sparse Hessian would have to keep its pattern from one instance to the next.
    names = ["dense_cholesky"] + ["sparse_ldlt", "sparse_ldlt_ineq_cond"] * ("P" not in varying)
    variants = [{"kkt_solver": name} for name in names]
    return Contestant(build, "tolerance", tolerances(3, 13), 1e-7, variants, on_device=False)


def _solver(setting: Setting) -> Any:
    name = setting.options["kkt_solver"]
    solver = piqp.DenseSolver() if "dense" in name else piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = setting.effort
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = setting.effort / 10
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, name)
    return solver
