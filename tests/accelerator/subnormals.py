"""Solves problems whose data is subnormal, or has subnormal squares, as a CPU and a GPU would.

XLA makes a CPU flush subnormal numbers to zero, and a GPU keeps them. This program runs each solve
both ways, and prints the cases that end worse when they are kept. It needs a process of its own:

    python -m tests.accelerator.subnormals NAME...
"""

import ctypes
import os
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsip

# Subnormal numbers in float32, one whose inverse is still finite, and two with subnormal squares.
FACTORS = (1e-44, 1e-40, 5e-39, 1e-22, 5e-20)
_RNG = np.random.default_rng(0)
_ROWS = _RNG.standard_normal((3, 3))
DATA = {
    "x0": np.array([2.0, -1.0, 0.5]),
    "rows": _ROWS,
    "limits": np.array([0.3, 0.5, 0.2]),
    "center": np.array([0.1, 0.2, -0.1]),
    "weights": np.array([1.0, 2.0, 0.5]),
    "size": np.array([1.0]),
}


def _polyhedron(d):
    return [jaxsip.Halfspaces(d["rows"], d["limits"]), jaxsip.Box(-d["weights"], d["size"][0])]


def _curved(d):
    return [jaxsip.Ball(d["center"], d["size"][0]), jaxsip.Halfspaces(d["rows"], d["limits"])]


def _projections(d):
    x, size = d["x0"], d["size"][0]
    vectors = [
        jaxsip.Ball(d["center"], size),
        jaxsip.L1Ball(d["center"], size),
        jaxsip.Simplex(size),
        jaxsip.Ellipsoid(d["center"], jnp.diag(d["weights"])),
        jaxsip.SecondOrderCone(),
        jaxsip.CircularCone(d["weights"], size),
        jaxsip.ExponentialCone(),
        jaxsip.PowerCone(0.3),
    ]
    matrices = [jaxsip.PSDCone(), jaxsip.SpectralBall(size), jaxsip.NuclearBall(size)]
    matrices.append(jaxsip.GroupL1Ball(size))
    parts = [own.project(x) for own in vectors] + [own.project(d["rows"]) for own in matrices]
    return jnp.concatenate([part.ravel() for part in parts])


SOLVES = {
    "projections": _projections,
    "polyhedron": lambda d: jaxsip.nearest_point(d["x0"], _polyhedron(d)),
    "metric": lambda d: jaxsip.nearest_point(d["x0"], _curved(d)[1], metric=d["weights"]),
    "soft": lambda d: jaxsip.nearest_point(d["x0"], jaxsip.Soft(_curved(d)[1], d["weights"])),
    "curved": lambda d: jaxsip.nearest_point(d["x0"], _curved(d)),
    "function": lambda d: jaxsip.nearest_point(
        d["x0"], jaxsip.Sublevel(lambda x: d["weights"] @ (x - d["center"]) ** 2 - d["size"][0])
    ),
    "map": lambda d: jaxsip.nearest_point(
        d["x0"], jaxsip.Preimage(d["rows"], jaxsip.Ball(d["center"], d["size"][0]))
    ),
    "any point": lambda d: jaxsip.find_point(d["x0"], _curved(d)),
    "linear cost": lambda d: jaxsip.minimize(jaxsip.Linear(d["center"]), d["x0"], _polyhedron(d)),
    "quadratic cost": lambda d: jaxsip.minimize(
        jaxsip.Quadratic(d["weights"], d["center"]), d["x0"], jaxsip.Box(-1.0, d["limits"])
    ),
    "fit": lambda d: jaxsip.minimize(
        jaxsip.LeastSquares(d["rows"], d["center"]), d["x0"], jaxsip.Box(-1.0, d["limits"])
    ),
    "cost on a ball": lambda d: jaxsip.minimize(jaxsip.Linear(d["weights"]), d["x0"], _curved(d)),
}


class Outcome(NamedTuple):
    converged: Any
    x: Any
    gradient: Any
    cost: Any


def variants():
    """Yields the data with one array made tiny, or its first entry or row, or all the others."""
    for name, array in DATA.items():
        for part in (np.s_[:], np.s_[:1], np.s_[1:]):
            for factor in FACTORS:
                changed = array.copy()
                changed[part] *= factor
                data = jax.tree.map(np.float32, DATA | {name: changed})
                yield f"{name}[{part.start or ''}:{part.stop or ''}] times {factor}", data


def outcome(name, data):
    def loss(data):
        found = SOLVES[name](data)
        x, converged = getattr(found, "x", found), getattr(found, "converged", True)
        converged &= jnp.all(jnp.isfinite(x))
        own = Outcome(converged, x, {}, getattr(found, "cost", None))
        return jnp.cos(jnp.arange(len(x))) @ x, own

    if name == "any point":
        return loss(data)[1]
    gradient, own = jax.grad(loss, has_aux=True)(data)
    return own._replace(gradient=gradient)


def _in_mode(keeps, data):
    """Runs within the compiled program, after XLA has told its thread to flush."""
    if keeps:
        default_environment = ctypes.c_void_p(-1)
        ctypes.CDLL("libm.so.6").fesetenv(default_environment)
    return data


def faults(name):
    @jax.jit
    def run(keeps, data):
        data = jax.pure_callback(_in_mode, jax.tree.map(jax.typeof, data), keeps, data)
        return outcome(name, data), 1e-40 * data["size"][0] > 0

    plain = jax.tree.map(np.float32, DATA)
    assert [bool(run(keeps, plain)[1]) for keeps in (False, True)] == [False, True]
    for label, data in variants():
        flushed, kept = (jax.device_get(run(keeps, data)[0]) for keeps in (False, True))
        if flushed.converged and not kept.converged:
            yield f"{name}, {label}: no answer"
        elif flushed.converged:
            # Where a cost is all but zero, any point of the sets is as good as another.
            if kept.cost is None and not np.allclose(kept.x, flushed.x, 1e-3, 1e-3):
                yield f"{name}, {label}: another answer"
            for key, gradient in kept.gradient.items():
                if np.isfinite(flushed.gradient[key]).all() and not np.isfinite(gradient).all():
                    yield f"{name}, {label}: no gradient by {key}"


def main(names):
    # The mode belongs to a thread, so everything has to run on one.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    flags = " --xla_cpu_ftz=false --xla_cpu_multi_thread_eigen=false"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    found = [fault for name in names for fault in faults(name)]
    print(*found, sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or SOLVES))
