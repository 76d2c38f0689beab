"""The barrier problem of `smoothing`, solved by a primal-dual method in NumPy."""

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from jaxsip import Affine, Ball, Box, Ellipsoid, Halfspaces, Simplex, Soft

# What has no barrier gets one of this share of the weight.
_EXACT = 1e-9
_MAX_STEPS = 150


def _dense(matrix):
    return np.atleast_2d(np.asarray(matrix.todense() if hasattr(matrix, "todense") else matrix))


def _gathered(sets, size):
    """Returns rows with their limits, shares and penalties; equalities; and ellipsoids."""
    rows, equalities, forms, eye = [], [np.zeros((0, size + 1))], [], np.eye(size)

    def add(matrix, limits, share, penalties=np.inf):
        columns = np.broadcast_arrays(matrix[:, 0], limits, share, penalties)[1:]
        rows.append(np.column_stack([matrix, *columns]))

    for one in sets:
        match one:
            case Halfspaces():
                add(_dense(one.A), one.b, 1)
            case Soft(set=Halfspaces() as inner):
                add(_dense(inner.A), inner.b, _EXACT, one.penalty)
            case Box():
                add(eye, one.upper, 1)
                add(-eye, -one.lower, 1)
            case Affine():
                matrix = _dense(one.A)
                equalities.append(np.c_[matrix, np.broadcast_to(one.b, len(matrix))])
            case Simplex():
                add(-eye, 0, _EXACT)
                equalities.append(np.append(np.ones(size), one.total)[None])
            case Ball():
                forms.append((np.asarray(one.center), eye / float(one.radius) ** 2))
            case Ellipsoid():
                forms.append((np.asarray(one.center), np.asarray(one.Q)))
            case _:
                raise TypeError(f"There is no barrier reference for {one}.")
    rows = np.vstack(rows)
    return rows[np.isfinite(rows[:, size]) & rows[:, : size + 1].any(axis=1)], equalities, forms


def barrier_point(x0, sets, weight, metric=1.0):
    """Returns NaN if the method fails. A soft row has a variable for what it is missed by."""
    size, weights = x0.size, np.broadcast_to(metric, x0.shape).ravel()
    rows, equalities, forms = _gathered(sets, size)
    (limits, shares, penalties), equalities = rows[:, size:].T, np.vstack(equalities)
    soft = np.isfinite(penalties)
    extra = soft.sum()
    matrix = np.block(
        [[rows[:, :size], -np.eye(len(rows))[:, soft]], [np.zeros((extra, size)), -np.eye(extra)]]
    )
    limits = np.r_[limits, np.zeros(extra)]
    targets = weight * np.r_[shares, np.full(extra + len(forms), _EXACT)]
    free = scipy.linalg.null_space(equalities[:, :-1], 1e-12) if len(equalities) else np.eye(size)
    free = scipy.linalg.block_diag(free, np.eye(extra))
    x = np.linalg.pinv(equalities[:, :-1], 1e-12) @ equalities[:, -1]
    z, reach = np.r_[x, np.zeros(extra)], norm(x0) + norm(x)
    level = weights.max() * reach**2 + weight
    slacks = np.r_[np.abs(limits) + reach * norm(matrix, axis=1), np.ones(len(forms))]
    duals = level / slacks
    for _ in range(_MAX_STEPS):
        x = z[:size]
        slopes = [np.r_[2 * form @ (x - center), np.zeros(extra)] for center, form in forms]
        normals = np.vstack([matrix, *slopes])
        values = np.r_[matrix @ z - limits, [(x - c) @ form @ (x - c) - 1 for c, form in forms]]
        bends = (2 * y * form for y, (_, form) in zip(duals[len(matrix) :], forms, strict=True))
        hessian = np.pad(sum(bends, np.diag(weights)), (0, extra))
        force = np.r_[weights * (x - x0.ravel()), penalties[soft]] + duals @ normals
        wanted, along = np.maximum(targets, level), normals @ free
        system = np.block([[free.T @ hessian @ free, along.T], [along, -np.diag(slacks / duals)]])
        try:
            found = np.linalg.solve(system, -np.r_[force @ free, values + wanted / duals])
        except np.linalg.LinAlgError:
            break
        step, change = free @ found[: free.shape[1]], found[free.shape[1] :]
        widening = (wanted - slacks * change) / duals - slacks
        length = 1 / max(1, np.max(-np.r_[change / duals, widening / slacks]) / 0.95)
        z, duals, slacks = z + length * step, duals + length * change, slacks + length * widening
        if level < targets.min() and length == 1 and norm(step[:size]) <= 1e-9 * norm(x):
            return z[:size].reshape(x0.shape)
        level *= 1 - 0.9 * length
    return np.full(x0.shape, np.nan)
