"""Keeps thousands of robots clear of obstacles by changing their commands as little as possible.

A velocity v is safe if the robot closes no more than a fixed share of its clearance in one step.
For each round obstacle that is a halfspace, and the motors add a box.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsip
from experiments.tutorials import plotting

OBSTACLES = np.array([[-1.5, 0.8], [-1.0, -1.2], [0.3, 0.1], [1.6, 1.4], [1.8, -1.0]])
RADIUS, TOP_SPEED, TIME_STEP = 0.6, 1.0, 0.1
# Of the clearance, per second; the margin absorbs the solver's tolerance.
CLOSING_RATE, MARGIN = 3.0, 0.01


def safe_velocity(position: Array, wanted: Array) -> jaxsip.Solution:
    toward = OBSTACLES - position[None]
    distances = jnp.linalg.norm(toward, axis=1)
    closing = CLOSING_RATE * (distances - RADIUS - MARGIN)
    sets = [
        jaxsip.Box(-TOP_SPEED, TOP_SPEED),
        jaxsip.Halfspaces(toward / distances[:, None], closing),
    ]
    return jaxsip.nearest_point(wanted, sets)


@functools.partial(jax.jit, static_argnames=("steps", "filtered"))
def simulate(starts: Array, goals: Array, steps: int, filtered: bool) -> tuple[Array, Array]:
    """Returns the positions at every step, and the number of failed solves."""

    def step(positions: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        velocities = jnp.clip(goals - positions, -TOP_SPEED, TOP_SPEED)
        failed = jnp.zeros(len(positions), bool)
        if filtered:
            solution = jaxsip.batch(safe_velocity)(positions, velocities)
            # Standing still is always safe.
            failed = ~solution.converged
            velocities = jnp.where(failed[:, None], 0, solution.x)
        positions = positions + TIME_STEP * velocities
        return positions, (positions, failed.sum())

    _, (paths, failures) = jax.lax.scan(step, starts, length=steps)
    return paths, failures.sum()


def crossings(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns starts on the left of the field and goals on its right."""
    heights = np.random.default_rng(0).uniform(-2, 2, (2, count))
    return np.c_[np.full(count, -4.0), heights[0]], np.c_[np.full(count, 4.0), heights[1]]


def collided(paths: Any) -> np.ndarray:
    distances = np.linalg.norm(np.asarray(paths)[:, :, None] - OBSTACLES, axis=-1)
    return distances.min(axis=(0, 2)) < RADIUS


def main() -> None:
    starts, goals = crossings(4096)
    runs = {}
    for name, filtered in (("unfiltered", False), ("filtered", True)):
        paths, failures = simulate(starts, goals, 250, filtered)
        runs[name] = np.asarray(paths)
        arrived = np.linalg.norm(paths[-1] - goals, axis=1) < 0.1
        print(
            f"{name:10}  of {len(starts)} robots, {collided(paths).sum()} collide and "
            f"{arrived.sum()} arrive; {failures} solves failed"
        )

    def draw(*panels: Any) -> None:
        turn = np.exp(1j * np.linspace(0, 2 * np.pi))
        for panel, (name, paths) in zip(panels, runs.items(), strict=True):
            for x, y in OBSTACLES:
                panel.fill(x + RADIUS * turn.real, y + RADIUS * turn.imag, color="0.7")
            panel.plot(paths[:, :80, 0], paths[:, :80, 1], color="C0", linewidth=0.5)
            panel.set(aspect="equal", title=name)

    plotting.save("safety_filter", draw)


if __name__ == "__main__":
    main()
