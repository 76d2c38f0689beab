"""The CVXPY models as users would give them to jaxsip: through a `Layer`, or with a `Smooth` cost.

The peers still get the conic form, and the instances are those of `models.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsip
from experiments import models
from experiments.workloads import Restatement, Workload

# Takes the values of a model's parameters, and returns those of its variables and a status.
Solve = Callable[..., tuple[Any, Any]]


def by_layer(problem: Any, parameters: list[Any]) -> Solve:
    from jaxsip.cvxpy import Layer

    layer = Layer(problem, parameters, problem.variables())

    def solve(*values: Any, rtol: Any) -> tuple[Any, Any]:
        solution = layer(*values, rtol=rtol)
        return solution.x, solution.status

    return solve


def smooth_logistic(problem: Any, parameters: list[Any]) -> Solve:
    def solve(features: Any, weight: Any, rtol: Any) -> tuple[Any, Any]:
        cost = jaxsip.Smooth(lambda x: jnp.mean(jax.nn.softplus(-features @ x)))
        penalty = jaxsip.Soft(jaxsip.Box(0.0, 0.0), weight)
        solution = jaxsip.minimize(cost, jnp.zeros_like(features[0]), penalty, rtol=rtol)
        return (solution.x,), solution.status

    return solve


def smooth_top_k(problem: Any, parameters: list[Any]) -> Solve:
    chosen = problem.constraints[0].args[1].value

    def solve(scores: Any, rtol: Any) -> tuple[Any, Any]:
        cost = jaxsip.Smooth(lambda y: y @ (jnp.log(y) - scores) + (1 - y) @ jnp.log1p(-y))
        sets = [jaxsip.Box(0.0, 1.0), jaxsip.Affine(np.ones(len(scores)), chosen)]
        solution = jaxsip.minimize(cost, jnp.zeros_like(scores), sets, rtol=rtol)
        return (solution.x,), solution.status

    return solve


def workload(
    model: Callable[..., models.Model],
    front_end: Callable[[Any, list[Any]], Solve],
    batch: int = 256,
    seed: int = 0,
    **sizes: int,
) -> Workload:
    import cvxpy

    problem, draw = model(cvxpy, np.random.default_rng(seed), **sizes)
    instances = [draw() for _ in range(batch)]
    parameters, sign = list(instances[0]), 1 if problem.objective.NAME == "minimize" else -1
    solve = front_end(problem, parameters)

    def solve_flat(*values: Any, rtol: Any) -> tuple[Any, Any]:
        x, status = solve(*values, rtol=rtol)
        return jnp.concatenate([own.ravel() for own in x]), status

    def measure(index: int, x: np.ndarray) -> tuple[float, float]:
        for parameter, value in instances[index].items():
            parameter.value = value
        ends, violations = np.cumsum([own.size for own in problem.variables()]), [0.0]
        for variable, own in zip(problem.variables(), np.split(x, ends), strict=False):
            variable.save_value(own.reshape(variable.shape))
            violations += [np.max(one.violation()) for one in variable.domain]
        violations += [np.max(one.violation()) for one in problem.constraints]
        # The conic form's cost, which is the reference, leaves out CVXPY's constant term.
        *_, inverse_data = problem.get_problem_data(cvxpy.CLARABEL)[2]
        cost = sign * problem.objective.value - inverse_data[cvxpy.settings.OFFSET]
        return cost, max(violations) / max(np.abs(x).max(), 1)

    values = tuple(np.stack([own[key] for own in instances]) for key in parameters)
    conic = models.workload(model, batch, seed, **sizes)
    return dataclasses.replace(conic, restatement=Restatement(values, solve_flat, measure))


FRONT_ENDS: dict[str, Callable[..., Workload]] = {
    f"{name}-layer": functools.partial(workload, model, by_layer)
    for name, model in models.BY_NAME.items()
} | {
    "logistic-smooth": functools.partial(workload, models.logistic, smooth_logistic),
    "top-k-smooth": functools.partial(workload, models.top_k, smooth_top_k),
}
