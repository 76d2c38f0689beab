"""ElastiQP and qpax's elastic mode, which penalise every row."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.benchmark import mapping
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances

# This many times the rows' penalty makes the bounds hard.
_BOUND_FACTOR = 30


def elastiqp(problem: Problem) -> Contestant:
    import elastiqp.jax

    def solve(method: str, rows: Array, x0: Array, limits: Array, tolerance: float) -> Answer:
        penalties = jnp.full(len(limits), problem.workload.shared["penalty"])
        found = elastiqp.jax.solve(
            jnp.eye(len(x0)),
            -x0,
            rows,
            limits,
            penalties,
            method=method,
            eps_abs=tolerance,
            ruiz=False,
        )
        return Answer(found.x, found.converged == 1)

    return _contestant(problem, solve, ("das", "pdal"), (256, 1))


def qpax(problem: Problem) -> Contestant:
    import qpax

    def solve(backend: str, rows: Array, x0: Array, limits: Array, tolerance: float) -> Answer:
        penalty = float(problem.workload.shared["penalty"])
        found = qpax.solve_qp_elastic(
            jnp.eye(len(x0)), -x0, rows, limits, penalty, backend=backend, solver_tol=tolerance
        )
        return Answer(found[0], found[-2] == 1)

    return _contestant(problem, solve, ("i", "e"), (16, 128))


def _contestant(
    problem: Problem,
    solve: Callable[..., Answer],
    methods: tuple[str, ...],
    chunks: tuple[int, ...],
) -> Contestant:
    form = problem.constraints.without_bounds()
    scales = np.where(np.arange(form.h.shape[1]) < problem.constraints.h.shape[1], 1, _BOUND_FACTOR)
    data = scales[None, :, None] * form.G, problem.workload.x0, scales[None] * form.h

    @functools.cache
    def mapped(method: str, tolerance: float) -> Callable[..., Answer]:
        return functools.partial(mapping.each, lambda own: solve(method, *own, tolerance))

    def build(setting: Setting, count: int) -> Run:
        own: Any = mapping.leading(data, count, problem.task.precision)
        return mapping.compile_chunked(
            mapped(setting.options["method"], setting.effort), setting.chunk, own
        )

    variants = [{"method": method} for method in methods]
    return Contestant(
        build, "tolerance", tolerances(5, 12), problem.accuracy / 10, variants, chunks
    )
