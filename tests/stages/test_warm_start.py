"""`warm_start` changes the work, not the answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from experiments import workloads
from jaxsip import Ball, Box, Status, nearest_point

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["lens", "safety", "dc3", "portfolio"])
def test_it_halves_the_steps_on_a_drifting_problem_and_never_harms(name):
    work = workloads.WORKLOADS[name](batch=2, seed=1)
    sets = work.sets(work.shared, work.instance(0))
    start, other = work.x0
    starts = start + 1e-4 * np.arange(1, 21)[:, None] * (other - start)

    @jax.jit
    def track(first, starts):
        def step(previous, x):
            solution = nearest_point(x, sets, warm_start=previous)
            return solution, solution

        return jax.lax.scan(step, first, starts)[1]

    cold = jaxsip.batch(lambda x: nearest_point(x, sets))(np.vstack([starts, other])).check()
    first, stale = (jax.tree.map(lambda leaf, i=i: leaf[i], cold) for i in (0, -1))
    warm = track(first, starts).check()
    assert_allclose(warm.x, cold.x[:-1], atol=1e-6)
    assert 2 * warm.steps.sum() <= cold.steps[:-1].sum()

    failed = dataclasses.replace(first, x=first.x * np.nan, status=jnp.int32(Status.INVALID_INPUT))
    wild = dataclasses.replace(first, memory=1e6 * first.memory[::-1])
    for bad in (stale, failed, wild):
        found = track(bad, starts).check()
        assert_allclose(found.x, cold.x[:-1], atol=1e-6)
        assert found.steps[0] <= 1.5 * cold.steps[0] + 1


def test_a_warm_start_of_another_shape_is_refused():
    earlier = nearest_point([3.0, 4.0], Box(0, 1))
    with pytest.raises(ValueError, match=r"warm_start\.x"):
        nearest_point([3.0], Box(0, 1), warm_start=earlier)
    with pytest.raises(ValueError, match="same kinds"):
        nearest_point([3.0, 4.0], [Box(0, 1), Ball(0, 1)], warm_start=earlier)
