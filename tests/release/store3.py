"""Writes the files of version 3, using only what 5763890 offered.

Run it from a checkout of that commit, never from a later one:

    PYTHONPATH=CHECKOUT python tests/release/store3.py tests/release/version3

`benchmark.json` there came from that checkout's
`python -m experiments.benchmark --quick --workload cvar --batch 4 --peers daqp`.
It is a sample of the format, and its times are no measurement.
"""

import operator
import pickle
import runpy
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import scipy.sparse

import jaxsip

# By its path, since the package `tests` may be the checkout's.
SECOND = runpy.run_path(str(Path(__file__).with_name("store2.py")))
START, ROWS, LONG, STEPS = (SECOND[name] for name in ("START", "ROWS", "LONG", "STEPS"))
WAVES = np.array([[2.0 + 1.0j, -1.0j], [0.5, 1.0 - 3.0j]])
PARAMS = SECOND["PARAMS"] | {"taps": np.array([0.3 + 0.4j, 0.0])}
GRADIENTS = SECOND["GRADIENTS"] | {"taps": np.array([-2.7 + 0.4j, -4.0j])}


def sets():
    """Pairs of a set and a point to project: those of version 2, and then complex ones."""
    return [
        *SECOND["sets"](),
        (jaxsip.Ball(0.5j, 1.0), WAVES),
        (jaxsip.Affine(ROWS + 1j * ROWS[::-1], 1.0 - 1.0j), WAVES),
    ]


def solvers():
    return SECOND["solvers"]()


def costs():
    """Each way of giving a cost, with a point of the shape that it takes."""
    return [
        (jaxsip.Linear(START), START),
        (jaxsip.Linear({"u": 1.0, "v": [-1.0, 2.0]}), {"u": np.zeros(3), "v": np.zeros(2)}),
        (jaxsip.Quadratic([4.0, 0.0], -1.0), START),
        (jaxsip.Quadratic(ROWS.T @ ROWS + np.eye(4), START), START),
        (jaxsip.Quadratic(STEPS.T @ STEPS + scipy.sparse.eye_array(len(LONG)), LONG), LONG),
        (jaxsip.LeastSquares(np.vstack([ROWS, np.eye(4)]), 1.0), START),
        (jaxsip.LeastSquares(STEPS, np.diff(LONG)), LONG),
    ]


def least(cost, like):
    return jaxsip.minimize(cost, like, jaxsip.Box(-0.5, 0.5)).check()


def problems():
    """The start, the sets and the options of projections, as in version 2."""
    pair = [jaxsip.Ball(0.5j, 1.0), jaxsip.L1Ball(0.0, 2.0)]
    return SECOND["problems"]() | {"complex": (WAVES, pair, {"multipliers": True})}


def programs():
    """The cost, the start and the sets of a call to `minimize` on each of its routes."""
    x0, (box, below, plane), _ = SECOND["problems"]()["rows and a box"]
    fit = np.random.default_rng(1).standard_normal((40, len(x0)))
    ramp = [jaxsip.Polyhedron(STEPS, -0.05, 0.05), jaxsip.Box(-0.61, 0.61)]
    return {
        "linear": (jaxsip.Linear(x0), 0 * x0, [box, below, plane]),
        "fit": (jaxsip.LeastSquares(fit, fit @ x0), 0 * x0, [box, jaxsip.Soft(below, 9.0)]),
        "sparse": (jaxsip.Quadratic(1.0, -LONG), 0 * LONG, ramp),
        "curved": (jaxsip.Linear(x0), 0 * x0, [jaxsip.Ball(0.0, 2.0), below, plane]),
    }


def optimizer():
    """That of version 2, and a complex leaf."""
    taps = jaxsip.At(operator.itemgetter("taps"), jaxsip.Ball(0.0, 1.0))
    gains, weights = operator.itemgetter("gains"), operator.itemgetter("weights")
    sets = [
        jaxsip.At(weights, jaxsip.Simplex()),
        jaxsip.At(gains, jaxsip.Box(0.0, 1.0)),
        jaxsip.At(gains, jaxsip.Halfspaces(np.ones(3), 1.2)),
    ]
    constrain = jaxsip.constrain([*sets, taps], solver=jaxsip.Hybrid(fallback=False))
    return optax.chain(optax.sgd(1.0, momentum=0.5), constrain)


def main(directory):
    jax.config.update("jax_enable_x64", True)
    apart = [jaxsip.Ball(0.0, 1.0), jaxsip.Halfspaces(-np.eye(2), -1.0)]
    _, state = optimizer().update(GRADIENTS, optimizer().init(PARAMS), PARAMS)
    with_a_trend = SECOND["solution_with_a_trend"]
    stored = {
        "sets": [one for one, _ in sets()],
        "projections": [np.asarray(one.project(point)) for one, point in sets()],
        "solvers": solvers(),
        "costs": [cost for cost, _ in costs()],
        "least_costs": [float(least(*both).cost) for both in costs()],
        "solutions": {name: with_a_trend(*parts) for name, parts in problems().items()},
        "minima": {
            name: jaxsip.minimize(*parts, multipliers=True).check()
            for name, parts in programs().items()
        },
        "empty": jaxsip.find_point([3.0, 1.0], apart, history=True, max_steps=40),
        "unbounded": jaxsip.minimize(jaxsip.Linear([-1.0, 0.0]), [0.0, 0.0], apart[1]),
    }
    for name, value in stored.items():
        (directory / f"{name}.pickle").write_bytes(pickle.dumps(value))
    SECOND["store_state"](directory, state)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
