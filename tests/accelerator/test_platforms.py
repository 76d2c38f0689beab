"""Each device gets its own program, whatever the default device is. Nothing here needs a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import _batch
from jaxsip._tracing import lapack
from jaxsip._tracing.platforms import for_each_platform, on_cpu
from jaxsip._tracing.rare import rarely

MARK = "xla_cpu_small_call"


def lowered(fn, platform, *arrays):
    return jax.jit(fn).trace(*arrays).lower(lowering_platforms=(platform,)).as_text()


@pytest.fixture(params=["cpu", "gpu"])
def any_default(request, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("mapped", [jax.vmap, jaxsip.batch])
def test_one_trace_lowers_to_the_program_of_each_device(any_default, mapped):
    sets = [jaxsip.Halfspaces([[1.0, 2.0, 3.0], [1.0, -1.0, 0.0]], 1.0), jaxsip.Box(-1.0, 1.0)]
    traced = jax.jit(mapped(lambda x: jaxsip.nearest_point(x, sets).x)).trace(np.ones((8, 3)))
    texts = [traced.lower(lowering_platforms=(own,)).as_text() for own in ("cpu", "cuda")]
    assert [MARK in text for text in texts] == [True, False]


def test_a_function_is_traced_again_only_for_the_other_kind_of_device():
    traces = []

    def fitted(x):
        traces.append(on_cpu())
        return jnp.sin(x) if on_cpu() else jnp.cos(x)

    def call(x):
        return jax.vmap(lambda x: for_each_platform(fitted, x))(x)

    assert_allclose(jax.jit(call)(np.arange(3.0)), np.sin(np.arange(3.0)))
    assert traces == [True]
    text = lowered(call, "cuda", np.arange(3.0))
    assert "cosine" in text and ".sine" not in text


def test_a_warm_batch_on_an_accelerator_compiles_nothing(monkeypatch, compilations):
    monkeypatch.setattr(_batch, "_platform", lambda *_: "gpu")
    solve = jaxsip.batch(
        lambda x: rarely(x[0] > 0, lambda: x * (2 + jnp.sign(x)), x), chunk_size=16
    )
    compiled = []
    for needy in 1, 2, 7, 16, 40:
        given = np.where(np.arange(50)[::-1, None] < needy, 1.0, -1.0) * np.ones((1, 3))
        starts = jax.device_put(given)
        with compilations() as names:
            found = solve(starts)
        compiled.append(bool(names))
        assert_allclose(found, np.where(given > 0, 3, -1))
    assert compiled == [True, False, False, False, False]


@pytest.mark.parametrize(
    ("own", "shape"), [(jaxsip.SpectralBall(1.0), (1000, 4)), (jaxsip.PSDCone(), (3, 3))]
)
def test_cusolver_gets_no_more_matrices_than_its_scratch_memory_holds(own, shape):
    text = lowered(jax.vmap(own.project), "cuda", jax.ShapeDtypeStruct((10**6, *shape), "float32"))
    stacks = re.findall(r"custom_call @cu\w*(?:gesvd|syev)\w*\(.*? : \(tensor<(\d+)x", text)
    assert stacks and max(map(int, stacks)) * max(*shape, 32) ** 2 * 4 < 1 << 30


def test_slices_of_a_stack_give_the_results_of_the_whole(monkeypatch):
    monkeypatch.setattr(lapack, "_JACOBI_BYTES", 70_000)
    roots = np.random.default_rng(0).standard_normal((2, 7, 3, 3))
    matrices = roots + roots.mT
    (eqn,) = jax.make_jaxpr(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False))(matrices).eqns

    def sliced(matrices):
        return lapack._in_slices(matrices, call=eqn.primitive, options=tuple(eqn.params.items()))

    vectors, values = sliced(matrices)
    assert "scan" in str(jax.make_jaxpr(sliced)(matrices))
    assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    assert_allclose(vectors * values[..., None, :] @ vectors.mT, matrices, atol=1e-12)


def test_a_users_backward_rule_gets_exact_products():
    plane = np.eye(3, dtype="float32") - np.float32(1 / 3)

    @jax.custom_vjp
    def project(x):
        return plane @ x

    project.defvjp(lambda x: (plane @ x, None), lambda _, slope: (slope @ jnp.asarray(plane),))
    loss = jax.grad(lambda x: jnp.sum(jaxsip.Projection(project).project(x) ** 2))
    products = re.findall(r"dot_general.*", lowered(loss, "cuda", np.ones(3, "float32")))
    assert len(products) >= 2 and all("HIGHEST, HIGHEST" in line for line in products)
