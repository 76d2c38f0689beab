"""Writes the files of version 2, using only what 58c765f offered.

Run it from a checkout of that commit, never from a later one:

    PYTHONPATH=CHECKOUT python tests/release/store2.py tests/release/version2

`benchmark.json` there came from that checkout's
`python -m experiments.benchmark --quick --workload safety --batch 4 --peers daqp`.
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
from jax.experimental.sparse import BCOO

import jaxsip

# By its path, since the package `tests` may be the checkout's.
FIRST = runpy.run_path(str(Path(__file__).with_name("store1.py")))
START, ROWS = FIRST["START"], FIRST["ROWS"]
TRIPLE = np.array([2.0, -1.0, 0.5])
LONG = np.sin(np.arange(420) / 9)
STEPS = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(419, 420))
PARAMS = {
    "bias": np.array([4.0, -4.0]),
    "gains": np.array([0.5, 0.1, 0.2]),
    "weights": np.array([0.2, 0.3, 0.5]),
}
GRADIENTS = {
    "bias": np.array([1.0, 1.0]),
    "gains": np.array([-1.0, 0.4, -0.3]),
    "weights": np.array([0.5, -0.1, 0.0]),
}


def sets():
    """Pairs of a set and a point to project: those of version 1, and then the new kinds."""
    return [
        *((one, START) for one in FIRST["sets"]()),
        (jaxsip.ExponentialCone(), TRIPLE),
        (jaxsip.PowerCone(0.3), TRIPLE),
        (jaxsip.GroupL1Ball(1.5, axis=0), START),
        (jaxsip.Each(jaxsip.Simplex(np.array([1.0, 2.0])), stacked=True), START),
        (jaxsip.Soft(jaxsip.Halfspaces(ROWS, 0.0), [0.1, 9.0]), START),
        (jaxsip.Polyhedron(STEPS, -0.05, 0.05), LONG),
        (jaxsip.Preimage(BCOO.from_scipy_sparse(STEPS), jaxsip.Box(-0.05, 0.05)), LONG),
    ]


def solvers():
    return [*FIRST["solvers"](), jaxsip.Hybrid(fallback=False)]


def problems():
    """The start, the sets and the options of solves whose memories are laid out differently."""
    x0, (box, below, plane) = FIRST["problems"]()["rows and a box"]
    weights = np.linspace(0.5, 4.0, len(x0))
    return {
        **{name: (*both, {}) for name, both in FIRST["problems"]().items()},
        "weights": (x0, [below, plane, box], {"metric": weights, "multipliers": True}),
        "matrix": (x0, [box, below], {"metric": np.diag(weights) + 0.1}),
        "soft": (x0, [jaxsip.Soft(below, 0.2), plane], {"multipliers": True}),
        "sparse": (LONG, [jaxsip.Polyhedron(STEPS, -0.05, 0.05), jaxsip.Box(-0.6, 0.6)], {}),
    }


def optimizer():
    """One problem that is projected directly, one that is solved, and a leaf that is free."""
    gains, weights = operator.itemgetter("gains"), operator.itemgetter("weights")
    sets = [
        jaxsip.At(weights, jaxsip.Simplex()),
        jaxsip.At(gains, jaxsip.Box(0.0, 1.0)),
        jaxsip.At(gains, jaxsip.Halfspaces(np.ones(3), 1.2)),
    ]
    constrain = jaxsip.constrain(sets, solver=jaxsip.Hybrid(fallback=False))
    return optax.chain(optax.sgd(1.0, momentum=0.5), constrain)


def solution_with_a_trend(x0, sets, options):
    nearby = jaxsip.nearest_point(x0 + 1e-3, sets, **options)
    return jaxsip.nearest_point(x0, sets, warm_start=nearby, **options).check()


def store_state(directory, state):
    """Saves a checkpoint in each of four formats."""
    import equinox
    import flax.serialization

    (directory / "state.pickle").write_bytes(pickle.dumps(state))
    np.savez(directory / "state_leaves.npz", *jax.tree.leaves(state))
    (directory / "state.msgpack").write_bytes(flax.serialization.to_bytes(state))
    equinox.tree_serialise_leaves(directory / "state.eqx", state)


def main(directory):
    jax.config.update("jax_enable_x64", True)
    apart = [jaxsip.Ball(0.0, 1.0), jaxsip.Halfspaces(-np.eye(2), -1.0)]
    _, state = optimizer().update(GRADIENTS, optimizer().init(PARAMS), PARAMS)
    stored = {
        "sets": [one for one, _ in sets()],
        "projections": [np.asarray(one.project(point)) for one, point in sets()],
        "solvers": solvers(),
        "solutions": {name: solution_with_a_trend(*parts) for name, parts in problems().items()},
        "empty": jaxsip.find_point([3.0, 1.0], apart, history=True, max_steps=40),
    }
    for name, value in stored.items():
        (directory / f"{name}.pickle").write_bytes(pickle.dumps(value))
    store_state(directory, state)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
