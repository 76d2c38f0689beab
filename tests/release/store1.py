"""Writes the files of version 1, using only what f855141 offered.

Run it from a checkout of that commit, never from a later one:

    PYTHONPATH=CHECKOUT python -P tests/release/store1.py tests/release/version1

`benchmark.json` there came from that checkout's
`python -m experiments.benchmark --quick --workload safety --batch 4 --peers daqp`.
"""

import operator
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsip
from tests.planted import onto_ball

START = np.array([[2.0, -1.0], [0.5, 3.0]])
ROWS = np.array([[1.0, 1.0, 0.0, 1.0], [0.0, 1.0, -1.0, 2.0]])
PARAMS = {"bias": np.array([4.0, -4.0]), "weights": np.array([0.2, 0.3, 0.5])}
GRADIENTS = {"bias": np.array([1.0, 1.0]), "weights": np.array([0.5, -0.1, 0.0])}


def sets():
    """One of each class. Their functions are ones that pickle can name."""
    return [
        jaxsip.Box(0.0, jnp.array([1.0, 2.0])),
        jaxsip.Halfspaces(ROWS, [1.0, 0.0]),
        jaxsip.Affine(ROWS, 1.0),
        jaxsip.Polyhedron(ROWS, -1.0, [1.0, 2.0]),
        jaxsip.Ball(0.5, 1.0),
        jaxsip.L1Ball(0.0, 2.0),
        jaxsip.Simplex(),
        jaxsip.Ellipsoid(0.0, ROWS.T @ ROWS + np.eye(4)),
        jaxsip.CircularCone(np.eye(2), 0.2),
        jaxsip.PSDCone(0.1),
        jaxsip.SpectralBall(1.0),
        jaxsip.NuclearBall(1.0),
        jaxsip.Projection(onto_ball, 0.5, 1.0),
        jaxsip.Sublevel(operator.sub, 1.5),
        jaxsip.Preimage(ROWS, jaxsip.Ball(0.0, 1.0), 0.5),
        jaxsip.Preimage(operator.neg, jaxsip.Box(-1.0, 1.0)),
        jaxsip.At(operator.itemgetter(0), jaxsip.Simplex()),
        jaxsip.Each(jaxsip.SecondOrderCone(), axis=1),
    ]


def solvers():
    return [
        jaxsip.Hybrid(),
        jaxsip.Dykstra(),
        jaxsip.OuterApproximation(4, "cyclic"),
        jaxsip.MassProjection(2, fallback=False),
        jaxsip.ModifiedAlternating("cyclic"),
        jaxsip.AlternatingProjections(),
    ]


def problems():
    """Lists of sets that take different paths, and whose duals lie in different orders."""
    rng = np.random.default_rng(0)
    rows, x0 = rng.standard_normal((24, 30)), 3 * rng.standard_normal(30)
    below, plane = jaxsip.Halfspaces(rows[:16], 1.0), jaxsip.Affine(rows[16:], 0.5)
    return {
        "rows": (x0, [below, plane]),
        "rows and a box": (x0, [jaxsip.Box(-1.0, 1.0), below, plane]),
        "curved": (x0, [jaxsip.Ball(0.0, 2.0), below, jaxsip.L1Ball(0.0, 7.0), plane]),
    }


def optimizer():
    on_simplex = jaxsip.At(operator.itemgetter("weights"), jaxsip.Simplex())
    return optax.chain(optax.sgd(1.0), jaxsip.constrain(on_simplex))


def main(directory):
    jax.config.update("jax_enable_x64", True)
    apart = [jaxsip.Ball(0.0, 1.0), jaxsip.Halfspaces(-np.eye(2), -1.0)]
    _, state = optimizer().update(GRADIENTS, optimizer().init(PARAMS), PARAMS)
    stored = {
        "sets": sets(),
        "projections": [np.asarray(one.project(START)) for one in sets()],
        "solvers": solvers(),
        "solutions": {name: jaxsip.nearest_point(*both) for name, both in problems().items()},
        "empty": jaxsip.find_point([3.0, 1.0], apart, history=True, max_steps=40),
        "state": state,
    }
    for name, value in stored.items():
        (directory / f"{name}.pickle").write_bytes(pickle.dumps(value))
    np.savez(directory / "state_leaves.npz", *jax.tree.leaves(state))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
