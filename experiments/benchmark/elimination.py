"""Reduces a polyhedron with shared rows to the least work for a peer, with NumPy.

In coordinates of the equalities' null space that the metric makes orthonormal, the nearest point is
the shortest step from the projected start whose products with some unit rows lie within limits.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from experiments.benchmark.constraints import Constraints

# A row is constant within the equalities if less than this share of its length is left.
_CONSTANT_SHARE = 1e-10


class Reduced(NamedTuple):
    """Some instances. `anchors` are the projected starts, and then the targets that vary."""

    anchors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Elimination:
    """Does the work on shared data when it is made, and that for each instance in its methods.

    Whatever is the same in every instance counts as shared, even if each is given it anew.

    Attributes:
        rows: Those that can bind. Without equalities the bounds stay bounds: they have limits,
            which come first, but no rows.
    """

    def __init__(self, form: Constraints, metric: np.ndarray | None) -> None:
        batch, size = len(form.h), form.G.shape[1]
        self._roots = np.ones(size) if metric is None else np.sqrt(metric)
        low, high = (np.full((batch, size), bound) for bound in form.bounds or (-np.inf, np.inf))
        fixed = (low[0] == high[0]).nonzero()[0]
        equalities = np.vstack([form.A, np.eye(size)[fixed]]) / self._roots
        targets = np.hstack([form.b, high[:, fixed]])
        lower, upper = np.hstack([low, form.lower_limits]), np.hstack([high, form.h])

        self._whole = not len(equalities)
        basis = np.eye(size) if self._whole else scipy.linalg.null_space(equalities)
        inverse, varies = np.linalg.pinv(equalities), (targets != targets[0]).any(axis=0)
        self._targets = targets[:, varies].copy()
        self._to_anchor = self._roots[:, None] * basis
        # x is the anchor times `_to_point`, plus `_origin`.
        self._to_point = np.vstack([basis.T, inverse.T[varies]]) / self._roots
        self._origin = inverse[:, ~varies] @ targets[0, ~varies] / self._roots

        given = np.vstack([np.eye(size), form.G])
        products = self._to_point @ given.T
        lengths = np.linalg.norm(products[: basis.shape[1]], axis=0)
        kept = lengths > _CONSTANT_SHARE * np.linalg.norm(given / self._roots, axis=1)
        kept &= (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
        self._bounded = size if self._whole and kept[:size].any() else 0
        kept[: self._bounded] = True

        self._scales, self._offsets = 1 / lengths[kept], given[kept] @ self._origin
        self._to_values = (products[:, kept] * self._scales)[:, self._bounded :].copy()
        self.rows = self._to_values[: basis.shape[1]].T.copy()
        self._limits = [
            self._scaled(limits[0]) if (limits == limits[0]).all() else limits.copy()
            for limits in (lower[:, kept], upper[:, kept])
        ]

    def reduce(self, x0: np.ndarray, part: slice) -> Reduced:
        """Returns the limits on the step, for a part of the batch."""
        if self._whole:
            anchors = x0[part] * self._roots
        else:
            anchors = np.hstack([x0[part] @ self._to_anchor, self._targets[part]])
        values = anchors @ self._to_values
        if self._bounded:
            values = np.hstack([anchors, values])
        lower, upper = (
            (limits if limits.ndim == 1 else self._scaled(limits[part])) - values
            for limits in self._limits
        )
        return Reduced(anchors, lower, upper)

    def slopes(self, prices: np.ndarray) -> np.ndarray:
        """Returns a linear cost on the step."""
        return self._to_point[: self.rows.shape[1]] @ prices

    def restore(self, anchors: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Returns x, and overwrites the anchors."""
        anchors[:, : steps.shape[1]] += steps
        return anchors / self._roots if self._whole else anchors @ self._to_point + self._origin

    def _scaled(self, limits: np.ndarray) -> np.ndarray:
        return (limits - self._offsets) * self._scales
