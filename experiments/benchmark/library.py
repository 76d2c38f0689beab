"""Times jaxsip as a user would call it: on its defaults, through `batch`, outside `jit`.

The `scan` job is the exception: it solves one instance at a time, as a control loop does.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

import jaxsip
from experiments.benchmark import mapping, timing, tuning
from experiments.benchmark.cases import FIND, GRADIENT, MINIMIZE, NEAREST, SCAN
from experiments.benchmark.problem import Answer, Problem
from experiments.workloads import Workload

_SWEPT_TOLERANCES = {"float64": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10), "float32": (1e-2, 1e-3, 1e-4)}
_SECONDS_PER_EXTRA = 0.5
_TRAINING_BATCH = 256


def solver_of(job: str, workload: Workload) -> Callable[..., tuple[Any, Any]]:
    """Returns the function that takes one instance's start and arrays to its x and its status."""
    if (restatement := workload.restatement) is not None:
        return lambda _, values, rtol=None: restatement.solve(*values, rtol=rtol)
    solver: Any = {FIND: jaxsip.find_point, MINIMIZE: jaxsip.minimize}.get(
        job, jaxsip.nearest_point
    )
    options: Any = {} if workload.metric is None else {"metric": workload.metric}

    def solve(x0: Any, own: Any, rtol: Any = None) -> tuple[Any, Any]:
        cost = [workload.cost(workload.shared, own)] if workload.cost else []
        solution = solver(*cost, x0, workload.sets(workload.shared, own), rtol=rtol, **options)
        return solution.x, solution.status

    return solve


def _loss_of(problem: Problem) -> Callable[..., tuple[Any, Any]]:
    solve = solver_of(problem.task.job, problem.workload)

    def loss(x0: Any, own: Any, rtol: Any = None) -> tuple[Any, Any]:
        x, status = solve(x0, own, rtol)
        return problem.loss(x), (x, status)

    return loss


def _job_of(problem: Problem) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Returns the function of one instance, and what maps that over the batch."""
    job = problem.task.job
    if job == GRADIENT:
        return jax.value_and_grad(_loss_of(problem), has_aux=True), jaxsip.batch
    return solver_of(job, problem.workload), _scanned if job == SCAN else jaxsip.batch


def _call(
    problem: Problem, mapped: Callable[..., Any], count: int, *shared: Any
) -> Callable[[], Any]:
    work = problem.workload
    data = (
        (work.x0, work.per_instance)
        if work.restatement is None
        else (None, work.restatement.values)
    )
    own = jax.block_until_ready(
        jax.device_put(mapping.leading(data, count, problem.task.precision))
    )
    return lambda: mapped(*own, *shared)


def whole_batch(problem: Problem) -> Callable[[], Any]:
    """Returns the call whose time is compared with the peers'."""
    fn, over_batch = _job_of(problem)
    return _call(problem, over_batch(fn), problem.batch)


def measure(problem: Problem) -> Iterator[dict[str, Any]]:
    """Yields the fields of jaxsip's row as they become known, the main ones first."""
    task, call = problem.task, functools.partial(_call, problem)

    def answer(result: Any) -> Answer:
        gradient = None
        if task.job == GRADIENT:
            (_, result), gradient = result
        x, status = result
        is_restated = problem.workload.restatement is not None
        return Answer(x, np.asarray(status) == jaxsip.Status.CONVERGED, gradient, is_restated)

    def warm_seconds(run: Callable[[], Any]) -> float:
        timing.once(run)
        return timing.repeated(run, _SECONDS_PER_EXTRA).median

    (fn, over_batch), run = _job_of(problem), whole_batch(problem)
    first, result = timing.once(run)
    clock = timing.repeated(run)
    yield tuning.summary(problem, answer(result), clock, max(first - clock.median, 0.0)) | {
        "instances_per_second": problem.batch / clock.median,
        "peak_memory": timing.peak_memory(jax.devices(task.device)[0]),
    }

    if not (task.quick or task.brief or task.job == SCAN):
        if task.job == GRADIENT:
            solve = solver_of(task.job, problem.workload)
            forward = warm_seconds(call(jaxsip.batch(solve), problem.batch))
            yield {"gradient_over_solve": clock.median / forward}
        for name, mapped in ("jit", jaxsip.batch(fn)), ("vmap", jax.vmap(fn)):
            # Or the traces of the last call would shorten this one's compilation.
            jax.clear_caches()
            jitted = call(jax.jit(mapped), problem.batch)
            first, _ = timing.once(jitted)
            seconds = timing.repeated(jitted, _SECONDS_PER_EXTRA).median
            yield {
                f"{name}_over_batch": seconds / clock.median,
                f"{name}_compile_seconds": max(first - seconds, 0.0),
            }
        if task.job == NEAREST and problem.batch >= _TRAINING_BATCH:
            yield {"training_step": _training_step(problem, _loss_of(problem))}
    if task.sweep:
        sizes = tuning.curve_sizes(problem.batch)
        yield {"by_batch": [(n, warm_seconds(call(over_batch(fn), n))) for n in sizes]}
        with_tolerance = _scanned(fn) if task.job == SCAN else jaxsip.batch(fn, (0, 0, None))
        curve = []
        for rtol in _SWEPT_TOLERANCES[task.precision]:
            run = call(with_tolerance, problem.batch, rtol)
            curve.append((warm_seconds(run) / problem.batch, problem.error(answer(run()))))
        yield {"by_effort": curve}


def _scanned(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Carries nothing from one solve to the next, so each starts cold."""

    def loop(x0: Any, own: Any, *shared: Any) -> Any:
        return lax.scan(lambda _, one: (None, fn(*one, *shared)), None, (x0, own))[1]

    return jax.jit(loop)


def _training_step(problem: Problem, loss: Callable[..., Any]) -> dict[str, float]:
    def mean_loss(x0: Any, own: Any) -> tuple[Any, Any]:
        losses, (_, status) = jaxsip.batch(loss)(x0, own)
        return losses.mean(), status

    jax.clear_caches()
    data = problem.workload.x0, problem.workload.per_instance
    with jax.enable_x64(False):
        own = jax.device_put(mapping.leading(data, _TRAINING_BATCH, "float32"))
        run = functools.partial(jax.jit(jax.value_and_grad(mean_loss, has_aux=True)), *own)
        first, ((_, status), _) = timing.once(run)
        seconds = timing.repeated(run, _SECONDS_PER_EXTRA).median
    failures = np.mean(np.asarray(status) > jaxsip.Status.INFEASIBLE)
    return {"seconds": seconds, "compile_seconds": first - seconds, "failures": float(failures)}
