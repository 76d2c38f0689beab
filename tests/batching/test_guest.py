"""The library keeps to JAX's ways with devices, caches and tracers."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import _batch, batch, nearest_point
from jaxsip._batching import threads

POINTS = np.random.default_rng(0).standard_normal((6, 3))


@pytest.fixture(params=["cpu", "gpu"])
def used(request, monkeypatch):
    """Takes either path, and collects the devices on which blocks are computed."""
    monkeypatch.setattr(_batch, "_platform", lambda *_: request.param)
    devices = set()
    for store in (threads._HostStore, threads._DeviceStore):

        def put(self, group, count, results, put=store.put):
            devices.update(*(result.devices() for result in results))
            put(self, group, count, results)

        monkeypatch.setattr(store, "put", put)
    return devices


def placed(found):
    return found.devices(), found.committed


@pytest.mark.parametrize("committed", ["mapped", "keys", "shared"])
def test_it_runs_on_the_device_that_holds_its_inputs(used, committed):
    for device in jax.devices()[1:]:
        given = {"mapped": POINTS, "shared": np.ones(3)}
        given["keys"] = jax.random.split(jax.random.key(0), 6)
        given[committed] = jax.device_put(given[committed], device)

        def fn(x, key, shared):
            noise = jax.random.normal(key) if committed == "keys" else 0
            return x * jnp.cos(shared) + jnp.cumsum(jnp.arange(3.0)) + noise

        args = given["mapped"], given["keys"] if committed == "keys" else POINTS, given["shared"]
        used.clear()
        ours, plain = (
            batch(fn, (0, 0, None), chunk_size=1)(*args),
            jax.vmap(fn, (0, 0, None))(*args),
        )
        assert used == {device} and placed(ours) == ({device}, True)
        assert_allclose(ours, plain)


def test_it_runs_on_the_default_device(used):
    points = jnp.asarray(POINTS)
    for device in jax.devices():
        used.clear()
        with jax.default_device(device):
            found = batch(lambda x: 2.0 * x, chunk_size=1)(points)
        assert used == {device} and placed(found) == ({device}, False)
        assert_allclose(found, 2 * POINTS)


@pytest.mark.slow
def test_clearing_the_caches_frees_what_was_compiled():
    def compiled_after_clearing():
        jax.clear_caches()
        gc.collect()
        return len(get_backend().live_executables())

    before = compiled_after_clearing()
    batch(jnp.cumsum)(POINTS)
    assert len(get_backend().live_executables()) > before
    assert compiled_after_clearing() == before


@jax.custom_vjp
def floored(x, level):
    return jnp.maximum(x, level)


floored.defvjp(
    lambda x, level: (floored(x, level), x > level),
    lambda free, change: (free * change, jnp.sum(~free * change)),
)

# Each is built from a traced number.
SETS = {
    "curved": lambda r: [jaxsip.Ball(0.0, r), jaxsip.Ellipsoid(0.0, r * np.eye(3))],
    "projection": lambda r: [
        jaxsip.Projection(lambda x: jnp.linalg.solve(r * np.eye(3), jax.nn.relu(x))),
        jaxsip.Preimage(lambda x: r * jnp.diff(x), jaxsip.L1Ball(0.0, 1.0)),
    ],
    "sublevel": lambda r: jaxsip.Sublevel(lambda x: jnp.abs(x).sum() - r),
    "rows": lambda r: jaxsip.Halfspaces(POINTS, r),
    "soft rows": lambda r: jaxsip.Soft(jaxsip.Halfspaces(POINTS, r), 1.0),
}


@pytest.fixture
def checking_leaks(monkeypatch):
    # JAX takes minutes to explain a leak.
    monkeypatch.setattr("jax._src.core._why_alive", lambda *_: "")
    with jax.checking_leaks():
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_a_solve_and_its_gradient_leak_no_tracer(checking_leaks, name):
    def loss(x, r):
        return nearest_point(x, SETS[name](r)).x.sum()

    jax.eval_shape(batch(jax.grad(loss, (0, 1))), POINTS, np.ones(6))


@pytest.mark.slow
def test_sparse_rows_leak_no_tracer(checking_leaks):
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(499, 500))

    def loss(x):
        return nearest_point(x, jaxsip.Polyhedron(steps, -0.1, 0.1)).x.sum()

    jax.eval_shape(jax.vmap(jax.grad(loss)), np.ones((2, 500)))


@pytest.mark.slow
@pytest.mark.parametrize("around", [lambda call: call, jax.grad])
def test_batch_leaks_no_tracer(checking_leaks, around):
    def total(r):
        def fn(x):
            inside = jaxsip.Projection(lambda z: floored(z, r)).project(jax.nn.relu(x))
            return jnp.linalg.solve(jnp.diag(1 + x**2), inside)

        return batch(fn, chunk_size=2)(POINTS).sum()

    assert np.isfinite(around(total)(0.5))
