"""One contestant on one workload. These functions run in a worker, which holds only that one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsip
from experiments.benchmark import cases, library, mapping, timing, tuning
from experiments.benchmark.problem import Answer, Problem, Task

PRECISION = "float32"
# A short call is repeated for this long, and its median is one reading.
_SECONDS_PER_READING = 0.1

# What `prepare` leaves for `seconds`, and a peer's settings once they are tuned.
_held: dict[str, Any] = {}


def prepare(name: str, job: str, workload: str, size: int, trains: bool) -> dict[str, Any]:
    """Compiles the call on a batch of this size, and judges its answer.

    Args:
        name: jaxsip's, or a peer's.
        job: As in the benchmark.
        workload: As in the benchmark.
        size: The number of instances.
        trains: Whether the call is a jitted training step, which only jaxsip takes.
    """
    _held.pop("call", None)
    # A cache on disk would hide the time that compilation takes.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", False)
    device = jax.devices()[0]
    problem = Problem(Task(job, workload, size, PRECISION, device.platform))
    if name in cases.PEERS:
        fields, answer = _prepare_peer(name, problem)
    else:
        fields, answer = _prepare_library(problem, trains)
    error = problem.error(answer)
    return fields | {
        "outcome": "ok" if error <= problem.accuracy else "inaccurate",
        "error": error,
        "converged": problem.converged(answer),
        "peak_memory": timing.peak_memory(device),
    }


def seconds() -> float:
    """Returns the time of the call that was last prepared."""
    times = [timing.once(_held["call"])[0]]
    while sum(times) < _SECONDS_PER_READING:
        times.append(timing.once(_held["call"])[0])
    return float(np.median(times))


def training_step(problem: Problem) -> Callable[..., Any]:
    """Returns the gradient of a mean loss by every array of the instances, with x and statuses."""
    solve = jaxsip.batch(library.solver_of(problem.task.job, problem.workload))

    def loss(x0: Any, own: Any) -> tuple[Any, Any]:
        x, status = solve(x0, own)
        return jax.vmap(problem.loss)(x).mean(), (x, status)

    return jax.grad(loss, (0, 1), has_aux=True)


def _prepare_library(problem: Problem, trains: bool) -> tuple[dict[str, Any], Answer]:
    workload = problem.workload
    data = mapping.leading((workload.x0, workload.per_instance), problem.batch, PRECISION)
    solve = jaxsip.batch(library.solver_of(problem.task.job, workload))
    call = jax.jit(training_step(problem)) if trains else solve
    _held["call"] = functools.partial(call, *jax.block_until_ready(jax.device_put(data)))
    first, result = timing.once(_held["call"])
    gradients, (x, status) = result if trains else ((), result)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)):
        raise FloatingPointError("the gradient is not finite")
    fields = {"compile_seconds": max(first - timing.once(_held["call"])[0], 0.0)}
    return fields, Answer(x, np.asarray(status) == jaxsip.Status.CONVERGED)


def _prepare_peer(name: str, problem: Problem) -> tuple[dict[str, Any], Answer]:
    """Tunes the peer on the first batch. A later one gets more effort if it needs that."""
    # With a GPU's truncated products the peers could not reach the accuracy.
    jax.config.update("jax_default_matmul_precision", "highest")
    peer = cases.contestant_of(name, problem)
    chunk = min(peer.chunks[0], problem.batch) if problem.task.device == "cpu" else problem.batch
    if "tuned" not in _held:
        _held["tuned"] = tuning.tune(peer, problem, chunk)
        # Tuning has compiled some of what follows, and compilation is to be timed.
        jax.clear_caches()
    setting = _held["tuned"].setting._replace(chunk=chunk)
    setup, call = timing.once(lambda: peer.build(setting, problem.batch))
    answer = call()
    while _held["tuned"].error <= problem.accuracy < problem.error(answer):
        if (closer := tuning.tighter(peer, setting)) is None:
            break
        setting, call = closer, peer.build(closer, problem.batch)
        answer = call()
    _held["call"] = call
    settings = setting.options | {peer.effort_name: setting.effort, "chunk": setting.chunk}
    return {"compile_seconds": setup, "settings": settings}, answer
