"""qpax, a differentiable interior-point solver in JAX."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import qpax
from jax import Array

from experiments.benchmark import mapping
from experiments.benchmark.cases import GRADIENT
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting, tolerances

# The explicit back end may never pass its own test at these tolerances, and then runs to its limit.
_VARIANTS = (
    {"backend": "i", "max_iter": 50},
    {"backend": "e", "max_iter": 12},
    {"backend": "e", "max_iter": 18},
)
# On larger matrices, batched LAPACK calls that run side by side can deadlock jaxlib on a CPU.
_MAX_BATCHED_SIZE = 16


def contestant(problem: Problem) -> Contestant:
    form, precision = problem.constraints.without_bounds(), problem.task.precision
    size = form.A.shape[1]
    data = problem.workload.x0, form.b, form.G if form.varying else None, form.h

    def solve(backend: str, instance: Any, tolerance: Array, max_iter: Array) -> Answer:
        x0, b, G, h = instance
        A, G = (jnp.asarray(rows, precision) for rows in (form.A, form.G if G is None else G))
        identity = jnp.eye(size, dtype=precision)
        options = {"backend": backend, "solver_tol": tolerance, "max_iter": max_iter}
        if problem.task.job != GRADIENT:
            x, _, _, _, converged, _ = qpax.solve_qp(identity, -x0, A, b, G, h, **options)
            return Answer(x, converged == 1)

        def loss(x0: Array) -> tuple[Array, Array]:
            # By default the gradient is that of a smoothed problem, far from the true one.
            x = qpax.solve_qp_primal(identity, -x0, A, b, G, h, target_kappa=tolerance, **options)
            return problem.loss(x), x

        (_, x), gradient = jax.value_and_grad(loss, has_aux=True)(x0)
        return Answer(x, None, gradient)

    solvers = {
        backend: functools.partial(mapping.each, functools.partial(solve, backend))
        for backend in ("e", "i")
    }

    def build(setting: Setting, count: int) -> Run:
        own, solver = mapping.leading(data, count, precision), solvers[setting.options["backend"]]
        return mapping.compile_chunked(
            solver, setting.chunk, own, setting.effort, setting.options["max_iter"]
        )

    efforts = tolerances(2, 14 if precision == "float64" else 8)
    guess = problem.accuracy**2 if problem.task.job == GRADIENT else problem.accuracy / 100
    chunks = (16, 128) if size <= _MAX_BATCHED_SIZE else (1,)
    return Contestant(build, "tolerance", efforts, guess, _VARIANTS, chunks)
