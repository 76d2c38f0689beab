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


def stepped(optimizer, params, grads):
    updates, state = jax.jit(optimizer.update)(grads, optimizer.init(params), params)
    return optax.apply_updates(params, updates), state


@pytest.mark.parametrize("beside", [[], [Ball(0, 1e3)]], ids=len)
def test_bounds_hold_exactly_after_the_update(beside):
    params = np.random.default_rng(0).uniform(-2, 3, 1000).astype("float32")
    lower, upper = np.float32(1e-8), np.float32(0.7)
    optimizer = jaxsip.constrain([Box(lower, upper), *beside], solver=jaxsip.Hybrid(False))
    reached, _ = stepped(optimizer, params, np.resize(np.float32([5, -5]), 1000))
    assert lower <= reached.min() and reached.max() <= upper
    assert_allclose(reached, np.resize([upper, 0], 1000), atol=1e-6)


def test_free_leaves_pass_through_and_separate_leaves_are_separate_problems():
    params = {"a": jnp.ones(3), "b": jnp.ones(2), "c": jnp.ones(1), "half": jnp.ones(9, "bfloat16")}
    params |= {"count": jnp.arange(2), "huge": jnp.full(4, 1e30)}
    sets = [
        At(lambda p: p["a"], jaxsip.Simplex()),
        At(lambda p: p["b"][:1], Box(-9, 0.5)),
        jaxsip.Preimage(lambda p: p["b"].sum() + p["c"], Box(4.5, 4.5)),
    ]
    reached, state = stepped(jaxsip.constrain(sets), params, params)
    expected = jax.tree.map(lambda leaf: 2 * leaf, params) | {"a": [1 / 3] * 3, "b": [0.5, 2]}
    for name, wanted in expected.items():
        assert reached[name].dtype == params[name].dtype
        assert_allclose(reached[name].astype(float), np.asarray(wanted, float), atol=1e-8)
        assert_allclose(state.solution.x[name].astype(float), np.asarray(wanted, float), atol=1e-8)
    assert sum(leaf.size for leaf in jax.tree.leaves(state.solution.check().memory)) < 20


def test_an_empty_set_is_reported():
    reached, state = stepped(jaxsip.constrain(Ball(0, -1)), jnp.ones(2), jnp.ones(2))
    assert (reached.tolist(), state.status) == ([1, 1], Status.INFEASIBLE)


# Orbax uses a name that JAX 0.12 deprecates.
@pytest.mark.filterwarnings("ignore:.*SingleDeviceSharding:DeprecationWarning:orbax")
def test_the_state_goes_through_checkpoints(tmp_path):
    import equinox
    import flax.serialization
    import orbax.checkpoint

    sets = [At(lambda p: p["w"], Box(0, 1)), At(lambda p: p["w"], Ball(0, 1))]
    optimizer = optax.chain(optax.adam(0.1), jaxsip.constrain(sets, solver=jaxsip.Hybrid(False)))
    params = {"w": jnp.array([2.0, -1, 1]), "b": jnp.ones(2)}
    blank, (_, state) = optimizer.init(params), stepped(optimizer, params, params)
    equinox.tree_serialise_leaves(tmp_path / "leaves.eqx", state)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        copies = [checkpointer.restore(tmp_path / "orbax", blank)]
    copies.append(flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state)))
    copies.append(equinox.tree_deserialise_leaves(tmp_path / "leaves.eqx", blank))
    copies.append(optax.tree_utils.tree_map_params(optimizer, jnp.copy, state))
    for copy in copies:
        jax.tree.map(np.testing.assert_array_equal, copy, state)


def test_under_an_nnx_optimizer():
    from flax import nnx

    model = nnx.Linear(4, 3, rngs=nnx.Rngs(0))
    constrain = jaxsip.constrain(At(lambda p: p["kernel"], jaxsip.SpectralBall(0.5)))
    optimizer = nnx.Optimizer(model, optax.chain(optax.adam(0.1), constrain), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: -m(jnp.ones(4)).sum())(model))

    for _ in range(2):
        step(model, optimizer)
        assert_allclose(np.linalg.norm(model.kernel[...], 2), 0.5, rtol=1e-5)
