"""Everyday least-squares fits within bounds. Their reference is SciPy's, on unit columns.

All the kinds have one shape, so that a solve is compiled once.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

import jaxsip
from jaxsip import Status

ROWS, SIZE = 40, 10
KINDS = ["polynomial", "decays", "units", "wide", "exact", "wide and exact", "collinear"]


class Fit(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def random_fit(seed, kind, dtype, size=SIZE):
    """Returns a fit whose numbers are exact in `dtype`."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    A, units = rng.standard_normal((ROWS, size)), 10 ** rng.uniform(-4, 4, size)
    times, planted = np.linspace(0, 1, ROWS)[:, None], rng.random(size) * (rng.random(size) < 0.6)
    if kind == "polynomial":
        # Terms above the degree have a column of zeros.
        powers = np.arange(size)
        A = times**powers * (powers <= rng.integers(2, size))
        units = (10 ** rng.uniform(-1, 3 if dtype == "float64" else 1.2)) ** powers
    elif kind == "decays":
        A, units = np.exp(-5 * times / np.geomspace(0.1, 10, size)), np.ones(size)
    elif kind.startswith("wide"):
        A[rng.integers(2, size) :] = 0
        units **= rng.choice([0, 1])
    elif kind == "collinear":
        A[:, 1] = A[:, 0] + np.finfo(dtype).eps ** rng.uniform(0.2, 1.2) * A[:, 1]
    noise = 0 if kind.endswith("exact") else 10 ** rng.uniform(-4, 0)
    b = A @ planted + noise * rng.standard_normal(ROWS) * A.any(axis=1)
    lower, upper = [(-np.inf, np.inf), (0, np.inf), (0, 1), (-0.5, np.inf)][rng.integers(4)]
    if kind == "wide":
        upper = rng.uniform(0.1, 0.6)
    fit = A * units, b, lower / units, upper / units
    return Fit(*(np.asarray(own, dtype) for own in fit))


def solve(fit, *others, **options):
    sets = [jaxsip.Box(fit.lower, fit.upper), *others]
    return jaxsip.minimize(jaxsip.LeastSquares(fit.A, fit.b), 0 * fit.A[0], sets, **options)


def reference(fit):
    A, b, lower, upper = (np.asarray(own, float) for own in fit)
    lengths = np.where(A.any(axis=0), np.linalg.norm(A, axis=0), 1)
    bounds = lower * lengths, upper * lengths
    found = scipy.optimize.lsq_linear(A / lengths, b, bounds, "bvls", tol=1e-16, max_iter=1000)
    return np.clip(found.x / lengths, lower, upper)


def verdict(fit, x, status):
    """Returns "right", "false", or the name of an honest failure."""
    if status in (Status.STALLED, Status.MAX_STEPS):
        return Status(int(status)).name
    eps, best = np.finfo(x.dtype).eps, reference(fit)
    A, b = fit.A.astype(np.longdouble), fit.b.astype(np.longdouble)
    found, least = (np.sum((A @ z - b) ** 2) / 2 for z in (x, best))
    # What rounding the data would change, at whichever of the two points that is more.
    blur = eps * (np.abs(A) @ np.maximum(np.abs(x), np.abs(best)) + np.abs(b))
    rounding = np.abs(A @ best - b) @ blur + 4 * blur @ blur
    # A least cost of zero is reached to the absolute tolerance.
    rounding += (1e-13 if eps < 1e-10 else 2e-7) ** 2 * (b @ b)
    close = found - least <= (1e-6 if eps < 1e-10 else 1e-3) * least + 8 * rounding
    inside = np.all((fit.lower <= x) & (x <= fit.upper))
    return "right" if status == Status.CONVERGED and close and inside else "false"
