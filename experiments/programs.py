"""Seeded generators of the workloads for `minimize`. docs/performance.md describes them.

Their arrays are those of x' P x / 2 + q . x with l <= A x <= u and lb <= x <= ub, which the peers
take. An LP has no P, and a limit that is left out is infinite.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxsip
from experiments import sparse_problems, workloads
from experiments.workloads import Data, Workload

_FEET = np.array([[0.19, -0.11], [0.19, 0.11], [-0.19, -0.11], [-0.19, 0.11]])
_MASS, _INERTIA, _HEIGHT, _FRICTION, _MOST_FORCE = 9.0, (0.07, 0.26, 0.242), 0.29, 0.4, 120.0
# For the body's angles, its position, and the rates of both.
_STATE_WEIGHTS = 0.25, 0.25, 10, 2, 2, 50, 0, 0, 0.3, 0.2, 0.2, 0.1
_TAIL = 0.05


def _quadratic(shared: Data, own: Data) -> Any:
    data = shared | own
    return jaxsip.Quadratic(data["P"], data["q"])


def _rows_and_bounds(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    data = shared | own
    box = [jaxsip.Box(data["lb"], data["ub"])] if "lb" in data else []
    return [jaxsip.Halfspaces(data["A"], data["u"]), *box]


def kinematics(path: Path, batch: int = 1200, seed: int = 0) -> Workload:
    """A robot's recorded steps, in a random order and repeated as needed."""
    with np.load(path) as stored:
        steps = np.random.default_rng(seed).permutation(batch) % len(stored["q"])
        own = {mine: stored[theirs][steps] for mine, theirs in zip("PqAu", "PqGh", strict=True)}
    return Workload("kinematics", 0 * own["q"], {}, own, _rows_and_bounds, cost=_quadratic)


def quadruped(batch: int = 64, seed: int = 0, steps: int = 10) -> Workload:
    """The foot forces of a trot, with the body's states eliminated. A lifted foot has none."""
    rng, period = np.random.default_rng(seed), 0.03
    feet = np.c_[_FEET, np.full(4, -_HEIGHT)] + rng.normal(0, 0.02, (batch, 4, 3))
    torques = (
        np.cross(feet[:, :, None], np.eye(3)).reshape(batch, 12, 3).mT / np.array(_INERTIA)[:, None]
    )
    thrusts = np.broadcast_to(np.tile(np.eye(3), 4) / _MASS, torques.shape)
    accelerations = np.concatenate([torques, thrusts], axis=1)
    # What a unit acceleration held for one step has done to a place and a rate, some steps later.
    ago = np.arange(steps)[:, None] - np.arange(steps)
    effects = (ago >= 0) * np.stack([period**2 * (ago + 0.5), period + 0 * ago])
    response = np.einsum("stk,bij->btsikj", effects, accelerations).reshape(batch, 12 * steps, -1)
    places, rates = (
        rng.normal(0, np.repeat(s, 3), (batch, 1, 6)) for s in ((0.08, 0.02), (0.4, 0.6))
    )
    times, gravity = period * np.arange(1, steps + 1)[:, None], -9.81 * np.eye(6)[5]
    coasting = [places + times * rates + times**2 / 2 * gravity, rates + times * gravity]
    weighted = np.tile(_STATE_WEIGHTS, steps)[:, None] * response

    first_pair = (np.arange(steps) + rng.integers(10, size=(batch, 1))) % 10 < 5
    down = (
        (first_pair[..., None] == [True, False, False, True]).repeat(3, axis=2).reshape(batch, -1)
    )
    own = {
        "P": response.mT @ weighted + 4e-5 * np.eye(12 * steps),
        "q": np.einsum("bij,bi->bj", weighted, np.concatenate(coasting, 2).reshape(batch, -1)),
        "lb": down * np.tile([-_MOST_FORCE, -_MOST_FORCE, 0], 4 * steps),
        "ub": down * _MOST_FORCE,
    }
    pyramid = np.c_[np.kron(np.eye(2), [[1], [-1]]), np.full(4, -_FRICTION)]
    shared = {"A": np.kron(np.eye(4 * steps), pyramid), "u": np.zeros(16 * steps)}
    return Workload("quadruped", 0 * own["q"], shared, own, _rows_and_bounds, cost=_quadratic)


def svm(batch: int = 256, seed: int = 0, size: int = 100) -> Workload:
    """The dual for two overlapping clouds under a Gaussian kernel, over a range of caps."""
    rng = np.random.default_rng(seed)
    labels = rng.choice([-1.0, 1.0], size)
    points = rng.standard_normal((size, 2)) + np.sqrt(0.5) * labels[:, None]
    kernel = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 2)
    shared = {"P": labels[:, None] * kernel * labels, "q": -np.ones(size), "lb": np.zeros(size)}
    shared |= {"A": labels[None], "l": np.zeros(1), "u": np.zeros(1)}
    caps = rng.permutation(np.geomspace(0.1, 100, batch))[:, None] * np.ones(size)
    return Workload("svm", 0 * caps, shared, {"ub": caps}, _svm_sets, cost=_quadratic)


def _svm_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Affine(shared["A"], 0.0), jaxsip.Box(0.0, own["ub"])]


def cvar(batch: int = 64, seed: int = 0, size: int = 30, scenarios: int = 200) -> Workload:
    """The weights and the value at risk. Only the peers need a variable for each excess loss."""
    rng = np.random.default_rng(seed)
    market = rng.normal(5e-4, 0.01, (batch, scenarios, 1))
    returns = market + 0.015 * rng.standard_t(5, (batch, scenarios, size))
    losses = np.pad(-returns, [(0, 0), (0, 0), (0, 1)], constant_values=-1)
    x0, own = np.zeros((batch, size + 1)), {"losses": losses}
    return Workload("cvar", x0, {}, own, _cvar_sets, cost=_value_at_risk)


def _value_at_risk(shared: Data, own: Data) -> Any:
    return jaxsip.Linear(np.eye(own["losses"].shape[1])[-1])


def _cvar_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    scenarios, size = own["losses"].shape
    weights = np.arange(size) < size - 1
    excess = jaxsip.Soft(jaxsip.Halfspaces(own["losses"], 0.0), 1 / (_TAIL * scenarios))
    return [jaxsip.Affine(weights, 1.0), jaxsip.Box(np.where(weights, 0, -np.inf), np.inf), excess]


def dispatch(path: Path, batch: int = 256, seed: int = 0) -> Workload:
    """The loads of `workloads.grid`, with a price on each generator."""
    grid, rng = workloads.grid(path, batch, seed), np.random.default_rng(seed)
    generators = (grid.shared["lb"] < grid.shared["ub"]) & (grid.shared["ub"] < np.inf)
    shared = grid.shared | {"q": generators * rng.uniform(10, 60, len(generators))}
    return Workload("grid", 0 * grid.x0, shared, grid.per_instance, grid.sets, cost=_prices)


def _prices(shared: Data, own: Data) -> Any:
    return jaxsip.Linear(shared["q"])


def standard_form(workload: Workload, index: int) -> Data:
    """Returns all the arrays of one instance, dense. Only an LP's P is None."""
    data = workload.shared | workload.instance(index)
    if workload.name == "cvar":
        count, size = data["losses"].shape
        budget = np.arange(size + count) < size - 1
        data = {
            "q": np.r_[np.eye(size)[-1], np.full(count, 1 / (_TAIL * count))],
            "A": np.vstack([np.c_[data["losses"], -np.eye(count)], budget]),
            "l": np.r_[np.full(count, -np.inf), 1],
            "u": np.r_[np.zeros(count), 1],
            "lb": np.where(np.arange(size + count) == size - 1, -np.inf, 0),
        }
    rows, free = np.full(len(data["u"]), np.inf), np.full(len(data["q"]), np.inf)
    data = {"P": None, "l": -rows, "lb": -free, "ub": free} | data
    return data | {"A": data["A"].toarray()} if hasattr(data["A"], "toarray") else data


def in_standard_form(workload: Workload, index: int, x: np.ndarray) -> np.ndarray:
    """Adds the variables that jaxsip does without."""
    if workload.name != "cvar" or len(x) > workload.x0.shape[1]:
        return x
    return np.append(x, np.maximum(workload.per_instance["losses"][index] @ x, 0))


def _from_files() -> dict[str, Callable[..., Workload]]:
    files = {
        "arm": (kinematics, "kinematics/arm_ur5.npz"),
        "humanoid": (kinematics, "kinematics/humanoid_draco3.npz"),
        "dispatch": (dispatch, "grid/case118_ieee.npz"),
    }
    folder = sparse_problems.folder()
    return {
        name: functools.partial(generator, folder / file)  # type: ignore[arg-type]
        for name, (generator, file) in files.items()
        if folder and (folder / file).exists()
    }


PROGRAMS: dict[str, Callable[..., Workload]] = {
    "quadruped": quadruped,
    "svm": svm,
    "cvar": cvar,
    **_from_files(),
}
