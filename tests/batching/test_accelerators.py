"""What can be checked of GPUs and TPUs without one: that programs lower, and how."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from experiments import workloads
from experiments.benchmark import reference
from jaxsip import Status, _batch, find_point, nearest_point
from jaxsip._batching.chunks import Chunked
from jaxsip._tracing import rare
from tests.reference import assert_solved

pytestmark = pytest.mark.slow

ROWS = np.arange(8.0).reshape(2, 4)
POLYHEDRAL = [jaxsip.Affine(ROWS[0], 1), jaxsip.Halfspaces(ROWS, 2)]
CURVED = [
    jaxsip.Affine(ROWS[0], 1),
    jaxsip.Ellipsoid(0, np.eye(4)),
    jaxsip.PSDCone(),
    jaxsip.NuclearBall(2),
    jaxsip.Preimage(lambda x: x @ ROWS, jaxsip.L1Ball(0, 1)),
]
SMOOTH = [jaxsip.Box(0, 1), jaxsip.Sublevel(lambda x: jnp.trace(x @ x.T) - 1)]
CASES = {
    "Hybrid, polyhedral": (jaxsip.Hybrid(), POLYHEDRAL),
    "Hybrid, curved": (jaxsip.Hybrid(), CURVED),
    "Dykstra": (jaxsip.Dykstra(), POLYHEDRAL),
    "OuterApproximation": (jaxsip.OuterApproximation(), SMOOTH),
    "MassProjection": (jaxsip.MassProjection(), SMOOTH),
    "ModifiedAlternating": (jaxsip.ModifiedAlternating(), POLYHEDRAL),
    "AlternatingProjections": (jaxsip.AlternatingProjections(), POLYHEDRAL),
}


@pytest.mark.parametrize("name", CASES)
def test_solvers_and_gradients_lower_without_callbacks_or_coarse_products(name):
    solver, sets = CASES[name]

    def loss(x, sets):
        if solver._nearest:
            return nearest_point(x, sets, solver).x.sum()
        return find_point(x, sets, solver, unroll=True).x.sum()

    mapped = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))
    traced = mapped.trace(np.ones((3, 2, 2), "float32"), sets)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text and "lapack" not in text
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.fixture
def as_accelerator(monkeypatch):
    """Takes the path for accelerators here."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    monkeypatch.setattr(_batch, "_platform", lambda *_: "gpu")
    jax.clear_caches()
    yield
    monkeypatch.undo()
    jax.clear_caches()


def test_the_fallback_in_groups(as_accelerator, monkeypatch):
    monkeypatch.setattr(rare, "_GROUP_BYTES", 30_000)

    def solve(distance):
        return nearest_point(
            [1.0, 2.0, 0.0, 0.0, 0.0], [jaxsip.Ball(0, 1), jaxsip.Affine(np.eye(5)[0], distance)]
        )

    def solve_rows(limit):
        return find_point(np.ones(5), jaxsip.Halfspaces(np.outer([1, -1], np.ones(5)), [limit, 0]))

    found = jax.vmap(solve)(np.array([0.6, 1.1, np.nan] * 5))
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_INPUT] * 5
    assert_allclose(found.x[0, :2], [0.6, 0.8])
    rows = jax.vmap(solve_rows)(np.array([1.0, -1.0]))
    assert rows.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


@pytest.mark.parametrize("name", ["dc3-box", "safety", "portfolio"])
def test_loops_in_blocks_reach_the_reference(as_accelerator, name):
    work = workloads.WORKLOADS[name](16)

    def solve(x0, own):
        return nearest_point(x0, work.sets(work.shared, own), jaxsip.Hybrid(fallback=False))

    found = jaxsip.batch(solve)(work.x0, work.per_instance)
    assert_solved(found, reference.nearest_points(work, 16))


def test_a_default_chunk_needs_under_four_gibibytes(as_accelerator):
    sets = [jaxsip.Ball(0.0, 1.0), jaxsip.Ball(np.full(500, 500**-0.5), 1.0)]
    solve = jax.jit(jaxsip.batch(lambda x: nearest_point(x, sets).x))
    compiled = solve.lower(jax.ShapeDtypeStruct((32_000, 500), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 << 30


def test_an_accelerator_gets_one_stream_and_large_chunks(monkeypatch):
    monkeypatch.setattr(_batch, "_platform", lambda *_: "gpu")
    calls, in_threads = [], _batch.in_threads

    def spy(chunked: Chunked, threads, *rest):
        calls.append((chunked.size, threads))
        return in_threads(chunked, threads, *rest)

    monkeypatch.setattr(_batch, "in_threads", spy)
    assert_allclose(jaxsip.batch(jnp.sum)(np.ones((50_000, 7))), 7)
    assert calls == [(50_000, 1)]
