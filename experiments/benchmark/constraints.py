"""The workloads as plain matrices, for the reference and for the peers that take no sets."""

import dataclasses
from typing import NamedTuple

import numpy as np

from experiments.workloads import Workload


class Quadric(NamedTuple):
    """norm(factor @ (x - center)) <= 1."""

    factor: np.ndarray
    center: np.ndarray


@dataclasses.dataclass(frozen=True)
class Constraints:
    """A x = b, G x <= h, bounds[0] <= x <= bounds[1], and some quadrics.

    Rows have unit length. `b` and `h` always have a batch axis; `G` has one only where it varies.
    """

    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    bounds: tuple[float, float] | None
    quadrics: tuple[Quadric, ...]

    @property
    def varying(self) -> bool:
        return self.G.ndim == 3

    def without_bounds(self) -> "Constraints":
        """Returns the same constraints with the bounds as the last rows of G."""
        if self.bounds is None:
            return self
        (lower, upper), size = self.bounds, self.G.shape[-1]
        rows = np.vstack([np.eye(size), -np.eye(size)])
        limits = np.tile(np.repeat([upper, -lower], size), (len(self.h), 1))
        rows = np.broadcast_to(rows, (*self.G.shape[:-2], *rows.shape))
        G, h = np.concatenate([self.G, rows], axis=-2), np.hstack([self.h, limits])
        return dataclasses.replace(self, G=G, h=h, bounds=None)

    def violation(self, x: np.ndarray) -> np.ndarray:
        """The worst excess at each of the leading instances: a distance, for rows and balls."""
        count = len(x)
        products = np.einsum("brn,bn->br", self.G[:count], x) if self.varying else x @ self.G.T
        excess = [np.abs(x @ self.A.T - self.b[:count]), products - self.h[:count]]
        if self.bounds is not None:
            excess += [self.bounds[0] - x, x - self.bounds[1]]
        for factor, center in self.quadrics:
            excess.append(np.linalg.norm((x - center) @ factor.T, axis=1, keepdims=True) - 1)
        return np.hstack(excess).max(axis=1, initial=0.0)


def constraints_of(workload: Workload) -> Constraints:
    """Restates any workload but `correlation`, whose cone has no such form."""
    data = workload.shared | workload.per_instance
    count, size = workload.x0.shape
    nothing = np.zeros((0, size)), np.zeros(0)
    equalities, inequalities = nothing, nothing
    bounds, quadrics = None, []
    if workload.name == "lens":
        quadrics = [Quadric(np.eye(size), center) for center in data["centers"]]
    elif workload.name == "dc3":
        equalities, inequalities = (data["A"], data["b"]), (data["G"], data["h"])
    elif workload.name == "safety":
        inequalities, bounds = (data["G"], data["h"]), (-1.0, 1.0)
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

    return Constraints(*unit(*equalities), *unit(*inequalities), bounds, tuple(quadrics))
