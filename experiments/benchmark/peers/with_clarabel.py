"""Clarabel, a conic interior-point solver in Rust, called on one instance after another."""

import numpy as np

from experiments.benchmark import cones
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances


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
