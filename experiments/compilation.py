"""Times the tracing and compiling of a training step, in float32 and 30 dimensions.

python -m experiments.compilation [NAME ...]
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsip

_ROWS = np.random.default_rng(0).standard_normal((30, 30))
_BOX = jaxsip.Box(-1.0, 1.0)
SETS: dict[str, list[jaxsip.ConvexSet]] = {
    "polyhedron": [jaxsip.Affine(_ROWS[:5], 0.1), jaxsip.Halfspaces(_ROWS[5:], 1.0), _BOX],
    "curved": [
        jaxsip.Simplex(),
        jaxsip.Ellipsoid(0.0, _ROWS @ _ROWS.T / 30 + np.eye(30)),
        jaxsip.L1Ball(1 / 30, 0.5),
    ],
    "smooth": [jaxsip.Sublevel(lambda x: jnp.sum(x**4) - 1), _BOX],
    "kinked": [jaxsip.Sublevel(lambda x: jnp.linalg.norm(x) - 1), _BOX],
    "ball": [jaxsip.Ball(0.0, 1.0)],
}
# The worst case, which compiles every stage of the fallback and the search for the sides of a kink.
SETS["everything"] = [*SETS["polyhedron"][:2], *SETS["curved"], *SETS["kinked"]]
# Costs, with x0 as their linear part, and their sets.
_FORM = _ROWS @ _ROWS.T / 30
COSTS: dict[str, tuple[Any, list[jaxsip.ConvexSet]]] = {
    "lp": (jaxsip.Linear, SETS["polyhedron"]),
    "qp": (lambda q: jaxsip.Quadratic(_FORM, q), SETS["polyhedron"]),
    "qp-curved": (lambda q: jaxsip.Quadratic(_FORM, q), SETS["curved"]),
    "qp-everything": (lambda q: jaxsip.Quadratic(_FORM, q), SETS["everything"]),
}


def training_step(name: str) -> Any:
    """Returns the compiled gradient of a loss on 64 answers."""

    @jax.vmap
    def layer(x: Any) -> Any:
        if name in COSTS:
            cost, sets = COSTS[name]
            return jaxsip.minimize(cost(x), jnp.zeros(30), sets).x
        return jaxsip.nearest_point(x, SETS[name]).x

    step = jax.jit(jax.grad(lambda starts: jnp.sum(layer(starts) ** 2)))
    with jax.enable_x64(False):
        return step.lower(np.ones((64, 30), "float32")).compile()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join([*SETS, *COSTS])}; default: all"
    )
    names = parser.parse_args().names or [*SETS, *COSTS]
    if unknown := set(names) - {*SETS, *COSTS}:
        parser.error(f"unknown names: {', '.join(sorted(unknown))}")
    for name in names:
        jax.clear_caches()
        started = time.perf_counter()
        compiled = training_step(name)
        seconds = time.perf_counter() - started
        print(
            f"{name}: {seconds:.1f} s, {compiled.as_text().count(' fusion(')} fusions", flush=True
        )


if __name__ == "__main__":
    main()
