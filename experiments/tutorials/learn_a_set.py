"""Learns a disc and a halfplane from points and their projections onto the intersection."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxsip
from experiments.tutorials import plotting

Params = dict[str, Any]

HIDDEN: Params = {"center": np.array([0.3, -0.2]), "radius": 1.2, "angle": 0.7, "offset": 0.5}
# The disc starts large. A halfplane that slips off it gets no gradient, and never comes back.
GUESS: Params = {"center": np.zeros(2), "radius": 2.0, "angle": 0.0, "offset": 0.3}


def project(params: Params, points: Any) -> jaxsip.Solution:
    normal = jnp.stack([jnp.cos(params["angle"]), jnp.sin(params["angle"])])
    sets = [
        jaxsip.Ball(params["center"], params["radius"]),
        jaxsip.Halfspaces(normal, params["offset"]),
    ]
    return jaxsip.batch(lambda x: jaxsip.nearest_point(x, sets))(points)


def learn(points: np.ndarray, observed: Array, steps: int) -> tuple[Params, Array]:
    """Returns the fitted parameters and the loss at each step."""

    def loss(params: Params) -> Array:
        solution = project(params, points)
        errors = jnp.sum((solution.x - observed) ** 2, axis=1)
        return jnp.mean(errors, where=solution.converged)

    optimizer = optax.adam(0.03)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state)
        return (optax.apply_updates(params, updates), state), value

    (params, _), losses = jax.lax.scan(step, (GUESS, optimizer.init(GUESS)), length=steps)
    return params, losses


def main() -> None:
    points = 2 * np.random.default_rng(0).standard_normal((256, 2))
    observed = project(HIDDEN, points).check().x
    learned, losses = learn(points, observed, 300)
    for name, value in HIDDEN.items():
        print(f"{name:7} true {value}  learned {np.round(learned[name], 4)}")

    def draw(left: Any, right: Any) -> None:
        left.scatter(*observed.T, s=40, color="0.75", label="observed")
        left.scatter(*project(GUESS, points).check().x.T, s=6, label="first guess")
        left.scatter(*project(learned, points).check().x.T, s=6, label="learned")
        left.set(aspect="equal", title="Projected points")
        left.legend()
        right.semilogy(losses)
        right.set(xlabel="step", ylabel="mean squared error")

    plotting.save("learn_a_set", draw)


if __name__ == "__main__":
    main()
