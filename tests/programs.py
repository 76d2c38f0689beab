"""Programs built around a planted answer, a planted ray or a planted conflict.

All the kinds have one shape, so that a solve is compiled once for a geometry.
"""

from typing import NamedTuple

import numpy as np

import jaxsip
from jaxsip import Status

SIZE, EQUALITIES, ROWS, CONES = 12, 2, 16, 2
KINDS = ["definite", "ill", "singular", "linear", "vertex", "partial", "units", "small"]
KINDS += ["unbounded", "empty", "light", "cash"]


class Program(NamedTuple):
    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray
    # The cones hold these rows of x, three each.
    L: np.ndarray
    offset: np.ndarray


def sets_of(program, curved):
    sets = [
        jaxsip.Affine(program.A, program.b),
        jaxsip.Halfspaces(program.G, program.h),
        jaxsip.Box(program.lower, program.upper),
    ]
    cones = jaxsip.At(lambda v: v.reshape(CONES, 3), jaxsip.Each(jaxsip.SecondOrderCone()))
    return sets + [jaxsip.Preimage(program.L, cones, program.offset)] * curved


def solve(program, curved=False, **options):
    cost = jaxsip.Quadratic(program.Q, program.q)
    return jaxsip.minimize(cost, program.x0, sets_of(program, curved), **options)


def _hessian(rng, kind):
    axes = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    values = 10 ** rng.uniform(-6 if kind == "ill" else -1, 0, SIZE)
    if kind in ("partial", "light"):
        turn = np.eye(SIZE) + (kind == "light") * 10 ** rng.uniform(-5, -2) * axes
        return turn * (values * (rng.random(SIZE) < 0.5)) @ turn.T
    if kind == "cash":
        roots = np.where(rng.random(SIZE) < 0.2, 10 ** rng.uniform(-8, -3, SIZE), 1)
        return axes * values @ axes.T * np.outer(roots, roots)
    rank = {"singular": rng.integers(1, SIZE), "linear": 0, "vertex": 0}.get(kind, SIZE)
    if kind in ("unbounded", "empty"):
        rank = rng.choice([0, SIZE // 2])
    return axes[:, :rank] * values[:rank] @ axes[:, :rank].T


def planted(seed, kind, curved):
    """Returns a program, and its answer or the status that it must have."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    x, Q = rng.standard_normal(SIZE), _hessian(rng, kind)
    A, G, L = (rng.standard_normal((count, SIZE)) for count in (EQUALITIES, ROWS, 3 * CONES))
    touching = rng.random(ROWS) < (0.85 if kind == "vertex" else rng.uniform(0.1, 0.6))
    sides = rng.choice([-1, 0, 0, 0, 1], SIZE)
    lower, upper = (
        x + side * np.where(sides == side, 0, rng.choice([0.5, 3, np.inf], SIZE))
        for side in (-1, 1)
    )
    # A vertex has more constraints than variables, and some touch without pushing.
    y = touching * rng.exponential(size=ROWS) * (rng.random(ROWS) < 0.8)
    pull = rng.standard_normal(EQUALITIES) @ A + y @ G + sides * rng.exponential(size=SIZE)
    edge = rng.standard_normal((CONES, 2))
    values = np.c_[np.linalg.norm(edge, axis=1), edge]
    normals = values * [-1, 1, 1] * rng.exponential(size=(CONES, 1))
    if rng.random() < 0.3:
        values[0], normals[0] = 0, normals[0] * [2, 1, 1]
    q = -Q @ x - pull - curved * normals.ravel() @ L
    slacks, answer = ~touching * rng.exponential(size=ROWS), x
    if kind == "unbounded":
        ray = np.linalg.eigh(Q)[1][:, :3] @ rng.standard_normal(3)
        ray /= np.linalg.norm(ray)
        A -= np.outer(A @ ray, ray)
        G *= -np.sign(G @ ray)[:, None]
        L[::3] += np.outer(np.linalg.norm((L @ ray).reshape(-1, 3), axis=1) * 3, ray)
        lower, upper = np.where(ray < 0, -np.inf, lower), np.where(ray > 0, np.inf, upper)
        q, answer = q - (q @ ray + rng.uniform(0.2, 2)) * ray, Status.UNBOUNDED
    if kind == "empty":
        weights = rng.uniform(0.5, 1, 3)
        G[3] = -weights @ G[:3]
        slacks[3], answer = -weights @ slacks[:3] - rng.uniform(0.1, 1), Status.INFEASIBLE
    units, worth = np.ones(SIZE), 10 ** rng.uniform(-3, 3)
    if kind == "units":
        units = 10 ** rng.uniform(-2, 2, SIZE)
    units *= 1e-2 if kind == "small" else 10 ** rng.uniform(-0.5, 2)
    x0 = rng.choice([0, 1]) * units * rng.standard_normal(SIZE)
    program = Program(
        worth * Q / np.outer(units, units), worth * q / units, A / units, A @ x, G / units,
        G @ x + slacks, lower * units, upper * units, x0, L / units, values.ravel() - L @ x,
    )  # fmt: skip
    return program, answer if isinstance(answer, Status) else units * answer


def excess(program, x, curved, *, direction=False):
    """Returns the worst violation, relative to what is summed for it."""
    scale = np.abs(x) + (0 if direction else 0.01)
    at = 0 if direction else 1
    rows = np.vstack([program.A, -program.A, program.G])
    over = (rows @ x - at * np.r_[program.b, -program.b, program.h]) / (np.abs(rows) @ scale)
    low, high = (np.where(np.isinf(end), end, at * np.nan_to_num(end)) for end in program[6:8])
    found = [*over, *(np.maximum(low - x, x - high) / scale.max())]
    if curved:
        values = (program.L @ x + at * program.offset).reshape(CONES, 3)
        outside = np.linalg.norm(values[:, 1:], axis=1) - values[:, 0]
        found += [*(outside / (np.abs(program.L) @ scale).max())]
    return max(found)


def verdict(program, answer, solution, curved):
    """Returns "right", "false", or the name of an honest failure."""
    status, eps = Status(int(solution.status)), np.finfo(solution.x.dtype).eps
    accuracy, x = 1e-6 if eps < 1e-10 else 1e-3, np.asarray(solution.x, float)
    if status in (Status.STALLED, Status.MAX_STEPS, Status.DIVERGED):
        return status.name
    if status != (answer if isinstance(answer, Status) else Status.CONVERGED):
        return "false"
    if status == Status.INFEASIBLE:
        proof = solution.certificate
        right = np.abs(proof.normals.sum(0)).max() < 100 * eps and proof.offsets.sum() < 0
    elif status == Status.UNBOUNDED:
        ray = np.asarray(solution.certificate.direction, float)
        right = program.q @ ray < 0 and excess(program, ray, curved, direction=True) < accuracy
        right &= ray @ program.Q @ ray <= 100 * eps * np.abs(program.Q).max()
        right &= excess(program, x, curved) < accuracy
    else:
        found, least = (z @ (program.Q @ z / 2 + program.q) for z in (x, answer))
        rounding = np.abs(answer) @ (np.abs(program.Q) @ np.abs(answer) + np.abs(program.q))
        allowed = accuracy * abs(least) + 100 * eps * rounding
        right = max(abs(found - least), abs(solution.cost - least)) <= allowed
        right &= excess(program, x, curved) < accuracy
    return "right" if right else "false"


def stacked(programs, dtype):
    return Program(*(np.stack(field).astype(dtype) for field in zip(*programs, strict=True)))
