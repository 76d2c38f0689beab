"""What can be checked of GPUs and TPUs without one: that programs lower, and how."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Status, _batch, find_point, nearest_point
from jaxsip._batching.chunks import Chunked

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


def test_the_fallback_in_its_batched_form(monkeypatch):
    """On an accelerator the sure stages run on all instances together. Take that path here."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))

    def solve(distance):
        return nearest_point(
            [1.0, 2.0, 0.0, 0.0, 0.0], [jaxsip.Ball(0, 1), jaxsip.Affine(np.eye(5)[0], distance)]
        )

    def solve_rows(limit):
        return find_point(np.ones(5), jaxsip.Halfspaces(np.outer([1, -1], np.ones(5)), [limit, 0]))

    found = jax.vmap(solve)(np.array([0.6, 1.1, np.nan]))
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_INPUT]
    assert_allclose(found.x[0, :2], [0.6, 0.8])
    rows = jax.vmap(solve_rows)(np.array([1.0, -1.0]))
    assert rows.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


def test_an_accelerator_gets_one_stream_and_large_chunks(monkeypatch):
    monkeypatch.setattr(_batch, "_platform", lambda *_: "gpu")
    calls, in_threads = [], _batch.in_threads

    def spy(chunked: Chunked, threads, *rest):
        calls.append((chunked.size, threads))
        return in_threads(chunked, threads, *rest)

    monkeypatch.setattr(_batch, "in_threads", spy)
    assert_allclose(jaxsip.batch(jnp.sum)(np.ones((50_000, 7))), 7)
    assert calls == [(50_000, 1)]
