"""Trains a network whose outputs meet hard constraints that depend on its input.

For an input b, the network should output the y that minimises a non-convex cost subject to
A y = b and G y <= h. One network ends in a projection; the other pays a penalty for violations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxsip
from experiments import workloads
from experiments.tutorials import plotting

HIDDEN, MINIBATCH, PENALTY = 64, 64, 10.0


class Trained(NamedTuple):
    """Means and maxima over each step's fresh minibatch, and the outputs for the last one."""

    cost: Array
    violation: Array
    converged: Array
    inputs: Array
    outputs: Array


def train(data: dict[str, Any], steps: int, *, hard: bool) -> Trained:
    equalities, inequalities, limits = (jnp.asarray(data[name]) for name in "AGh")
    rows, size = equalities.shape
    keys = jax.random.split(jax.random.key(0), 5)
    curvature, waves = jax.random.uniform(keys[0], (2, size))
    params = {
        "hidden": jax.random.normal(keys[1], (rows, HIDDEN)) / rows**0.5,
        "output": jax.random.normal(keys[2], (HIDDEN, size)) / HIDDEN,
        "bias": jnp.zeros(size),
    }

    def loss(params: Any, b: Array) -> tuple[Array, Any]:
        y = jnp.tanh(b @ params["hidden"]) @ params["output"] + params["bias"]
        converged = jnp.array(True)
        if hard:
            sets = [jaxsip.Affine(equalities, b), jaxsip.Halfspaces(inequalities, limits)]
            solution = jaxsip.nearest_point(y, sets)
            y, converged = solution.x, solution.converged
        cost = curvature @ y**2 / 2 + waves @ jnp.sin(y)
        excess = jnp.concatenate([equalities @ y - b, jax.nn.relu(inequalities @ y - limits)])
        total = cost if hard else cost + PENALTY * excess @ excess
        return jnp.where(converged, total, 0), (cost, jnp.abs(excess).max(), converged, y)

    def mean_loss(params: Any, inputs: Array) -> tuple[Array, Any]:
        totals, details = jax.vmap(loss, (None, 0))(params, inputs)
        return totals.mean(), details

    optimizer = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def step(carry: Any, key: Array) -> tuple[Any, Trained]:
        params, state = carry
        inputs = jax.random.uniform(key, (MINIBATCH, rows), minval=-1)
        grads, (cost, violation, converged, y) = jax.grad(mean_loss, has_aux=True)(params, inputs)
        updates, state = optimizer.update(grads, state)
        record = Trained(cost.mean(), violation.max(), converged.all(), inputs, y)
        return (optax.apply_updates(params, updates), state), record

    _, log = jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(keys[3], steps))
    return log._replace(inputs=log.inputs[-1], outputs=log.outputs[-1])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    data = workloads.dc3(1).shared
    runs = {"projection": train(data, 1500, hard=True), "penalty": train(data, 1500, hard=False)}
    for name, run in runs.items():
        print(
            f"{name:10}  cost {np.mean(run.cost[-50:]):7.3f}  "
            f"largest violation {np.max(run.violation[-50:]):.1e}  "
            f"steps with a failed solve: {np.sum(~run.converged)}"
        )

    def draw(left: Any, right: Any) -> None:
        for name, run in runs.items():
            left.plot(run.cost, label=name)
            right.semilogy(run.violation)
        left.set(xlabel="training step", ylabel="cost")
        right.set(xlabel="training step", ylabel="largest violation")
        left.legend()

    plotting.save("constrained_network", draw)


if __name__ == "__main__":
    main()
