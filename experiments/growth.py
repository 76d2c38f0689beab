"""Measures time and peak memory as problems grow tenfold. Each row runs in its own process."""

import argparse
import math
import operator
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxsip
from experiments import workloads

Job = Callable[[], jaxsip.Solution]


def many_instances(count: int) -> Job:
    # Tiled, so that the generator's temporaries do not set the peak.
    work = workloads.safety(1000)
    x0, own = jax.tree.map(
        lambda a: np.tile(a, (count // 1000,) + (1,) * (a.ndim - 1)), (work.x0, work.per_instance)
    )
    solve = jaxsip.batch(lambda x, own: jaxsip.nearest_point(x, work.sets(work.shared, own)))
    return lambda: solve(x0, own)


def many_dimensions(size: int) -> Job:
    rng = np.random.default_rng(0)
    rows, x0 = rng.standard_normal((10, size)), rng.standard_normal(size)
    sets = [
        jaxsip.Box(-1, 1),
        jaxsip.Ball(0, np.sqrt(size) / 2),
        jaxsip.Halfspaces(rows, -0.02 * size),
    ]
    return lambda: jaxsip.nearest_point(x0, sets)


def many_balls(count: int, function: Callable[..., jaxsip.Solution]) -> Job:
    rng = np.random.default_rng(0)
    centers = rng.standard_normal((count, 50))
    sets = [jaxsip.Ball(center, np.linalg.norm(center) + 0.1) for center in centers]
    x0 = rng.standard_normal(50)
    return lambda: function(x0, sets)


def many_halfspaces(count: int) -> Job:
    rng = np.random.default_rng(0)
    halfspaces = jaxsip.Halfspaces(rng.standard_normal((count, 20)), 1.0)
    x0 = rng.standard_normal(20)
    return lambda: jaxsip.nearest_point(x0, halfspaces)


def linear_program(size: int) -> Job:
    """Sparse, badly scaled and degenerate, with twice as many rows as variables."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((2 * size, size)) * (rng.random((2 * size, size)) < 6 / size)
    rows *= 10 ** rng.uniform(-2, 2, (2 * size, 1)) * 10 ** rng.uniform(-1.5, 1.5, size)
    vertex = np.maximum(rng.standard_normal(size), 0)
    equal = np.arange(2 * size) < size // 4
    upper = rows @ vertex + np.abs(rows).sum(axis=1) * (~equal & (rng.random(2 * size) < 0.7))
    sets = [jaxsip.Polyhedron(rows, np.where(equal, upper, -np.inf), upper), jaxsip.Box(0, np.inf)]
    prices = jaxsip.Linear(rng.uniform(0, 1, size))
    return lambda: jaxsip.minimize(prices, np.zeros(size), sets)


def long_horizon(steps: int) -> Job:
    """`mpc` with its dynamics as a sparse matrix."""
    work = workloads.mpc(1, steps=2)
    before, now = np.hsplit(work.shared["A"][4:], 2)
    eye, earlier = scipy.sparse.eye_array(steps), scipy.sparse.eye_array(steps, k=-1)
    dynamics = scipy.sparse.kron(eye, now, "csr") + scipy.sparse.kron(earlier, before, "csr")
    dynamics.eliminate_zeros()
    first, limits = np.pad(work.per_instance["b"][0, :4], (0, 4 * steps - 4)), work.shared["limits"]
    x0 = 1.5 * np.random.default_rng(0).standard_normal((steps, 6)) + [0, 0, 4, -4, 0, 0]
    sets = [jaxsip.Affine(dynamics, first), jaxsip.Box(-limits[:6], limits[:6])]
    return lambda: jaxsip.nearest_point(x0, sets)


def many_pixels(count: int) -> Job:
    work = workloads.image(size=math.isqrt(count))
    x0, sets = work.x0[0].astype("float32"), work.sets(work.shared, work.instance(0))
    return lambda: jaxsip.nearest_point(x0, sets)


def crowded_rows(count: int) -> Job:
    """Doses from 270 beamlets, as a SciPy matrix that has a tenth of its entries."""
    rng = np.random.default_rng(0)
    doses = scipy.sparse.random_array((count, 270), density=0.1, format="csr", rng=rng)
    planned = doses @ rng.random(270)
    least = np.where(rng.random(count) < 0.15, 0.95 * planned, -np.inf)
    sets = [jaxsip.Polyhedron(doses, least, 1.05 * planned), jaxsip.Box(0, np.inf)]
    return lambda: jaxsip.find_point(np.zeros(270), sets)


def separate_balls(count: int) -> Job:
    prices = np.random.default_rng(0).standard_normal((count, 3))
    sets = [jaxsip.At(operator.itemgetter(k), jaxsip.Ball(0, 1)) for k in range(count)]
    budget = jaxsip.Affine(np.ones(prices.size), 1)
    return lambda: jaxsip.minimize(jaxsip.Linear(prices), 0 * prices, [*sets, budget])


def wide_fit(size: int) -> Job:
    rng = np.random.default_rng(0)
    fit = jaxsip.LeastSquares(rng.standard_normal((50, size)), 10 * rng.standard_normal(50))
    return lambda: jaxsip.minimize(fit, np.zeros(size), jaxsip.Box(0, 1 / size))


def median_regression(count: int) -> Job:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, 20))
    observed = jaxsip.Affine(rows, rows @ rng.standard_normal(20) + rng.standard_normal(count))
    return lambda: jaxsip.minimize(jaxsip.Linear(0), np.zeros(20), jaxsip.Soft(observed, 1))


def dense_program(size: int) -> Job:
    rng = np.random.default_rng(0)
    sets = [jaxsip.Halfspaces(rng.standard_normal((size, size)), 1), jaxsip.Box(-1, 1)]
    prices = jaxsip.Linear(rng.standard_normal(size))
    return lambda: jaxsip.minimize(prices, np.zeros(size), sets)


CASES: dict[str, tuple[Callable[[int], Job], int]] = {
    "safety instances": (many_instances, 1_000_000),
    "dimensions": (many_dimensions, 1_000_000),
    "balls, find_point": (lambda count: many_balls(count, jaxsip.find_point), 1000),
    "balls, nearest_point": (lambda count: many_balls(count, jaxsip.nearest_point), 1000),
    "halfspaces": (many_halfspaces, 10_000),
    "control steps": (long_horizon, 10_000),
    "pixels, in float32": (many_pixels, 512 * 512),
    "LP variables": (linear_program, 500),
    "variables and rows of a dense LP": (dense_program, 1500),
    "crowded sparse rows": (crowded_rows, 30_000),
    "balls on separate slices": (separate_balls, 200),
    "variables of a wide fit": (wide_fit, 20_000),
    "soft rows": (median_regression, 30_000),
}


def _peak_mebibytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def measure(name: str, size: int) -> str:
    """Returns a table row. Memory is the rise in the process's peak, compilation included."""
    jax.config.update("jax_enable_x64", True)
    job = CASES[name][0](size)
    before, seconds = _peak_mebibytes(), []
    for _ in range(2):
        solution: Any = None
        started = time.perf_counter()
        solution = jax.block_until_ready(job())
        seconds.append(time.perf_counter() - started)
    outputs = sum(leaf.nbytes for leaf in jax.tree.leaves(solution.check())) / 2**20
    return (
        f"| {size:,} {name} | {seconds[0]:.1f} | {seconds[1]:.3f} | {np.max(solution.steps)} "
        f"| {_peak_mebibytes() - before - outputs:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs=2, metavar=("CASE", "SIZE"), help="run one row here")
    options = parser.parse_args()
    if options.only:
        print(measure(options.only[0], int(options.only[1])))
        return
    print("| Problem | First call, s | Solve, s | Steps | MiB beyond inputs and outputs |")
    print("|---|---|---|---|---|", flush=True)
    for name, (_, size) in CASES.items():
        for count in (size // 10, size):
            command = [sys.executable, "-m", "experiments.growth", "--only", name, str(count)]
            subprocess.run(command, check=True, timeout=600)


if __name__ == "__main__":
    main()
