"""Answers exact to rounding, which NumPy and SciPy confirm: no contestant is judged by itself."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from experiments.benchmark import cones, images
from experiments.benchmark.constraints import Constraints, constraints_of
from experiments.workloads import Workload

# Five digits beyond the tightest accuracy asked of a contestant, and well above rounding.
_TOLERANCE = 1e-11
_MAX_STEPS = 1000


def nearest_points(workload: Workload, count: int) -> np.ndarray:
    """Projects the leading `count` starts."""
    if workload.name == "correlation":
        return np.stack([_nearest_correlation(start) for start in workload.x0[:count]])
    if workload.name in cones.LIFTED:
        return cones.nearest_points(workload, count)
    if workload.name in ("denoise", "deblur"):
        return images.nearest_points(workload, count)
    # The rows of a whole batch, with its bounds among them, can take gigabytes.
    starts, own = workload.x0[:count], {k: v[:count] for k, v in workload.per_instance.items()}
    form = constraints_of(dataclasses.replace(workload, x0=starts, per_instance=own))
    form = form.without_bounds()
    if workload.name == "safety-soft":
        return np.stack([_softly(workload, form, index) for index in range(count)])
    roots = np.ones(starts.shape[1]) if workload.metric is None else np.sqrt(workload.metric)
    if form.A.ndim == 3:
        forms = (dataclasses.replace(form, A=matrix) for matrix in form.A)
        return np.stack(
            [projector(f)(k, starts[k]) for k, f in zip(range(count), forms, strict=False)]
        )
    project = projector(dataclasses.replace(form, A=form.A / roots, G=form.G / roots))
    return np.stack([project(index, roots * start) for index, start in enumerate(starts)]) / roots


def _softly(workload: Workload, form: Constraints, index: int) -> np.ndarray:
    """Adds to the penalties the squared distance of the slacks from their last values."""
    count, x0 = workload.per_instance["h"].shape[1], workload.x0[index]
    slacks, own = np.zeros(count), -np.eye(len(form.h[index]), count)
    rows = np.block([[form.G[index], own], [np.zeros((count, len(x0))), -np.eye(count)]])
    limits = np.pad(form.h[index], (0, count))
    for _ in range(_MAX_STEPS):
        start, before = np.append(x0, slacks - workload.shared["penalty"]), slacks
        x, slacks = np.split(start + shortest(rows, limits - rows @ start)[0], [len(x0)])
        if np.abs(slacks - before).max() < 1000 * _TOLERANCE:
            return x
    raise RuntimeError(f"The reference did not converge on instance {index}.")


def pull_back(workload: Workload, points: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
    """Applies the Jacobian of the projection on a polyhedron, which projects on the active face."""
    form = constraints_of(workload).without_bounds()
    if form.quadrics:
        raise ValueError(f"The workload {workload.name} is not a polyhedron.")
    gradients = []
    for index, (x, cotangent) in enumerate(zip(points, cotangents, strict=True)):
        rows = form.G[index] if form.varying else form.G
        active = np.vstack([form.A, rows[rows @ x - form.h[index] > -100 * _TOLERANCE]])
        gradients.append(cotangent - active.T @ np.linalg.lstsq(active.T, cotangent)[0])
    return np.stack(gradients)


def projector(form: Constraints) -> Callable[[int, np.ndarray], np.ndarray]:
    """Sequential quadratic programming within the equalities. A polyhedron takes one step."""
    size = form.A.shape[1]
    basis = scipy.linalg.null_space(form.A) if len(form.A) else np.eye(size)
    inverse = np.linalg.pinv(form.A)
    reduced = form.G @ basis
    factors = [factor @ basis for factor, _ in form.quadrics]
    curvatures = [factor.T @ factor for factor in factors]

    def project(index: int, start: np.ndarray) -> np.ndarray:
        rows, free = (form.G[index], reduced[index]) if form.varying else (form.G, reduced)
        x = start - inverse @ (form.A @ start - form.b[index])
        if not form.quadrics:
            return x + basis @ shortest(free, form.h[index] - rows @ x)[0]
        weights = np.zeros(len(form.quadrics))
        for _ in range(_MAX_STEPS):
            images = [factor @ (x - center) for factor, center in form.quadrics]
            tangents = [image @ factor for image, factor in zip(images, factors, strict=True)]
            normals = np.vstack([*tangents, free])
            room = np.hstack([*((1 - y @ y) / 2 for y in images), form.h[index] - rows @ x])
            # In these coordinates the Hessian of the Lagrangian is the identity.
            hessian = np.eye(basis.shape[1]) + np.tensordot(weights, curvatures, 1)
            whiten = np.linalg.inv(np.linalg.cholesky(hessian)).T
            normals, descent = normals @ whiten, (start - x) @ basis @ whiten
            correction, multipliers = shortest(normals, room - normals @ descent)
            step = basis @ (whiten @ (descent + correction))
            x, weights = x + step, multipliers[: len(weights)]
            # A null step is the optimality condition, and on a convex problem it is sufficient.
            if np.abs(step).max() < _TOLERANCE:
                return x
        raise RuntimeError(f"The reference did not converge on instance {index}.")

    return project


def shortest(normals: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest z with normals @ z <= limits, and its multipliers, by Lawson and Hanson."""
    chosen, multipliers = limits < 0, np.zeros(len(limits))
    # Rows join once they are violated, since few of a large grid's ever are.
    while chosen.any():
        system = np.vstack([normals[chosen].T, -limits[chosen]])
        weights, _ = scipy.optimize.nnls(system, np.eye(1, len(system), len(system) - 1)[0])
        multipliers[chosen] = weights / (1 + limits[chosen] @ weights)
        violated = ~chosen & (normals @ (-normals.T @ multipliers) > limits)
        if not violated.any():
            break
        chosen |= violated
    return -normals.T @ multipliers, multipliers


def _nearest_correlation(start: np.ndarray) -> np.ndarray:
    """Ascends the dual. Every iterate is optimal for its own diagonal, so that is the only test."""
    shift = np.zeros(len(start))
    for _ in range(_MAX_STEPS):
        values, vectors = np.linalg.eigh(start + np.diag(shift))
        x = (vectors * np.maximum(values, 0)) @ vectors.T
        shift += 1 - np.diag(x)
        if np.abs(1 - np.diag(x)).max() < _TOLERANCE:
            return x
    raise RuntimeError("The reference did not converge on a correlation matrix.")
