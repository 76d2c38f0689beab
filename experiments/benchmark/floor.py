"""The bare cost of one pass over a workload's sets, as a unit for the cost of a solve."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from experiments.benchmark import mapping, timing
from experiments.benchmark.problem import Problem
from experiments.benchmark.projections import projections_of, sweep

# Enough that dispatch, and fetching an instance from memory, do not count.
_PASSES = 16
_CHUNKS = (1, 16, 256)
_MAX_CPU_INSTANCES = 256
# Each pass starts near x0, so that it has real work, but depends on the last, so that it is run.
_FEEDBACK = 1e-3


def measure(problem: Problem) -> Iterator[dict[str, Any]]:
    """Yields the floor's row: the time of a pass at the best chunk size."""
    task = problem.task
    what, one_pass, rows = _pass_of(problem)
    on_cpu = task.device == "cpu"
    count = min(problem.batch, _MAX_CPU_INSTANCES) if on_cpu else problem.batch
    own = mapping.leading((problem.workload.x0, rows), count, task.precision)

    def passes(instance: tuple[Array, Array | None]) -> Array:
        x0, rows = instance
        return lax.fori_loop(0, _PASSES, lambda _, x: one_pass(x0 + _FEEDBACK * x, rows), x0)

    clocks: dict[int, timing.Timing] = {}
    for chunk in {min(chunk, count) for chunk in _CHUNKS} if on_cpu else {count}:
        run = mapping.compile_chunked(lambda part: mapping.each(passes, part), chunk, own)
        # A chunk size that is far behind on its first run is not worth repeating.
        if timing.once(run)[0] < 3 * min((c.median for c in clocks.values()), default=jnp.inf):
            clocks[chunk] = timing.repeated(run, budget=0.1)
    chunk, clock = min(clocks.items(), key=lambda item: item[1].median)
    yield {
        "outcome": "ok",
        "instances": count,
        "seconds_per_instance": clock.median / (count * _PASSES),
        "timing": clock._asdict(),
        "settings": {"pass": what, "passes": _PASSES, "chunk": chunk},
    }


def _pass_of(problem: Problem) -> tuple[str, Callable[[Array, Any], Array], Any]:
    """Returns a description, the pass, and the rows that each instance has to itself."""
    precision = problem.task.precision
    if problem.workload.name in ("lens", "corners", "portfolio", "correlation"):
        projections = projections_of(problem.workload, precision)
        return "a projection on each set", lambda x, _: sweep(projections, x), None
    form, what = problem.constraints, "a product with all rows and one with their transpose"
    if form.varying:
        return what, lambda x, rows: (rows @ x) @ rows, form.G
    shared = jnp.vstack([form.A, form.G], dtype=precision)
    return what, lambda x, _: (shared @ x) @ shared, None
