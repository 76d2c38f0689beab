"""Shows Algorithm 5.1 beside alternating projections, and then solves thousands of starts."""

import time
from collections.abc import Callable
from pathlib import Path

import jax

import jaxsip
from experiments import workloads
from experiments.paper import plane
from experiments.paper.figures import cuts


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


def compare(path: Path) -> None:
    print(f"Steps to come within {plane.ACCURACY:.0e} of two discs that barely meet:")
    print(f"  alternating projections  {plane.steps(plane.alternating()):4g}")
    print(f"  Algorithm 5.1            {plane.steps(plane.with_cuts()):4g}")
    path.parent.mkdir(exist_ok=True)
    cuts.draw().savefig(path, dpi=100)
    print(f"The picture of both is in {path}.\n")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    compare(Path("results") / "demo.png")
    work = workloads.lens()
    count, size = work.x0.shape
    print(f"{count:,} starts in {size} dimensions; six unit balls that overlap by 0.001.")
    for function in (jaxsip.find_point, jaxsip.nearest_point):
        run(function, work)


if __name__ == "__main__":
    main()
