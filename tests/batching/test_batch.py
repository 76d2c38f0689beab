"""`batch` gives what `jax.vmap` gives, in chunks, threads and devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxsip
from experiments import workloads
from jaxsip import Ball, Status, batch, nearest_point
from jaxsip._batching import threads
from jaxsip._tracing.program import operations

STARTS = 3 * np.random.default_rng(0).standard_normal((11, 2))
LENGTHS = np.linalg.norm(STARTS, axis=1, keepdims=True)


def clipped(x, radius=1.0):
    return nearest_point(x, Ball(0, radius), jaxsip.Dykstra()).x


def expected(radius=1.0):
    return STARTS * np.minimum(1, radius / LENGTHS)


def test_it_matches_vmap_over_starts_and_parameters():
    work = workloads.safety(70)
    work.per_instance["h"][3] = -9
    work.x0[40, 0] = np.nan

    def solve(x, own):
        return nearest_point(x, work.sets(work.shared, own))

    ours, plain = (m(solve)(work.x0, work.per_instance) for m in (batch, jax.vmap))
    assert np.flatnonzero(ours.status).tolist() == [3, 40]
    assert ours.status[np.array([3, 40])].tolist() == [Status.INFEASIBLE, Status.INVALID_INPUT]
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), ours, plain)
    assert "68 CONVERGED, 1 INFEASIBLE, 1 INVALID_INPUT" in str(ours)
    with pytest.raises(jaxsip.SolveError, match=r"2 of 70(.|\n)*1 INFEASIBLE: .*conflict"):
        ours.check()


@pytest.mark.parametrize("chunk_size", [1, 4, 100])
def test_any_chunk_size_with_shared_and_static_arguments(chunk_size):
    def fn(tree, scale, power, mode):
        assert mode == "sum"
        return {"total": scale * (tree["a"] ** power).sum() + tree["b"], "shared": 2 * scale}

    mapped = batch(fn, (0, None, None, None), chunk_size=chunk_size)
    for call in (mapped, jax.jit(mapped, static_argnums=(2, 3))):
        found = call({"a": STARTS, "b": np.arange(11)}, 0.5, 2, "sum")
        assert_allclose(found["total"], 0.5 * LENGTHS[:, 0] ** 2 + np.arange(11))
        assert found["shared"].tolist() == [1] * 11


def test_random_keys_and_plain_lists():
    keys = jax.random.split(jax.random.key(0), 5)
    assert_allclose(batch(jax.random.uniform)(keys), jax.vmap(jax.random.uniform)(keys))
    assert batch(jnp.sum)([[1.0, 2.0], [3.0, 4.0]]).tolist() == [3, 7]


def test_an_empty_batch():
    solution = batch(lambda x: nearest_point(x, Ball(0, 1)))(np.zeros((0, 3)))
    assert solution.check().x.shape == (0, 3)
    assert "empty batch" in str(solution)


def test_a_new_lambda_or_new_values_do_not_compile_again(compilations):
    def run(radius):
        return batch(lambda x: clipped(x, radius))(STARTS)

    run(np.array(1.0))
    with compilations() as names:
        assert_allclose(run(np.array(2.0)), expected(2))
    assert not names


def test_shared_work_stays_outside_the_loop_over_chunks():
    def solve(x, form):
        sets = jaxsip.Ellipsoid(0.0, form)
        return nearest_point(x, sets, jaxsip.Dykstra(), max_steps=5).x

    traced = jax.make_jaxpr(batch(solve, (0, None), chunk_size=4))(STARTS[:8], np.eye(2))
    loop = next(e for e in operations(traced.jaxpr) if e.params.get("length") == 2)
    assert "eigh" in str(traced)
    assert "while" in str(loop) and "eigh" not in str(loop)


def test_only_the_instances_that_need_the_fallback_run_again(monkeypatch):
    radii, groups = np.full(70, 2.0), []
    radii[[3, 69]] = 0.5
    share_out = threads._share_out
    monkeypatch.setattr(threads, "_share_out", lambda *a: groups.append(a[1]) or share_out(*a))

    def solve(radius):
        return nearest_point([0.0, 3.0], [jaxsip.Ball(0.0, 1.0), jaxsip.Ball([2.0, 0.0], radius)])

    found = batch(solve)(radii)
    assert np.flatnonzero(found.status).tolist() == [3, 69]
    assert set(np.concatenate(groups[1])) == {0, 3, 69}


def test_progress(capsys):
    assert_allclose(batch(clipped, chunk_size=2, progress=True)(STARTS), expected())
    assert capsys.readouterr().err.endswith("11/11\n")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: batch(jnp.add)(np.ones(2), np.ones(3)), "one leading length"),
        (lambda: batch(jnp.add)(np.ones(2), 1.0), "None in in_axes"),
        (lambda: batch(jnp.sin, 1)(np.ones((2, 2))), "0 or None"),
        (lambda: batch(jnp.sin, chunk_size=0), "chunk_size"),
        (lambda: batch(jnp.sin, devices=[]), "devices"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_uneven_batches_and_gradients_on_several_devices():
    assert len(jax.devices()) == 3
    mapped = batch(clipped, (0, None), devices=jax.devices())
    assert_allclose(mapped(STARTS, 1.0), expected())
    found = jax.jit(jax.grad(lambda radius: mapped(STARTS, radius).sum()))(1.0)
    assert_allclose(found, np.sum(STARTS / LENGTHS * (LENGTHS > 1)))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_inputs_stay_where_they_are(kind):
    sharding = NamedSharding(jax.make_mesh((3,), ("data",), (kind,)), PartitionSpec("data"))
    starts = jax.device_put(STARTS[:9], sharding)
    mapped = batch(lambda x: nearest_point(x, Ball(0, 1)).x)
    compiled = jax.jit(mapped).lower(starts).compile()
    for found in (mapped(starts), compiled(starts)):
        assert_allclose(found, expected()[:9])
        assert found.sharding.is_equivalent_to(sharding, 2)
    assert not any(op in compiled.as_text() for op in ("all-reduce", "all-gather", "all-to-all"))
