"""Learns to choose among options through a projection, which passes a gradient only if smoothed.

A linear model scores five options from three features, and a projection turns the scores into
shares. The first model is sure of the wrong options. Its shares lie at corners, where no small
change of the scores moves them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxsip
from experiments.tutorials import plotting

OPTIONS, FEATURES = 5, 3
# Smoothing acts on bounds and rows, so the simplex is written as those.
SHARES = [jaxsip.Box(0.0, np.inf), jaxsip.Affine(np.ones(OPTIONS), 1.0)]


def task(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns features, and the reward of each option."""
    rng = np.random.default_rng(0)
    features = np.c_[rng.uniform(-1, 1, (count, FEATURES - 1)), np.ones(count)]
    rewards = features @ rng.standard_normal((FEATURES, OPTIONS))
    return features, rewards - 2 * np.eye(OPTIONS)[:1]


def regrets(features: np.ndarray, rewards: np.ndarray, steps: int, smoothing: Any) -> Array:
    """Trains on the rewards of the decisions, and returns the regret at each step."""

    def regret(weights: Array) -> Array:
        decide = jaxsip.batch(lambda x: jaxsip.nearest_point(x, SHARES, smoothing=smoothing).x)
        return jnp.mean(rewards.max(axis=1) - jnp.sum(decide(features @ weights) * rewards, axis=1))

    optimizer = optax.sgd(10.0)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        weights, state = carry
        value, grads = jax.value_and_grad(regret)(weights)
        updates, state = optimizer.update(grads, state)
        return (optax.apply_updates(weights, updates), state), value

    weights = jnp.zeros((FEATURES, OPTIONS)).at[-1, 0].set(3.0)
    return jax.lax.scan(step, (weights, optimizer.init(weights)), length=steps)[1]


def main() -> None:
    data = task(64)
    runs = {"exact derivative": regrets(*data, 60, None), "smoothing=0.3": regrets(*data, 60, 0.3)}
    for name, run in runs.items():
        print(f"{name:17} regret {run[0]:.3f} at first and {run[-1]:.3f} at last")

    def share(score: Array, smoothing: Any) -> Array:
        return jaxsip.nearest_point(score[None], jaxsip.Box(0.0, 1.0), smoothing=smoothing).x[0]

    def draw(left: Any, right: Any) -> None:
        scores = jnp.linspace(-2, 3, 200)
        for (name, run), smoothing in zip(runs.items(), (None, 0.3), strict=True):
            left.plot(scores, jax.vmap(jax.grad(share), (0, None))(scores, smoothing), label=name)
            right.plot(run, label=name)
        left.set(xlabel="score", ylabel="slope", title="One share between 0 and 1")
        right.set(xlabel="step", ylabel="regret", title="Learning to decide")
        right.legend()

    plotting.save("decisions", draw)


if __name__ == "__main__":
    main()
