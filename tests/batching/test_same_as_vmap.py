"""`batch(f)` returns what `jax.vmap(f)` returns, for any f and in any setting."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies
from jax import lax
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import batch

POINTS = np.random.default_rng(0).standard_normal((6, 3))
MATRIX = np.random.default_rng(1).standard_normal((3, 3))


def assert_same(ours, plain):
    assert jax.tree.structure(ours) == jax.tree.structure(plain)
    for mine, theirs in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        assert jax.typeof(mine) == jax.typeof(theirs)
        if mine.dtype != jax.dtypes.float0:
            assert_allclose(np.asarray(mine, float), np.asarray(theirs, float), 1e-11, 1e-11)


def drawn(x, kind):
    seed = jnp.argmax(x) + 3 * jnp.argmin(x)
    return x + jax.random.uniform(jax.random.key(seed, impl=kind), x.shape)


# Each takes a vector and a shared number to a vector.
STEPS = {
    "scale": lambda x, k: k * x,
    "branch in Python": lambda x, k: x + 1 if k > 1 else -x,
    "branch on a shared array": lambda x, k: x / 2 if jnp.sin(k) > 0.8 else x,
    "NumPy on the shared number": lambda x, k: x * np.cos(k),
    "shared work": lambda x, k: x @ jnp.tanh(k * MATRIX),
    "power": lambda x, k: jnp.abs(jnp.tanh(x)) ** (k + 1),
    "sort": lambda x, k: jnp.sort(x),
    "gather": lambda x, k: jnp.asarray(MATRIX)[jnp.argmax(x)] + x,
    "mask": lambda x, k: jnp.append(x[np.array([True, False, True])], k),
    "cond": lambda x, k: lax.cond(x[0] > 0, lambda: x * k, lambda: jnp.cos(x)),
    "scan": lambda x, k: lax.scan(lambda total, a: (total + a, k * total), 0.0, x)[1],
    "while": lambda x, k: (
        x
        * lax.while_loop(
            lambda t: t < 3, lambda t: t + k, jnp.floor(jnp.tanh(lax.stop_gradient(x[0])))
        )
    ),
    "jit": lambda x, k: jax.nn.softplus(x),
    "gradient": lambda x, k: jax.grad(lambda z: jnp.sin(k * z).prod())(x),
    "remat": lambda x, k: jax.checkpoint(lambda z: jnp.sin(z) * k)(x),
    "threefry": lambda x, k: drawn(x, "threefry2x32"),
    "rbg": lambda x, k: drawn(x, "rbg"),
    "callback": lambda x, k: (
        x + jax.pure_callback(np.sin, x, lax.stop_gradient(x), vmap_method="expand_dims")
    ),
    "projection": lambda x, k: jaxsip.Ball(0.0, k).project(x),
    "inner batch": lambda x, k: batch(lambda a: a * k + x[0])(x),
}
ENDINGS = {
    "vector": lambda x, k: x,
    "tree": lambda x, k: {"x": x, "best": jnp.argmax(x), "none": None, "sign": x > 0},
    "constants": lambda x, k: (x, k, 2, jnp.ones(2)),
    "weak": lambda x, k: (x, jnp.where(x[0] > 0, 1.0, k)),
    "empty": lambda x, k: (x, x[:0]),
}
AROUND = {
    "nothing": lambda call: call,
    "jit": jax.jit,
    "grad": lambda call: jax.grad(lambda x: call(x)[0].sum()),
    "jvp": lambda call: lambda x: jax.jvp(call, (x,), (x,)),
    "hessian": lambda call: jax.hessian(lambda x: jnp.sum(call(x)[0] ** 2)),
    "vmap": lambda call: lambda x: jax.vmap(call)(jnp.stack([x, -x])),
}


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    steps=strategies.lists(strategies.sampled_from(list(STEPS)), max_size=3),
    ending=strategies.sampled_from(list(ENDINGS)),
    around=strategies.sampled_from(list(AROUND)),
    shared=strategies.sampled_from([0.5, 1.5, np.float64(2.5)]),
    count=strategies.sampled_from([1, 5, 6]),
    chunk_size=strategies.sampled_from([None, 1, 4]),
)
@pytest.mark.slow
def test_generated_functions(steps, ending, around, shared, count, chunk_size):
    def fn(x, k):
        for step in steps:
            x = STEPS[step](x, k)
        return x, ENDINGS[ending](x, k)

    def result(mapped):
        try:
            return AROUND[around](lambda x: mapped(x, shared))(jnp.asarray(POINTS[:count]))
        except jax.errors.TracerBoolConversionError:
            return None

    assert_same(
        result(batch(fn, (0, None), chunk_size=chunk_size)), result(jax.vmap(fn, (0, None)))
    )


@pytest.mark.parametrize(
    "setting",
    [jax.disable_jit, lambda: jax.debug_nans(True), lambda: jax.transfer_guard("disallow")],
    ids=["disable_jit", "debug_nans", "transfer_guard"],
)
def test_settings(setting):
    points = jnp.asarray(POINTS)
    with setting():
        found = batch(lambda x: x + x)(points)
    assert_allclose(found, 2 * POINTS)


def test_debug_nans_raises():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        batch(jnp.log)(-jnp.ones(4))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("spec", [jax.P("d"), jax.P(), jax.P(None, "d")], ids=str)
@pytest.mark.parametrize("is_set", [True, False])
def test_meshes(kind, spec, is_set):
    mesh = jax.make_mesh((3,), ("d",), (kind,))
    points = POINTS if "d" in spec[:1] else POINTS[:5]
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        weights = jnp.arange(3.0)
        given = jax.device_put(points, jax.NamedSharding(mesh, spec))

        def fn(x):
            return jnp.tanh(2.0 * x) * weights, x.sum()

        for around in (lambda call: call, jax.jit):
            assert_same(around(batch(fn))(given), around(jax.vmap(fn))(given))


@pytest.mark.parametrize("mapping", [batch, jax.vmap])
def test_a_solve_over_an_explicit_axis(mapping):
    disc = jaxsip.Sublevel(lambda x: x @ x - 1)
    solver = jaxsip.MassProjection(fallback=False)
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        points = jax.device_put(9 * POINTS, jax.P("d"))
        found = jax.jit(mapping(lambda x: jaxsip.find_point(x, disc, solver).x))(points)
    assert jax.typeof(found).sharding.spec == jax.P("d", None)
    assert_allclose(found, POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True), 1e-6)


def test_inside_shard_map():
    mesh = jax.make_mesh((3,), ("d",), (AxisType.Auto,))
    split = jax.shard_map(
        batch(lambda x: 2.0 * x), mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")
    )
    assert_allclose(split(POINTS), 2 * POINTS)


def test_keywords_weak_types_and_integer_gradients():
    points = jnp.asarray(POINTS)
    by_index = jax.grad(lambda x, index: x.sum() * index, 1, allow_int=True)
    for call in (
        lambda mapping: mapping(lambda x, y: x - 2 * y)(points, y=points),
        lambda mapping: mapping(jnp.multiply)(points.astype("bfloat16"), jnp.full(6, 2.0)),
        lambda mapping: mapping(by_index)(points, jnp.arange(6)),
    ):
        assert_same(call(batch), call(jax.vmap))


def test_an_effect_happens_once_for_each_instance():
    seen = []
    batch(lambda i: jax.debug.callback(seen.append, i) or i, chunk_size=4)(jnp.arange(7))
    jax.effects_barrier()
    assert sorted(map(int, seen)) == list(range(7))


def test_a_callback_sees_only_finished_solves():
    seen = []

    def look(status):
        seen.extend(status.ravel().tolist())
        return status

    def solve(limit):
        status = jaxsip.find_point([3.0], jaxsip.Halfspaces([[1.0], [-1.0]], [limit, 0.0])).status
        return jax.pure_callback(look, status, status, vmap_method="expand_dims")

    batch(solve)(np.array([1.0, -1.0]))
    assert set(seen) == {jaxsip.Status.CONVERGED, jaxsip.Status.INFEASIBLE}


def test_a_serialised_export_with_a_symbolic_batch_returns_a_solution():
    solve = batch(
        lambda x: jaxsip.nearest_point(x, jaxsip.Box(0.0, 1.0), history=True, max_steps=3)
    )
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    stored = jax.export.export(jax.jit(solve))(shape).serialize()
    found = jax.export.deserialize(stored).call(POINTS)
    assert_allclose(found.check().x, np.clip(POINTS, 0, 1))
    assert_allclose(found.history.x[:, 0], POINTS)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_a_solve_on_rows_and_its_gradient_export_with_a_symbolic_batch(platform):
    def loss(x):
        sets = [jaxsip.Halfspaces(np.eye(3)[:2], 0.25), jaxsip.Box(0.0, 1.0)]
        return jaxsip.nearest_point(x, sets).x.sum()

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    # The check that is turned off would keep this CPU from running the GPU's program.
    exported = jax.export.export(
        jax.jit(batch(jax.value_and_grad(loss))),
        platforms=[platform],
        disabled_checks=[jax.export.DisabledSafetyCheck.platform()],
    )(shape)
    total, gradient = exported.call(POINTS)
    clipped = np.clip(POINTS, 0, [0.25, 0.25, 1])
    assert_allclose(total, clipped.sum(axis=1), atol=1e-12)
    assert_allclose(gradient, clipped == POINTS, atol=1e-12)


def test_second_derivatives_of_a_solve():
    def first(height, radius):
        sets = jaxsip.Ball(0.0, radius)
        return jaxsip.nearest_point(jnp.stack([height, 1.0]), sets, jaxsip.Dykstra()).x[0]

    def total(radius, heights):
        return batch(first, (0, None), chunk_size=2)(heights * radius, radius).sum()

    # The sum of r^2 h / sqrt(r^2 h^2 + 1), twice differentiated at r = 1.
    heights = np.array([1.0, 2.0, 3.0])
    expected = np.sum(heights * (2 - heights**2) / (heights**2 + 1) ** 2.5)
    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(1.0, heights), expected)
