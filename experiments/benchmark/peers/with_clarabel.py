"""Clarabel, a conic interior-point solver in Rust, called on one instance after another."""

from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np

from experiments.benchmark import cones, least_cost, model_costs
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances
from experiments.programs import standard_form


def contestant(problem: Problem) -> Contestant:
    x0, program = problem.workload.x0, cones.program_of(problem.workload)
    _, costs = program.objective(x0)

    def build(setting: Setting, count: int) -> Run:
        solver = cones.clarabel_solver(program, x0, setting.effort, **setting.options)

        def run() -> Answer:
            x, solved = np.empty_like(x0[:count]), np.empty(count, bool)
            for index in range(count):
                solver.update(q=costs[index], b=program.limits[index])
                found = solver.solve()
                x[index], solved[index] = found.x[: x0.shape[1]], "Solved" in str(found.status)
            return Answer(x, solved)

        return run

    # With its usual long steps it can stall on a cone, short of the accuracy.
    variants = [{"max_step_fraction": step} for step in (0.8, 0.99)]
    guess = problem.accuracy * 1e-5
    return Contestant(build, "tolerance", tolerances(4, 15), guess, variants, on_device=False)


def for_programs(problem: Problem) -> Contestant:
    """The instances of these programs have one pattern, so only values are updated."""
    forms = [
        least_cost.for_clarabel(standard_form(problem.workload, k)) for k in range(problem.batch)
    ]
    varies = (forms[0][2] != forms[-1][2]).nnz > 0
    updates = [{"b": form[3]} | ({"A": form[2].data} if varies else {}) for form in forms]

    def first(setting: Setting) -> Any:
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = setting.effort
        settings.iterative_refinement_enable = setting.options["iterative_refinement_enable"]
        return clarabel.DefaultSolver(*forms[0], settings)

    return _by_updates(first, updates, len(forms[0][1]))


def for_models(problem: Problem) -> Contestant:
    """Only the arrays that vary are updated."""
    forms = [model_costs.Form.of(problem.workload, index) for index in range(problem.batch)]
    varying = ["A" if name == "values" else name for name in problem.workload.per_instance]
    arrays = [{"q": form.q, "b": form.b, "A": form.A.tocsc().data} for form in forms]
    updates = [{name: own[name].tolist() for name in varying} for own in arrays]

    def first(setting: Setting) -> Any:
        return model_costs.clarabel_solver(forms[0], setting.effort, **setting.options)

    return _by_updates(first, updates, len(forms[0].q))


def _by_updates(first: Callable[[Setting], Any], updates: list[Any], size: int) -> Contestant:
    """Sets up one solver for the `first` instance, and updates it for each."""

    def build(setting: Setting, count: int) -> Run:
        solver = first(setting)

        def run() -> Answer:
            x, solved = np.empty((count, size)), np.empty(count, bool)
            for index, update in enumerate(updates[:count]):
                solver.update(**update)
                found = solver.solve()
                x[index], solved[index] = found.x, "Solved" in str(found.status)
            return Answer(x, solved)

        return run

    variants = [{"iterative_refinement_enable": flag} for flag in (False, True)]
    return Contestant(build, "tolerance", tolerances(4, 13), 1e-7, variants, on_device=False)
