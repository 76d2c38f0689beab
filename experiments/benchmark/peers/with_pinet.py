"""pinet, a projection layer in JAX that runs a fixed number of Douglas-Rachford iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pinet
from jax import Array

from experiments.benchmark import mapping
from experiments.benchmark.cases import GRADIENT
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Options, Run, Setting

_ITERATIONS = [round(10 * 1.12**step) for step in range(62)]
_OMEGA = 1.7


def contestant(problem: Problem) -> Contestant:
    form, precision = problem.constraints, problem.task.precision
    size = form.A.shape[1]

    def layer(G: Any, h: Any) -> pinet.Project:
        equalities = box = None
        if len(form.A):
            A, b = jnp.asarray(form.A[None], precision), jnp.zeros((1, len(form.A), 1), precision)
            equalities = pinet.EqualityConstraint(A, b, method=None, var_b=True)
        if form.bounds:
            lower, upper = (jnp.full(size, b, precision)[None, :, None] for b in form.bounds)
            box = pinet.BoxConstraint(pinet.BoxConstraintSpecification(lb=lower, ub=upper))
        h = h[..., None]
        rows = pinet.AffineInequalityConstraint(G, jnp.full_like(h, -np.inf), h) if h.size else None
        # Its implicit derivative rejects rows that are traced, which leaves unrolling.
        return pinet.Project(equalities, rows, box, unroll=form.varying)

    # Where the rows are shared, their factorisation is made once, outside the clock.
    shared = None
    if not form.varying:
        shared = layer(jnp.asarray(form.G[None], precision), jnp.asarray(form.h[:1], precision))

    @functools.cache
    def solver(iterations: int, backward: str | None) -> Callable[..., Answer]:
        implicit: dict[str | None, Options] = {
            "fixed point": {"fpi": True, "n_iter_bwd": iterations},
            # A step of BiCGSTAB applies the operator twice.
            "bicgstab": {"fpi": False, "n_iter_bwd": iterations // 2},
        }

        def solve(chunk: Any, sigma: Array) -> Answer:
            x0, b, rows = chunk
            # The layer's masks must be concrete even when its rows are traced.
            with jax.ensure_compile_time_eval():
                project = shared or layer(*rows)
            targets = pinet.EqualityConstraintsSpecification(b[..., None]) if len(form.A) else None

            def loss(x0: Array) -> tuple[Array, Array]:
                point, _ = project.call(
                    y_raw=pinet.ProjectionInstance(x=x0[..., None], eq=targets),
                    sigma=sigma,
                    omega=_OMEGA,
                    n_iter=iterations,
                    **implicit.get(backward, {}),
                )
                return jax.vmap(problem.loss)(point.x[..., 0]).sum(), point.x[..., 0]

            if backward is None:
                return Answer(loss(x0)[1])
            (_, x), gradient = jax.value_and_grad(loss, has_aux=True)(x0)
            return Answer(x, None, gradient)

        return solve

    def build(setting: Setting, count: int) -> Run:
        data = problem.workload.x0, form.b, (form.G, form.h) if form.varying else None
        solve = solver(setting.effort, setting.options.get("backward"))
        own = mapping.leading(data, count, precision)
        return mapping.compile_chunked(solve, setting.chunk, own, setting.options["sigma"])

    sigmas = (0.5, 0.3, 1.0) if form.varying else (0.2, 0.25, 0.15)
    variants: list[Options] = [{"sigma": sigma} for sigma in sigmas]
    if problem.task.job == GRADIENT:
        # Its BiCGSTAB stops at a fixed tolerance, which meets only the accuracy asked of float32.
        rules = ["fixed point", "bicgstab"] if precision == "float32" else ["fixed point"]
        rules = ["unrolled"] if form.varying else rules
        variants = [variant | {"backward": rule} for rule in rules for variant in variants]
    guess = (340 if form.varying else 60) * np.log(problem.accuracy) / np.log(1e-6)
    return Contestant(build, "iterations", _ITERATIONS, guess, variants, (64, 16, 256))
