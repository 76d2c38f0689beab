"""The classical methods, as the loops that a JAX user would write by hand."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from experiments.benchmark import mapping
from experiments.benchmark.cases import FIND
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.projections import Projection, onto_halfspace, projections_of, sweep
from experiments.benchmark.tuning import Contestant, Options, Run, Setting, tolerances

_MAX_STEPS = 200_000
# Steps between tests for convergence: many where a test costs as much as a step.
_PERIOD = {"lens": 16, "corners": 4, "portfolio": 4, "correlation": 1}
_ROWS_PERIOD = 4
_CHUNKS = {
    "lens": (64, 8, 256),
    "corners": (16, 1, 64),
    "portfolio": (16, 1, 64),
    "correlation": (1, 8),
}
# Over-relaxation within the range usually advised for ADMM.
_RELAXATION = 1.8
_PENALTIES = (100.0, 60.0, 160.0)
# Sets that meet at wide angles want far lower ones than a thin lens does.
_PENALTIES_AT_CORNERS = (1.0, 0.5, 2.0, 4.0)


class Method(NamedTuple):
    """An iteration on one instance. `check` takes two successive states, for a point and a gap."""

    start: Any
    step: Callable[[Any], Any]
    check: Callable[[Any, Any], tuple[Array, Array]]


class Corrected(NamedTuple):
    x: Array
    corrections: list[Array]


class _Chunk(NamedTuple):
    state: Any
    x: Array
    gap: Array
    steps: Array


def alternating_method(sets: list[Projection], x0: Array) -> Method:
    return Method(x0, functools.partial(sweep, sets), lambda _, x: (x, _violation(sets, x)))


def douglas_rachford_method(sets: list[Projection], x0: Array) -> Method:
    """Reflects in the product of the sets and in the diagonal, which outruns the cyclic form."""

    def step(copies: list[Array]) -> list[Array]:
        mean = _mean(copies)
        return [z + project(2 * mean - z) - mean for project, z in zip(sets, copies, strict=True)]

    return Method([x0] * len(sets), step, lambda _, z: (_mean(z), _violation(sets, _mean(z))))


def dykstra_method(sets: list[Projection], x0: Array) -> Method:
    def step(state: Corrected) -> Corrected:
        x, corrections = state.x, []
        for project, correction in zip(sets, state.corrections, strict=True):
            shifted = x + correction
            x = project(shifted)
            corrections.append(shifted - x)
        return Corrected(x, corrections)

    # The point can stand still long before the end; the corrections cannot.
    start = Corrected(x0, [jnp.zeros_like(x0)] * len(sets))
    return Method(start, step, lambda old, new: (new.x, _change(old.corrections, new.corrections)))


def admm_method(sets: list[Projection], x0: Array, penalty: Array | float) -> Method:
    """Consensus ADMM, with each set's copy and multiplier folded into one vector."""

    def consensus(copies: list[Array]) -> Array:
        return (x0 + penalty * len(sets) * _mean(copies)) / (1 + penalty * len(sets))

    def step(copies: list[Array]) -> list[Array]:
        x, pairs = consensus(copies), zip(sets, copies, strict=True)
        return [z + _RELAXATION * (project(2 * x - z) - x) for project, z in pairs]

    return Method([x0] * len(sets), step, lambda old, new: (consensus(new), _change(old, new)))


def iterate(
    method: Callable[..., Method], x0: Array, tolerance: Any, period: int, own: Sequence[Array] = ()
) -> Answer:
    """Runs a chunk until all of it has converged. Early finishers go on, which needs no masks.

    `method` takes an instance's start, and then its slice of each array in `own`.
    """

    def advance(instance: tuple[Array, Any, Any]) -> tuple[Any, Array, Array]:
        start, arrays, state = instance
        _, step, check = method(start, *arrays)
        state = lax.fori_loop(1, period, lambda _, state: step(state), state)
        following = step(state)
        return following, *check(state, following)

    def body(chunk: _Chunk) -> _Chunk:
        state, x, gap = mapping.each(advance, (x0, own, chunk.state))
        return _Chunk(state, x, gap, chunk.steps + period)

    def unfinished(chunk: _Chunk) -> Array:
        return jnp.any(chunk.gap > tolerance) & (chunk.steps < _MAX_STEPS)

    state = jax.vmap(lambda *arrays: method(*arrays).start)(x0, *own)
    first = _Chunk(state, x0, jnp.full(len(x0), jnp.inf, x0.dtype), jnp.array(0))
    last = lax.while_loop(unfinished, body, first)
    return Answer(last.x, last.gap <= tolerance)


def alternating(problem: Problem) -> Contestant:
    return _contestant(problem, alternating_method)


def douglas_rachford(problem: Problem) -> Contestant:
    return _contestant(problem, douglas_rachford_method)


def dykstra(problem: Problem) -> Contestant:
    return _contestant(problem, dykstra_method)


def dykstra_on_rows(problem: Problem) -> Contestant:
    """For a box and each instance's own unit rows, where a sweep visits one row after another."""
    form, precision = problem.constraints, problem.task.precision

    def method(x0: Array, rows: Array, limits: Array) -> Method:
        sets: list[Projection] = [
            functools.partial(onto_halfspace, *pair) for pair in zip(rows, limits, strict=True)
        ]
        return dykstra_method([*sets, lambda x: jnp.clip(x, *form.bounds or ())], x0)

    def solve(chunk: Sequence[Array], tolerance: Array) -> Answer:
        return iterate(method, chunk[0], tolerance, _ROWS_PERIOD, chunk[1:])

    def build(setting: Setting, count: int) -> Run:
        data = mapping.leading((problem.workload.x0, form.G, form.h), count, precision)
        return mapping.compile_chunked(solve, setting.chunk, data, setting.effort)

    efforts = _efforts(precision)
    return Contestant(build, "tolerance", efforts, problem.accuracy / 4, chunks=_CHUNKS["lens"])


def admm(problem: Problem) -> Contestant:
    penalties = _PENALTIES_AT_CORNERS if problem.workload.name == "corners" else _PENALTIES
    return _contestant(problem, admm_method, [{"penalty": penalty} for penalty in penalties])


def _contestant(
    problem: Problem, method: Callable[..., Method], variants: Sequence[Options] = ({},)
) -> Contestant:
    workload, precision = problem.workload, problem.task.precision
    sets = projections_of(workload, precision)

    def solve(x0: Array, tolerance: Array, options: Options) -> Answer:
        of_instance = functools.partial(method, sets, **options)
        return iterate(of_instance, x0, tolerance, _PERIOD[workload.name])

    def build(setting: Setting, count: int) -> Run:
        x0 = mapping.leading(workload.x0, count, precision)
        return mapping.compile_chunked(solve, setting.chunk, x0, setting.effort, setting.options)

    efforts = _efforts(precision)
    if problem.task.job == FIND:
        # The gap is then the very violation that is judged, so a looser tolerance is mere luck.
        efforts = efforts[efforts.index(problem.accuracy) :]
    guess = problem.accuracy if problem.task.job == FIND else problem.accuracy / 4
    return Contestant(build, "tolerance", efforts, guess, variants, _CHUNKS[workload.name])


def _efforts(precision: str) -> list[float]:
    return tolerances(2, 13 if precision == "float64" else 7, per_decade=3)


def _mean(arrays: list[Array]) -> Array:
    return functools.reduce(jnp.add, arrays) / len(arrays)


def _violation(sets: list[Projection], x: Array) -> Array:
    return jnp.sqrt(jnp.stack([jnp.sum((project(x) - x) ** 2) for project in sets]).max())


def _change(old: list[Array], new: list[Array]) -> Array:
    return jnp.sqrt(sum(jnp.sum((a - b) ** 2) for a, b in zip(old, new, strict=True)))
