"""Direct projections on the sets of the curved workloads, written without jaxsip."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments.workloads import Workload, onto_cube, onto_l1_ball

Projection = Callable[[Array], Array]

_MAX_NEWTON_STEPS = 30


def projections_of(workload: Workload, precision: str) -> list[Projection]:
    """Returns one function for each set. Shared factorisations are made here, outside the clock."""
    data = {name: array.astype(precision) for name, array in workload.shared.items()}
    if workload.name == "lens":
        return [functools.partial(_unit_ball, center) for center in data["centers"]]
    if workload.name == "corners":
        cubes = [functools.partial(onto_cube, rotation=own) for own in data["rotations"]]
        return [*cubes, functools.partial(onto_l1_ball, radius=data["radius"])]
    if workload.name == "correlation":
        return [_semidefinite, _unit_diagonal]
    if workload.name == "portfolio":
        values, vectors = (a.astype(precision) for a in np.linalg.eigh(workload.shared["Q"]))
        return [
            lambda x: x + (1 - x.sum()) / x.size,
            lambda x: jnp.clip(x, 0, data["weight_limit"]),
            functools.partial(_disjoint_sums, data["sectors"], data["sector_limit"]),
            functools.partial(_ellipsoid, values, vectors),
        ]
    raise ValueError(f"The workload {workload.name} has no direct projections.")


def sweep(projections: list[Projection], x: Array) -> Array:
    for project in projections:
        x = project(x)
    return x


def onto_halfspace(normal: Array, limit: Array, x: Array) -> Array:
    """The normal has length one."""
    return x - jnp.maximum(jnp.sum(normal * x) - limit, 0) * normal


def _unit_ball(center: np.ndarray, x: Array) -> Array:
    offset = x - center
    return offset * lax.rsqrt(jnp.maximum(jnp.sum(offset * offset), 1)) + center


def _semidefinite(x: Array) -> Array:
    values, vectors = jnp.linalg.eigh(x, symmetrize_input=False)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


def _unit_diagonal(x: Array) -> Array:
    return jnp.where(np.eye(len(x), dtype=bool), 1, x)


def _disjoint_sums(members: np.ndarray, limit: np.ndarray, x: Array) -> Array:
    """The groups share no entry, so their halfspaces are projected on all at once."""
    return x - (jnp.maximum(members @ x - limit, 0) / members.sum(axis=1)) @ members


def _ellipsoid(values: np.ndarray, vectors: np.ndarray, x: Array) -> Array:
    """Newton's method for the multiplier, on the reciprocal norm, which is nearly linear in it."""
    rotated = x @ vectors
    energy = values * rotated**2
    # Convergence is quadratic, so a step this small leaves an error at the level of rounding.
    small = np.sqrt(np.finfo(values.dtype).eps)

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multiplier, _, steps = state
        shrink = 1 / (1 + multiplier * values)
        square = jnp.sum(energy * shrink**2)
        slope = jnp.sum(energy * values * shrink**3)
        step = jnp.where(square > 1, square * (jnp.sqrt(square) - 1) / slope, 0)
        return multiplier + step, step > small * multiplier, steps + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, moving, steps = state
        return moving & (steps < _MAX_NEWTON_STEPS)

    start = jnp.zeros((), x.dtype), jnp.array(True), jnp.array(0)
    multiplier, _, _ = lax.while_loop(unfinished, newton, start)
    return jnp.matmul(vectors, rotated / (1 + multiplier * values))
