"""The workloads as plain matrices, for the reference and for the peers that take no sets."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from experiments.workloads import Workload


class Quadric(NamedTuple):
    """norm(factor @ (x - center)) <= 1."""

    factor: np.ndarray
    center: np.ndarray


@dataclasses.dataclass(frozen=True)
class Constraints:
    """A x = b, g <= G x <= h, bounds[0] <= x <= bounds[1], and some quadrics.

    Rows have unit length. `b` and `h` have a batch axis, and so have `A` and `G` if they vary.
    `g` is shaped like `h`, or None where no row has a lower limit.
    """

    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    bounds: tuple[Any, Any] | None
    quadrics: tuple[Quadric, ...]
    g: np.ndarray | None = None

    @property
    def lower_limits(self) -> np.ndarray:
        return np.full_like(self.h, -np.inf) if self.g is None else self.g

    @property
    def varying(self) -> bool:
        return self.G.ndim == 3

    def without_bounds(self) -> "Constraints":
        """Returns the same constraints with the lower limits and finite bounds as rows of G."""
        G, h, size = self.G, self.h, self.G.shape[-1]
        if self.g is not None:
            G, h = np.concatenate([G, -G], axis=-2), np.hstack([h, -self.g])
        if self.bounds is not None:
            limits = np.r_[np.full(size, self.bounds[1]), -np.full(size, self.bounds[0])]
            rows = np.vstack([np.eye(size), -np.eye(size)])[np.isfinite(limits)]
            G = np.concatenate([G, np.broadcast_to(rows, (*G.shape[:-2], *rows.shape))], axis=-2)
            h = np.hstack([h, np.tile(limits[np.isfinite(limits)], (len(h), 1))])
        return dataclasses.replace(self, G=G, h=h, bounds=None, g=None)

    def violation(self, x: np.ndarray) -> np.ndarray:
        """The worst excess at each of the leading instances: a distance, for rows and balls."""
        count = len(x)
        products = np.einsum("brn,bn->br", self.G[:count], x) if self.varying else x @ self.G.T
        excess = [np.abs(x @ self.A.T - self.b[:count]), products - self.h[:count]]
        excess.append(self.lower_limits[:count] - products)
        if self.bounds is not None:
            excess += [self.bounds[0] - x, x - self.bounds[1]]
        for factor, center in self.quadrics:
            excess.append(np.linalg.norm((x - center) @ factor.T, axis=1, keepdims=True) - 1)
        return np.hstack(excess).max(axis=1, initial=0.0)


def constraints_of(workload: Workload) -> Constraints:
    """Restates a workload that has such a form. Soft rows are given as hard ones."""
    data = workload.shared | workload.per_instance
    count, size = workload.x0.shape
    nothing = np.zeros((0, size)), np.zeros(0)
    equalities, inequalities = nothing, nothing
    bounds: tuple[Any, Any] | None = None
    quadrics, lower = [], None
    if workload.name == "lens":
        quadrics = [Quadric(np.eye(size), center) for center in data["centers"]]
    elif workload.name in ("dc3", "dc3-box"):
        equalities, inequalities = (data["A"], data["b"]), (data["G"], data["h"])
        bounds = (-2.0, 2.0) if workload.name == "dc3-box" else None
    elif workload.name == "mpc":
        equalities, bounds = (data["A"], data["b"]), (-data["limits"], data["limits"])
    elif workload.name == "grid":
        rows, equal, fixed = (
            data["A"].toarray(),
            data["l"][0] == data["u"][0],
            data["lb"] == data["ub"],
        )
        targets = np.hstack([data["u"][:, equal], np.tile(data["ub"][fixed], (count, 1))])
        equalities = np.vstack([rows[equal], np.eye(size)[fixed]]), targets
        inequalities, lower = (rows[~equal], data["u"][:, ~equal]), data["l"][:, ~equal]
        bounds = np.where(fixed, -np.inf, data["lb"]), np.where(fixed, np.inf, data["ub"])
    elif workload.name in ("safety", "safety-soft"):
        inequalities, bounds = (data["G"], data["h"]), (-1.0, 1.0)
    elif workload.name == "polyhedron":
        equalities, inequalities = (data["A"], data["b"]), (data["G"], data["h"])
        bounds = -1.0, 1.0
    elif workload.name == "portfolio":
        equalities = np.ones((1, size)), np.ones(1)
        inequalities = data["sectors"], data["sector_limit"]
        bounds = 0.0, float(data["weight_limit"])
        quadrics = [Quadric(np.linalg.cholesky(data["Q"]).T, np.zeros(size))]
    else:
        raise ValueError(f"The workload {workload.name} is not made of rows and quadrics.")

    def unit(rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.linalg.norm(rows, axis=-1)
        return rows / lengths[..., None], np.ones((count, 1)) * limits / lengths

    lower = None if lower is None else unit(inequalities[0], lower)[1]
    return Constraints(*unit(*equalities), *unit(*inequalities), bounds, tuple(quadrics), lower)
