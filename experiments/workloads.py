"""Seeded generators of the benchmark's problem families. docs/performance.md describes them."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxsip
from experiments import sparse_problems

Data = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Workload:
    """A batch of problems.

    Attributes:
        name: The family.
        x0: The starts, batch first.
        shared: Arrays that all instances have in common.
        per_instance: Arrays with a leading batch axis.
        sets: Builds one instance's sets from `shared` and its slice of `per_instance`.
    """

    name: str
    x0: np.ndarray
    shared: Data
    per_instance: Data
    sets: Callable[[Data, Data], list[jaxsip.ConvexSet]]

    def instance(self, index: int) -> Data:
        return {key: value[index] for key, value in self.per_instance.items()}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def lens(batch: int = 4096, seed: int = 0, size: int = 50, margin: float = 1e-3) -> Workload:
    """Six unit balls around the origin, which lies `margin` inside each."""
    rng = np.random.default_rng(seed)
    spokes = rng.standard_normal((6, size))
    centers = (1 - margin) * _unit(spokes - spokes.mean(axis=0))
    x0 = 2 * rng.standard_normal((batch, size)) / np.sqrt(size)
    return Workload("lens", x0, {"centers": centers}, {}, _lens_sets)


def _lens_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Ball(center, 1.0) for center in shared["centers"]]


def dc3(batch: int = 1024, seed: int = 0, size: int = 100) -> Workload:
    """A x = b and G x <= h, with size / 2 rows each. Only b varies, and pinv(A) b is feasible."""
    rng = np.random.default_rng(seed)
    equalities, inequalities = rng.standard_normal((2, size // 2, size))
    limits = np.abs(inequalities @ np.linalg.pinv(equalities)).sum(axis=1)
    targets = rng.uniform(-1, 1, (batch, size // 2))
    shared = {"A": equalities, "G": inequalities, "h": limits}
    return Workload(
        "dc3", 3 * rng.standard_normal((batch, size)), shared, {"b": targets}, _dc3_sets
    )


def _dc3_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Affine(shared["A"], own["b"]), jaxsip.Halfspaces(shared["G"], shared["h"])]


def dc3_box(batch: int = 1024, seed: int = 0, size: int = 100) -> Workload:
    """`dc3` within the box [-2, 2]."""
    return dataclasses.replace(dc3(batch, seed, size), name="dc3-box", sets=_dc3_box_sets)


def _dc3_box_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [*_dc3_sets(shared, own), jaxsip.Box(-2.0, 2.0)]


def mpc(batch: int = 1024, seed: int = 0, steps: int = 20) -> Workload:
    """A point mass in the plane. Each step has an acceleration, a position and a velocity."""
    rng, interval, plane = np.random.default_rng(seed), 0.1, np.eye(2)
    drift = np.block([[plane, interval * plane], [0 * plane, plane]])
    thrust = np.vstack([interval**2 / 2 * plane, interval * plane])
    now, before = np.hstack([-thrust, np.eye(4)]), np.hstack([0 * thrust, -drift])
    dynamics = np.kron(np.eye(steps), now) + np.kron(np.eye(steps, k=-1), before)
    first = np.hstack([rng.uniform(-2, 2, (batch, 2)), rng.uniform(-0.8, 0.8, (batch, 2))])
    targets = np.pad(first @ drift.T, [(0, 0), (0, 4 * steps - 4)])
    x0 = 1.5 * rng.standard_normal((batch, 6 * steps)) + np.tile([0, 0, 4, -4, 0, 0], steps)
    shared = {"A": dynamics, "limits": np.tile([1.0, 1, 3, 3, 1, 1], steps)}
    return Workload("mpc", x0, shared, {"b": targets}, _mpc_sets)


def _mpc_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Affine(shared["A"], own["b"]), jaxsip.Box(-shared["limits"], shared["limits"])]


def safety(batch: int = 8192, seed: int = 0, size: int = 7, rows: int = 24) -> Workload:
    """The box [-1, 1] and each instance's own halfspaces G x <= h."""
    rng = np.random.default_rng(seed)
    normals = _unit(rng.standard_normal((batch, rows, size)))
    inside = rng.uniform(-0.5, 0.5, (batch, size))
    limits = np.einsum("brn,bn->br", normals, inside) + rng.uniform(0.05, 1, (batch, rows))
    x0 = rng.standard_normal((batch, size))
    return Workload("safety", x0, {}, {"G": normals, "h": limits}, _safety_sets)


def _safety_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Box(-1.0, 1.0), jaxsip.Halfspaces(own["G"], own["h"])]


def polyhedron(
    batch: int = 512,
    seed: int = 0,
    size: int = 50,
    rows: int = 100,
    equalities: int = 0,
    shared: bool = True,
) -> Workload:
    """`safety` at any size, with equalities too. All the rows are shared, or the instance's own."""
    rng = np.random.default_rng(seed)
    normals = _unit(rng.standard_normal((1 if shared else batch, equalities + rows, size)))
    values = (normals @ rng.uniform(-0.5, 0.5, (batch, size, 1)))[..., 0]
    own = {"b": values[:, :equalities], "h": values[:, equalities:]}
    own["h"] += rng.uniform(0.05, 1, (batch, rows))
    matrices = {"A": normals[:, :equalities], "G": normals[:, equalities:]}
    common = {name: matrix[0] for name, matrix in matrices.items()} if shared else {}
    x0 = rng.standard_normal((batch, size))
    return Workload("polyhedron", x0, common, own if shared else own | matrices, _polyhedron_sets)


def _polyhedron_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    data = shared | own
    rows = [jaxsip.Affine(data["A"], data["b"]), jaxsip.Halfspaces(data["G"], data["h"])]
    return [jaxsip.Box(-1.0, 1.0), *rows]


def portfolio(
    batch: int = 1024, seed: int = 0, size: int = 100, covariance: np.ndarray | None = None
) -> Workload:
    """Weights that sum to one, under limits on each asset, each of ten sectors and the variance."""
    rng = np.random.default_rng(seed)
    if covariance is None:
        factors = 0.1 * rng.standard_normal((size, 5))
        factors[:, 0] = rng.uniform(0.05, 0.2, size)
        covariance = factors @ factors.T + np.diag(rng.uniform(0.1, 0.3, size) ** 2)
    size = len(covariance)
    shared = {
        # Scaled so that the limit, 0.95 of the variance of equal weights, reads w' Q w <= 1.
        "Q": covariance / (0.95 * covariance.mean()),
        "sectors": (np.arange(size) % 10 == np.arange(10)[:, None]).astype(float),
        "sector_limit": np.array(0.13),
        "weight_limit": np.array(0.05),
    }
    x0 = 1 / size + 0.03 * rng.standard_normal((batch, size))
    return Workload("portfolio", x0, shared, {}, _portfolio_sets)


def _portfolio_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [
        jaxsip.Affine(np.ones(len(shared["Q"])), 1.0),
        jaxsip.Box(0.0, shared["weight_limit"]),
        jaxsip.Halfspaces(shared["sectors"], shared["sector_limit"]),
        jaxsip.Ellipsoid(0.0, shared["Q"]),
    ]


def correlation(batch: int = 256, seed: int = 0, size: int = 20) -> Workload:
    """Positive semidefinite matrices with a unit diagonal, which is written as rows."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(-1, 1, (batch, size, size)), 1)
    x0 = upper + upper.transpose(0, 2, 1) + np.eye(size)
    diagonal = np.eye(size * size)[:: size + 1].copy()
    return Workload("correlation", x0, {"diagonal": diagonal}, {}, _correlation_sets)


def _correlation_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.PSDCone(), jaxsip.Affine(shared["diagonal"], 1.0)]


def grid(path: Path, batch: int = 1024, seed: int = 0) -> Workload:
    """A power grid, under random mixtures of its first 15 loads. Balances are equal limits."""
    rng, data = np.random.default_rng(seed), sparse_problems.load(path)
    shares = rng.dirichlet(np.ones(15), batch)
    loads = data["l"][0] == data["u"][0]
    mixed = shares @ np.where(loads, data["l"][:15], 0)
    own = {name: np.where(loads, mixed, data[name][0]) for name in ("l", "u")}
    starts = data["x0"][rng.integers(0, 15, batch)]
    shared = {name: data[name] for name in ("A", "lb", "ub")}
    x0 = starts + 0.01 * rng.standard_normal(starts.shape)
    return Workload("grid", x0, shared, own, _grid_sets)


def _grid_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [
        jaxsip.Polyhedron(shared["A"], own["l"], own["u"]),
        jaxsip.Box(shared["lb"], shared["ub"]),
    ]


def _grids() -> dict[str, Callable[..., Workload]]:
    """Returns the grids whose files are at hand."""
    folder = sparse_problems.folder()
    cases = {
        "case118_ieee": (118, 1024),
        "case300_ieee": (300, 1024),
        "case1354_pegase": (1354, 64),
    }
    return {
        f"grid-{buses}": functools.partial(grid, path, batch=batch)
        for name, (buses, batch) in cases.items()
        if folder and (path := folder / "grid" / f"{name}.npz").exists()
    }


WORKLOADS: dict[str, Callable[..., Workload]] = {
    "lens": lens,
    "lens-thin": functools.partial(lens, margin=1e-5),
    "dc3": dc3,
    "dc3-large": functools.partial(dc3, batch=256, size=1000),
    "dc3-box": dc3_box,
    "mpc": mpc,
    "mpc-long": functools.partial(mpc, batch=256, steps=50),
    "safety": safety,
    "safety-20": functools.partial(safety, batch=2048, size=20, rows=60),
    "safety-30": functools.partial(safety, batch=2048, size=30, rows=60),
    "polyhedron": polyhedron,
    "portfolio": portfolio,
    "correlation": correlation,
    **_grids(),
}
