"""Chambolle and Pock's primal-dual method, as a jitted loop of a fixed length."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from experiments.benchmark import images, mapping
from experiments.benchmark.problem import Answer, Problem
from experiments.benchmark.tuning import Contestant, Run, Setting

_ITERATIONS = [round(20 * 1.15**step) for step in range(50)]
# The product of the two step sizes, for maps of joint norm one.
_STEP_PRODUCT = 0.95


class _Levels(NamedTuple):
    last: Array
    next: Array


def contestant(problem: Problem) -> Contestant:
    workload, precision = problem.workload, problem.task.precision
    shared = jax.tree.map(lambda array: array.astype(precision), workload.shared)

    def solve(instance: Any, iterations: Array, first: Array, convexity: Array) -> Answer:
        x0, own = instance
        sets = images.constraints_of(shared | own, jnp, _threshold)

        def iterate(_: Array, state: Any) -> Any:
            x, ahead, duals, step = state
            length = _STEP_PRODUCT / step
            pairs = zip(sets, duals, strict=True)
            duals = [length * s.removed(s.forward(ahead) + y / length) for s, y in pairs]
            pull = sum(s.backward(y) for s, y in zip(sets, duals, strict=True))
            new = jnp.clip((x + step * (x0 - pull)) / (1 + step), 0, 1)
            shrink = lax.rsqrt(1 + 2 * convexity * step)
            return new, new + shrink * (new - x), duals, shrink * step

        start = x0, x0, [0 * s.forward(x0) for s in sets], first.astype(precision)
        return Answer(lax.fori_loop(0, iterations, iterate, start)[0], jnp.array(True))

    mapped = functools.partial(mapping.each, solve)

    def build(setting: Setting, count: int) -> Run:
        own = mapping.leading((workload.x0, workload.per_instance), count, precision)
        options = setting.options["step"], setting.options["convexity"]
        return mapping.compile_chunked(mapped, setting.chunk, own, int(setting.effort), *options)

    variants = [{"step": 1.0, "convexity": convexity} for convexity in (0.5, 0.2)]
    variants += [{"step": step, "convexity": 0.0} for step in (0.05, 0.015)]
    return Contestant(build, "iterations", _ITERATIONS, 400, variants)


def _threshold(sizes: Array, total: Array) -> Array:
    """Michelot's passes, since XLA sorts slowly on a CPU."""

    def level(kept: Array) -> Array:
        return (jnp.sum(sizes, where=kept) - total) / jnp.sum(kept, dtype=sizes.dtype)

    start = _Levels(jnp.array(-jnp.inf, sizes.dtype), level(sizes >= 0))
    return lax.while_loop(
        lambda s: s.next > s.last, lambda s: _Levels(s.next, level(sizes > s.next)), start
    ).last
