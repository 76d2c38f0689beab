"""Seeded generators of the benchmark's problem families. docs/performance.md describes them."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsip
from experiments import sparse_problems

Data = dict[str, Any]


class Restatement(NamedTuple):
    """The same problems in other variables, in which jaxsip solves them.

    Attributes:
        values: Arrays with a leading batch axis.
        solve: Takes one instance's values and `rtol`, and returns a flat point and a status.
        measure: Takes an instance's index and such a point, and returns its cost and violation.
    """

    values: tuple[np.ndarray, ...]
    solve: Callable[..., tuple[Any, Any]]
    measure: Callable[[int, np.ndarray], tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class Workload:
    """A batch of problems.

    Attributes:
        name: The family.
        x0: The starts, batch first.
        shared: Arrays that all instances have in common.
        per_instance: Arrays with a leading batch axis.
        sets: Builds one instance's sets from `shared` and its slice of `per_instance`.
        metric: Weights on the entries of x, if they are not all one.
        cost: For `minimize`, builds one instance's cost as `sets` does its sets.
        restatement: If it is given, only the peers solve the problems as they are stated above.
    """

    name: str
    x0: np.ndarray
    shared: Data
    per_instance: Data
    sets: Callable[[Data, Data], list[jaxsip.ConvexSet]]
    metric: np.ndarray | None = None
    cost: Callable[[Data, Data], Any] | None = None
    restatement: Restatement | None = None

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


def lens_by_projections(batch: int = 1024, seed: int = 0, size: int = 50) -> Workload:
    """`lens`, with each ball as the user's own projection."""
    return dataclasses.replace(lens(batch, seed, size), sets=_projection_sets)


def _onto_unit_ball(x: Any, center: Any) -> Any:
    return center + (x - center) / jnp.maximum(jnp.linalg.norm(x - center), 1)


def _projection_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Projection(_onto_unit_ball, center) for center in shared["centers"]]


def lens_by_functions(batch: int = 1024, seed: int = 0, size: int = 50) -> Workload:
    """`lens`, with each ball as a bound on the squared distance."""
    return dataclasses.replace(lens(batch, seed, size), sets=_function_sets)


def _function_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    return [jaxsip.Sublevel(lambda x, c: jnp.sum((x - c) ** 2) - 1, c) for c in shared["centers"]]


def quartic(batch: int = 1024, seed: int = 0, size: int = 30, bodies: int = 4) -> Workload:
    """Bounds on sums of fourth powers, as the user's own functions. All hold the origin."""
    rng = np.random.default_rng(seed)
    widths, offsets = rng.uniform(0.5, 2, (bodies, size)), rng.standard_normal((bodies, size))
    offsets *= 0.8 / np.linalg.norm(offsets, 4, axis=1, keepdims=True)
    shared = {"centers": widths * offsets, "widths": widths}
    return Workload("quartic", rng.standard_normal((batch, size)), shared, {}, _quartic_sets)


def _quartic_excess(x: Any, center: Any, widths: Any) -> Any:
    return jnp.sum(((x - center) / widths) ** 4) - 1


def _quartic_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    bodies = zip(shared["centers"], shared["widths"], strict=True)
    return [jaxsip.Sublevel(_quartic_excess, *body) for body in bodies]


def corners(batch: int = 1024, seed: int = 0, size: int = 30) -> Workload:
    """Two rotated cubes and a ball of the 1-norm, as the user's own projections."""
    rng = np.random.default_rng(seed)
    rotations = np.linalg.qr(rng.standard_normal((2, size, size)))[0]
    shared = {"rotations": rotations, "radius": np.array(0.4 * size)}
    return Workload("corners", rng.standard_normal((batch, size)), shared, {}, _corner_sets)


def onto_cube(x: Any, rotation: Any) -> Any:
    return jnp.clip(rotation @ x, -1, 1) @ rotation


def onto_l1_ball(x: Any, radius: Any) -> Any:
    sums = jnp.cumsum(-jnp.sort(-jnp.abs(x))) - radius
    level = jnp.maximum(jnp.max(sums / jnp.arange(1, x.size + 1, dtype=x.dtype)), 0)
    return x - jnp.clip(x, -level, level)


def _corner_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    cubes = [jaxsip.Projection(onto_cube, rotation) for rotation in shared["rotations"]]
    return [*cubes, jaxsip.Projection(onto_l1_ball, shared["radius"])]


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


def weighted_mpc(batch: int = 1024, seed: int = 0, steps: int = 20) -> Workload:
    """`mpc` with the usual costs: most on the position, and least on the acceleration."""
    weights = np.tile([0.1, 0.1, 10, 10, 1, 1], steps)
    return dataclasses.replace(mpc(batch, seed, steps), metric=weights)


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


def soft_safety(batch: int = 8192, seed: int = 0, size: int = 7, rows: int = 24) -> Workload:
    """`safety` with soft rows. In every tenth instance they lie so far inward as to conflict."""
    work = safety(batch, seed, size, rows)
    work.per_instance["h"][::10] -= 1
    return Workload(
        "safety-soft", work.x0, {"penalty": np.array(100.0)}, work.per_instance, _soft_sets
    )


def _soft_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    box, rows = _safety_sets(shared, own)
    return [box, jaxsip.Soft(rows, shared["penalty"])]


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


def rebalance(batch: int = 256, seed: int = 0, size: int = 50) -> Workload:
    """Long and short weights near an index, under limits on turnover, leverage and tracking error.

    Each instance holds a mixture of the index and other weights that meet all the limits.
    """
    rng, index = np.random.default_rng(seed), np.full(size, 1 / size)
    returns = 0.006 * rng.standard_normal((500, 3)) @ rng.standard_normal((3, size))
    form = 252 * np.cov((returns + 0.01 * rng.standard_normal((500, size))).T) / 0.02**2
    sectors = np.eye(6)[rng.integers(0, 6, size)].T
    bets = rng.standard_normal((batch, size))
    bets -= bets.mean(axis=1, keepdims=True)
    uses = [
        np.sqrt(np.sum(bets @ form * bets, axis=1)),
        np.abs(bets @ sectors.T).max(axis=1) / 0.03,
        np.abs(bets).max(axis=1) * size,
    ]
    held = index + bets / np.max(uses, axis=0)[:, None]
    scales = rng.choice([0.003, 0.03, 0.1], (batch, 1))
    x0 = scales * rng.standard_normal((batch, 8)) @ rng.standard_normal((8, size))
    shared = {"Q": form, "sectors": sectors, "index": index}
    return Workload("rebalance", x0, shared, {"held": held}, _rebalance_sets)


def _rebalance_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    index, neutral = shared["index"], shared["sectors"] @ shared["index"]
    return [
        jaxsip.Affine(np.ones(len(index)), 1.0),
        jaxsip.L1Ball(own["held"], 0.3),
        jaxsip.L1Ball(0.0, 1.1),
        jaxsip.Ellipsoid(index, shared["Q"]),
        jaxsip.Polyhedron(shared["sectors"], neutral - 0.03, neutral + 0.03),
        jaxsip.Box(-0.03, 0.08),
    ]


def landing(batch: int = 256, seed: int = 0, steps: int = 20) -> Workload:
    """A powered descent: all the states and then all the thrusts, each times its cost's root."""
    rng, interval, space = np.random.default_rng(seed), 6 / steps, np.eye(3)
    drift = np.block([[space, interval * space], [0 * space, space]])
    thrust = np.vstack([interval**2 / 2 * space, interval * space])
    of_states = np.eye(6 * steps) - np.kron(np.eye(steps, k=-1), drift)
    dynamics = np.hstack([of_states, -np.kron(np.eye(steps), thrust)])
    roots = np.r_[np.tile([10.0, 10, 10, 1, 1, 1], steps), np.full(3 * steps, 0.1**0.5)]
    first = rng.uniform([-3, -3, 0.2, -1.9, -1.9, -1.9], [3, 3, 4, 1.9, 1.9, 1.9], (batch, 6))
    targets = np.pad(first @ drift.T, [(0, 0), (0, 6 * steps - 6)]) - np.tile(thrust[:, 2], steps)
    shared = {
        "A": dynamics / roots,
        "lower": np.tile([-100.0, -100, 0, -2, -2, -2], steps),
        "upper": np.tile([100.0, 100, 100, 2, 2, 2], steps),
        "thrust": np.array(2 * roots[-1]),
        "tilt": np.array(0.6),
    }
    return Workload("landing", np.zeros((batch, 9 * steps)), shared, {"b": targets}, _landing_sets)


def _landing_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    states = len(shared["lower"])
    at_each_step = (
        jaxsip.Ball(0.0, shared["thrust"]),
        jaxsip.CircularCone([0, 0, 1], shared["tilt"]),
    )
    return [
        jaxsip.Affine(shared["A"], own["b"]),
        jaxsip.At(lambda x: x[:states], jaxsip.Box(shared["lower"], shared["upper"])),
        *(jaxsip.At(lambda x: x[states:].reshape(-1, 3), jaxsip.Each(s)) for s in at_each_step),
    ]


def image(batch: int = 1, seed: int = 0, size: int = 128, blurred: bool = False) -> Workload:
    """A noisy picture of rectangles in [0, 1], of which the total variation is known."""
    rng, truth = np.random.default_rng(seed), np.full((batch, size, size), 0.2)
    for picture in truth:
        for _ in range(8):
            (top, left), (down, across) = rng.integers(
                [[0], [size // 8]], [[size], [size // 2]], (2, 2)
            )
            picture[top : top + down, left : left + across] = rng.random()
    own: Data = {"variation": sum(np.abs(np.diff(truth, axis=a)).sum(axis=(1, 2)) for a in (1, 2))}
    noise = 0.02 * rng.standard_normal(truth.shape)
    if not blurred:
        return Workload("denoise", truth + noise, {}, own, _image_sets)
    # A Gaussian blur is one matrix applied along each axis.
    blur = np.exp(-(np.subtract.outer(np.arange(size), np.arange(size)) ** 2) / (2 * 1.5**2))
    blur = np.where(blur > 1e-6, blur, 0)
    blur /= blur.sum(axis=1, keepdims=True)
    own |= {"data": blur @ truth @ blur.T + noise, "noise": np.linalg.norm(noise, axis=(1, 2))}
    return Workload("deblur", own["data"], {"blur": blur}, own, _image_sets)


def differences(x: Any) -> tuple[Any, Any]:
    return jnp.diff(x, axis=0), jnp.diff(x, axis=1)


def _image_sets(shared: Data, own: Data) -> list[jaxsip.ConvexSet]:
    sets = [jaxsip.Box(0, 1), jaxsip.Preimage(differences, jaxsip.L1Ball(0, own["variation"]))]
    if "blur" in shared:
        near = jaxsip.Ball(own["data"], own["noise"])
        sets.append(jaxsip.Preimage(lambda x: shared["blur"] @ x @ shared["blur"].T, near))
    return sets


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
    "lens-projection": lens_by_projections,
    "lens-function": lens_by_functions,
    "quartic": quartic,
    "corners": corners,
    "dc3": dc3,
    "dc3-large": functools.partial(dc3, batch=256, size=1000),
    "dc3-box": dc3_box,
    "mpc": mpc,
    "mpc-long": functools.partial(mpc, batch=256, steps=50),
    "mpc-weighted": weighted_mpc,
    "safety": safety,
    "safety-20": functools.partial(safety, batch=2048, size=20, rows=60),
    "safety-30": functools.partial(safety, batch=2048, size=30, rows=60),
    "safety-soft": soft_safety,
    "polyhedron": polyhedron,
    "portfolio": portfolio,
    "rebalance": rebalance,
    "landing": landing,
    "correlation": correlation,
    "denoise": image,
    "deblur": functools.partial(image, blurred=True),
    **_grids(),
}
