"""Functions are traced at every call, and compilations are shared by structure alone."""

import functools
import gc
import itertools
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import batch
from jaxsip._tracing.staging import stage

POINTS = np.array([[3.0, 4.0]] * 3)
SETTINGS = types.SimpleNamespace(limit=1.0)


def capped(x, factor=1.0):
    return jnp.minimum(x, factor * SETTINGS.limit)


class Holder:
    def method(self, x):
        return capped(x)

    __call__ = method


READERS = {
    "function": capped,
    "partial": functools.partial(capped, factor=1.0),
    "method": Holder().method,
    "object": Holder(),
    "default argument": lambda x, helper=capped: helper(x),
    "gradient": jax.grad(lambda x: x @ lax.stop_gradient(capped(x))),
}


@pytest.mark.parametrize("name", READERS)
def test_a_change_to_anything_that_a_function_reads_is_seen(name, monkeypatch):
    mapped, own_set = batch(READERS[name]), jaxsip.Projection(READERS[name])
    for limit in (1.0, 3.5):
        monkeypatch.setattr(SETTINGS, "limit", limit)
        assert_allclose(mapped(POINTS), np.minimum(POINTS, limit))
        assert_allclose(own_set.project(POINTS[0]), np.minimum(POINTS[0], limit))


def test_sublevel_and_preimage_see_changes(monkeypatch):
    level = jaxsip.Sublevel(lambda x: x[0] - SETTINGS.limit)
    image = jaxsip.Preimage(lambda x: x[1] / SETTINGS.limit, jaxsip.Box(0.0, 1.0))
    for limit in (1.0, 2.0):
        monkeypatch.setattr(SETTINGS, "limit", limit)
        assert_allclose(jaxsip.nearest_point(POINTS[0], [level, image]).check().x, limit)


def test_a_set_rebound_to_another_kind_with_the_same_arrays():
    center, radius = jnp.zeros(2), jnp.array(1.0)
    mapped = batch(lambda x: chosen.project(x))
    for kind, answer in (jaxsip.Ball, [0.6, 0.8]), (jaxsip.L1Ball, [0, 1]):
        chosen = kind(center, radius)
        assert_allclose(mapped(POINTS)[0], answer)


def test_an_array_changed_in_place():
    upper = np.ones(2)
    mapped = batch(lambda x: jaxsip.Box(0.0, upper).project(x))
    with jax.enable_x64(False):
        mapped(POINTS)
        upper += 1
        assert_allclose(mapped(POINTS), 2)


def test_nothing_that_a_function_captures_is_kept():
    holder = Holder()
    holder.weights = jnp.ones(2)
    batch(lambda x, holder=holder: x * holder.weights)(POINTS)
    references = [weakref.ref(holder), weakref.ref(holder.weights)]
    del holder
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def doubled_with_slope(kind, slope):
    if kind == "jvp":
        fn = jax.custom_jvp(lambda x: 2 * x)
        fn.defjvp(lambda primals, tangents: (fn(*primals), slope * tangents[0]))
    else:
        fn = jax.custom_vjp(lambda x: 2 * x)
        fn.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (slope * cotangent,))
    return fn


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_programs_differ_if_their_derivative_rules_do(kind):
    for slope in (1.0, 5.0, np.array([2.0, 3.0]), np.array([4.0, 5.0])):
        fn = doubled_with_slope(kind, slope)
        found = jax.grad(lambda points, fn=fn: batch(fn)(points).sum())(POINTS)
        assert_allclose(found[0], slope)
    first, second = (stage(doubled_with_slope(kind, 5.0), POINTS[0]).program for _ in range(2))
    assert first == second


def test_programs_differ_if_only_their_second_derivatives_do():
    def with_curvature(curvature):
        fn = jax.custom_jvp(jnp.square)
        slope = doubled_with_slope("jvp", curvature)
        fn.defjvp(lambda primals, tangents: (fn(*primals), slope(*primals) * tangents[0]))
        return lambda x: batch(fn, chunk_size=1)(jnp.stack([x, x]))[0]

    assert [jax.grad(jax.grad(with_curvature(c)))(jnp.array(1.0)) for c in (2.0, 7.0)] == [2, 7]


def program(fn):
    return stage(fn, POINTS[0]).program


def tower(height, top):
    """An exponential whose derivative of that order, and none below it, is `top` times too big."""
    fn = jax.custom_jvp(jnp.exp)
    below = tower(height - 1, top) if height > 1 else lambda x: top * jnp.exp(x)
    fn.defjvp(lambda primals, tangents: (jnp.exp(*primals), below(*primals) * tangents[0]))
    return fn


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def counted_down(height, top, x):
    return jnp.exp(x)


@counted_down.defjvp
def _(height, top, primals, tangents):
    below = counted_down(height - 1, top, *primals) if height > 1 else top * jnp.exp(*primals)
    return jnp.exp(*primals), below * tangents[0]


@pytest.mark.parametrize("height", [1, 2, 4, 7])
@pytest.mark.parametrize("made", [tower, lambda *args: functools.partial(counted_down, *args)])
def test_programs_differ_if_a_derivative_of_any_order_does(made, height):
    assert program(made(height, 2.0)) != program(made(height, 3.0))


def test_rules_that_refuse_a_tangent_or_see_which_are_zero_keep_their_own_gradients():
    def scaled(slope, refuses):
        def rule(primals, tangents):
            still = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
            if refuses and not still:
                raise TypeError("The factor has no derivative.")
            return fn(*primals), (slope if still else 1.0) * tangents[0]

        fn = jax.custom_jvp(jnp.multiply)
        fn.defjvp(rule, symbolic_zeros=True)
        return batch(lambda x: fn(x, jnp.ones(2)))

    for refuses, slope in itertools.product((True, False), (2.0, 3.0)):
        assert_allclose(jax.grad(lambda x, fn: fn(x).sum())(POINTS, scaled(slope, refuses)), slope)


def test_a_rule_that_fails_equals_no_other():
    fn = jax.custom_jvp(jnp.sin)
    fn.defjvp(lambda primals, tangents: 1 / 0)
    assert program(fn) != program(fn)
    assert program(jitted := jax.jit(fn)) == program(jitted)


@pytest.mark.parametrize(
    "fn",
    [
        jax.nn.relu,
        jax.vmap(jax.nn.relu),
        jax.grad(lambda x: jax.nn.relu(x) @ jax.nn.softplus(x)),
        lambda x: jax.scipy.special.logsumexp(x) + jax.scipy.special.log_ndtr(x),
        lambda x: jnp.linalg.slogdet(jnp.diag(x))[1] + jnp.linalg.pinv(x[None])[0],
        lambda x: jnp.linalg.det(jnp.diag(jnp.tile(x, 2))),
        lambda x: jaxsip.L1Ball(0.0, 1.0).project(x),
        lambda x: jaxsip.PSDCone().project(jnp.diag(x)),
    ],
)
def test_ordinary_functions_with_rules_are_equal_to_themselves(fn):
    assert program(lambda x: fn(x)) == program(lambda x: fn(x))


def test_a_setting_that_changes_the_lowering_compiles_again():
    keys = jax.random.split(jax.random.key(0), 3)
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            draw = functools.partial(jax.random.uniform, shape=(4,))
            assert_allclose(batch(draw)(keys), jax.vmap(draw)(keys))


def test_programs_differ_if_their_batching_rules_do():
    for shift in (1.0, 2.0):
        fn = jax.custom_batching.custom_vmap(lambda x: x)
        fn.def_vmap(lambda size, batched, x, shift=shift: (x + shift * (size - 2), True))
        assert_allclose(jax.jit(batch(fn))(POINTS), POINTS + shift)


def in_loops(x, factor):
    x = lax.fori_loop(0, 2, lambda _, z: z * factor, x)
    x = lax.cond(x[0] > 0, lambda z: z + factor, lambda z: z - 2 * factor, x)
    return lax.while_loop(lambda z: z[1] < 100 * factor, lambda z: z * (1 + factor), x)


def test_new_numbers_within_loops_do_not_compile_again(compilations):
    points = POINTS * [[1], [-1], [2]] * [1, 0] + [0, 9]
    mapped = batch(in_loops, (0, None))
    mapped(points, 2.0)
    with compilations() as names:
        found = mapped(points, 3.0)
    assert not names
    assert_allclose(found, jax.vmap(in_loops, (0, None))(points, 3.0))


def test_an_eager_gradient_does_not_compile_again(compilations):
    def gradient(factor):
        mapped = batch(lambda x: jax.scipy.special.xlogy(factor, x).sum())
        return jax.grad(lambda points: mapped(points).sum())(POINTS)

    gradient(1.0)
    with compilations() as names:
        found = gradient(2.0)
    assert not names
    assert_allclose(found, 2 / POINTS)


def test_sets_that_share_a_function_trace_it_once_and_others_keep_their_own_values():
    seen = []

    def floor(x, level):
        seen.append(level.shape)
        return jnp.maximum(x, level)

    shared = [jaxsip.Projection(floor, level) for level in (*np.eye(4)[:2], np.float64(-9))]
    by_default = [jaxsip.Sublevel(lambda x, k=k: k - x[k]) for k in (2, 3)]
    found = jaxsip.nearest_point(np.zeros(4), shared + by_default)
    assert seen == [(4,), ()]
    np.testing.assert_allclose(found.x, [1, 1, 2, 3], atol=1e-8)
