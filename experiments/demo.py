"""Solves thousands of starts on a thin intersection of six balls, with both functions."""

import time
from collections.abc import Callable

import jax

import jaxsip
from experiments import workloads


def run(function: Callable[..., jaxsip.Solution], work: workloads.Workload) -> jaxsip.Solution:
    sets = work.sets(work.shared, {})
    solve = jaxsip.batch(lambda x: function(x, sets))
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        solution = jax.block_until_ready(solve(work.x0))
        seconds.append(time.perf_counter() - started)
    print(f"\n{function.__name__}\n{solution}")
    print(
        f"  {len(work.x0) / seconds[1]:,.0f} solves per second, after {seconds[0]:.1f} s to compile"
    )
    return solution.check()


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    work = workloads.lens()
    count, size = work.x0.shape
    print(f"{count:,} starts in {size} dimensions; six unit balls that overlap by 0.001.")
    for function in (jaxsip.find_point, jaxsip.nearest_point):
        run(function, work)


if __name__ == "__main__":
    main()
