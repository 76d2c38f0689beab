"""`constrain` inside an optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import At, Ball, Box, Status


def test_constrained_training_reaches_the_constrained_minimum():
    target = {"w": jnp.array([[3.0, 0.0], [0.0, 4.0]]), "b": jnp.array([2.0, -2.0])}
    sets = [At(lambda p: p["w"], Ball(0, 1)), At(lambda p: p["b"], jaxsip.Simplex())]
    optimizer = optax.chain(optax.sgd(0.2), jaxsip.constrain(sets))

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.subtract, params, target), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (params, state[-1].status)

    params = jax.tree.map(jnp.ones_like, target)
    _, (path, statuses) = jax.lax.scan(step, (params, optimizer.init(params)), length=100)
    assert np.all(statuses == Status.CONVERGED)
    assert np.linalg.norm(path["w"], axis=(1, 2)).max() <= 1 + 1e-8
    assert_allclose(path["w"][-1], target["w"] / 5, atol=1e-7)
    assert_allclose(path["b"][-1], [1, 0], atol=1e-7)


def test_a_failed_update_leaves_the_parameters_alone():
    constrain, params = jaxsip.constrain(Box(0, 1)), jnp.array([0.5])
    updates, state = constrain.update(jnp.array([jnp.nan]), constrain.init(params), params)
    assert (updates.tolist(), state.status) == ([0], Status.INVALID_INPUT)
    with pytest.raises(ValueError, match="params"):
        constrain.update(params, state)
    with pytest.raises(TypeError, match="tolerance"):
        jaxsip.constrain([], tolerance=1)
