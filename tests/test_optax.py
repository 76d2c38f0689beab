"""`constrain` inside an optimiser."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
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


def test_an_update_whose_norm_overflows_does_not_send_the_parameters_to_the_center():
    params = jnp.float32([0.5, 0.25])
    reached, state = stepped(jaxsip.constrain(Ball(0, 1)), params, 1e21 * params)
    assert (reached.tolist(), state.status) == ([0.5, 0.25], Status.INVALID_INPUT)


def test_an_empty_set_is_reported():
    reached, state = stepped(jaxsip.constrain(Ball(0, -1)), jnp.ones(2), jnp.ones(2))
    assert (reached.tolist(), state.status) == ([1, 1], Status.INFEASIBLE)


# Orbax uses a name that JAX 0.12 deprecates.
@pytest.mark.filterwarnings("ignore:.*SingleDeviceSharding:DeprecationWarning:orbax")
def test_the_state_goes_through_checkpoints(tmp_path):
    names = "equinox", "flax.serialization", "orbax.checkpoint"
    equinox, serialization, orbax = map(pytest.importorskip, names)

    sets = [At(lambda p: p["w"], Box(0, 1)), At(lambda p: p["w"], Ball(0, 1))]
    optimizer = optax.chain(optax.adam(0.1), jaxsip.constrain(sets, solver=jaxsip.Hybrid(False)))
    params = {"w": jnp.array([2.0, -1, 1]), "b": jnp.ones(2)}
    blank, (_, state) = optimizer.init(params), stepped(optimizer, params, params)
    equinox.tree_serialise_leaves(tmp_path / "leaves.eqx", state)
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        copies = [checkpointer.restore(tmp_path / "orbax", blank)]
    copies.append(serialization.from_bytes(blank, serialization.to_bytes(state)))
    copies.append(equinox.tree_deserialise_leaves(tmp_path / "leaves.eqx", blank))
    copies.append(optax.tree_utils.tree_map_params(optimizer, jnp.copy, state))
    for copy in copies:
        jax.tree.map(np.testing.assert_array_equal, copy, state)


def test_under_an_nnx_optimizer():
    nnx = pytest.importorskip("flax.nnx")

    model = nnx.Linear(4, 3, rngs=nnx.Rngs(0))
    constrain = jaxsip.constrain(At(lambda p: p["kernel"], jaxsip.SpectralBall(0.5)))
    optimizer = nnx.Optimizer(model, optax.chain(optax.adam(0.1), constrain), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: -m(jnp.ones(4)).sum())(model))

    for _ in range(2):
        step(model, optimizer)
        assert_allclose(np.linalg.norm(model.kernel[...], 2), 0.5, rtol=1e-5)


# A plain bound, and a problem that needs the solver and so has a memory.
CLIPPED = At(lambda p: p["w"], Box(0.0, 0.5))
SOLVED = [CLIPPED, At(lambda p: p["w"], jaxsip.Halfspaces(np.ones(12), 3.0))]


def trained(optimizer, params, steps=2):
    """Pushes all the parameters up, in a loop that needs the state to keep its types."""

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.tree.map(jnp.negative, params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


def sharded(kind):
    mesh = jax.make_mesh((3,), ("rows",), (kind,))
    params = {"w": np.ones((6, 2)), "b": np.ones(3)}
    return mesh, jax.device_put(params, jax.NamedSharding(mesh, jax.P("rows")))


def assert_sharded_as(params, *trees):
    for tree in trees:
        for name, leaf in params.items():
            assert tree[name].sharding.is_equivalent_to(leaf.sharding, leaf.ndim), name


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
@pytest.mark.parametrize("in_mesh", [True, False])
def test_the_state_and_the_updates_are_sharded_as_the_parameters_are(kind, in_mesh):
    mesh, params = sharded(kind)
    optimizer = jaxsip.constrain(CLIPPED)
    with jax.set_mesh(mesh) if in_mesh else contextlib.nullcontext():
        blank = optimizer.init(params)
        for update in optimizer.update, jax.jit(optimizer.update):
            updates, state = update(params, blank, params)
            assert_sharded_as(params, blank.solution.x, updates, state.solution.x)
            assert np.all(np.asarray(updates["w"]) == -0.5)
        guarded = optax.apply_if_finite(optax.chain(optax.adam(0.1), optimizer), 3)
        reached, _ = trained(optax.MultiSteps(guarded, 2), params)
    assert_allclose(reached["w"], 0.5)
    assert_allclose(reached["b"], 1.1)


def test_sharded_parameters_through_the_solver_and_in_a_sharded_set():
    mesh, params = sharded(AxisType.Explicit)
    with jax.set_mesh(mesh):
        reached, state = trained(jaxsip.constrain(SOLVED, solver=jaxsip.Hybrid(False)), params, 1)
        boxed, _ = trained(jaxsip.constrain(Box(jax.tree.map(jnp.sin, params), 9.0)), params, 1)
    assert_sharded_as(params, reached, state.solution.check().x, boxed)
    assert_allclose(reached["w"], 0, atol=1e-9)
    assert_allclose(boxed["w"], np.sin(1))


@pytest.mark.parametrize("sets", [Box(0.0, 0.5), SOLVED], ids=["whole", "at"])
def test_a_label_that_no_leaf_has_does_nothing(sets):
    choices = {"bounded": jaxsip.constrain(sets), "free": optax.sgd(1.0)}
    reached, state = trained(optax.partition(choices, {"w": "free"}), {"w": jnp.ones(2)})
    assert reached["w"].tolist() == [4, 4]
    assert optax.tree.get(state, "status") == Status.CONVERGED


@pytest.mark.parametrize(
    ("stored", "given"),
    [("float32", "bfloat16"), ("bfloat16",) * 2, ("float16",) * 2, ("bfloat16", "float32")],
)
def test_updates_keep_their_dtype_and_the_bounds_still_hold(stored, given):
    rng = np.random.default_rng(0)
    params = jnp.asarray(rng.uniform(0.11, 0.69, 1000), stored)
    grads = jnp.asarray(rng.standard_normal(1000), given)
    inner = optax.chain(optax.sgd(1.0), jaxsip.constrain(Box(0.1, 0.7)))
    reached, _ = stepped(optax.apply_if_finite(inner, 3), params, grads)
    params, grads, reached = (np.asarray(array, "float32") for array in (params, grads, reached))
    assert np.float32(0.1) <= reached.min() and reached.max() <= np.float32(0.7)
    assert_allclose(reached, np.clip(params - grads, 0.1, 0.7), rtol=0, atol=2**-7)


def test_hyperparameters_can_be_injected():
    def bounded(rate, radius):
        return optax.chain(optax.sgd(rate), jaxsip.constrain(Ball(0.0, radius)))

    optimizer = optax.inject_hyperparams(bounded)(1.0, lambda count: 5.0 / (1 + count))
    assert_allclose(trained(optimizer, jnp.array([3.0, 4.0]))[0], [1.5, 2])
    injected = optax.inject_hyperparams(jaxsip.constrain)
    assert trained(injected(Box(1.0, 2.0)), jnp.ones(1))[0] == 1
    with pytest.raises(TypeError, match="finds some point"):
        injected(SOLVED, solver=jaxsip.MassProjection()).init({"w": jnp.ones(12)})


def test_optax_finds_each_field_by_its_name():
    optimizer = optax.chain(optax.adam(0.1), jaxsip.constrain(Ball(0, -1)))
    _, state = stepped(optimizer, jnp.ones(2), jnp.ones(2))
    found = {
        name: optax.tree.get(state, name) for name in ("status", "steps", "violation", "count")
    }
    assert found == {"status": Status.INFEASIBLE, "steps": 1, "violation": np.inf, "count": 1}
    assert optax.tree.set(state, status=7)[-1].status == 7


def test_a_whole_equinox_model_as_the_parameters():
    equinox = pytest.importorskip("equinox")

    model = equinox.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    constrain = jaxsip.constrain(At(lambda m: m.layers[1].weight, Ball(0.0, 0.01)))

    @equinox.filter_jit
    def step(optimizer, model):
        grads = equinox.filter_grad(lambda m: m(jnp.ones(2)).sum())(model)
        blank = optimizer.init(equinox.filter(model, equinox.is_array))
        updates, state = optimizer.update(grads, blank, model)
        assert jax.tree.structure(state) == jax.tree.structure(blank)
        return equinox.apply_updates(model, updates)

    filtered = constrain.init(equinox.filter(model, equinox.is_array))
    assert jax.tree.structure(constrain.init(model)) == jax.tree.structure(filtered)
    free, held = (step(optax.chain(optax.adam(0.1), *last), model) for last in ([], [constrain]))
    assert_allclose(held.layers[0].weight, free.layers[0].weight)
    weight = free.layers[1].weight
    assert_allclose(held.layers[1].weight, 0.01 * weight / np.linalg.norm(weight))
