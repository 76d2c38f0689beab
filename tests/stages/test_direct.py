"""A lone set is its own projection, with the checks and the derivative of any other solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Status, nearest_point


@pytest.mark.parametrize("solve", [nearest_point, jaxsip.find_point])
def test_each_instance_gets_its_own_status(solve):
    starts = np.array([[3.0, 4.0], [0.1, 0.2], [np.nan, 0.0], [3.0, 4.0]])
    found = jax.vmap(lambda x, r: solve(x, jaxsip.Ball(0.0, r)))(starts, np.array([1.0, 1, 1, -1]))
    assert list(found.status) == [0, 0, Status.INVALID_INPUT, Status.INFEASIBLE]
    assert list(found.steps) == [1, 0, 0, 0]
    assert_allclose(found.x[:2], [[0.6, 0.8], [0.1, 0.2]])


def test_a_simplex_has_its_multiplier_its_jacobian_and_the_memory_of_its_rows():
    x0 = np.array([1.0, 0.5, -1e300])
    found = nearest_point(x0, jaxsip.Simplex(), multipliers=True).check()
    assert_allclose(found.x, [0.75, 0.25, 0])
    assert_allclose(found.multipliers[0], x0 - found.x)
    slopes = jax.jacrev(lambda x: nearest_point(x, jaxsip.Simplex(), warm_start=found).x)(x0)
    assert_allclose(slopes, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-12)
    # A stored solution has a multiplier and a trend for each bound and for the sum.
    assert found.memory.shape == (3 + 2 * 4,)


def test_a_projection_that_rounds_from_far_away_is_repeated():
    normal = np.float32([0.6, 0.8])
    plane = jaxsip.Projection(lambda x: x - (x @ normal - 1) * normal)
    found = nearest_point(np.float32([60_000.3, 80_000.9]), plane).check()
    assert abs(np.float64(found.x) @ [0.6, 0.8] - 1) < 2e-5


@pytest.mark.parametrize("function", [lambda x: x / jnp.linalg.norm(x), lambda x: x / 2, jnp.sqrt])
def test_what_is_no_convex_projection_does_not_converge(function):
    assert not nearest_point([-0.3, 0.4], jaxsip.Projection(function)).converged


def test_a_huge_entry_that_turns_out_to_be_no_mask():
    # Up to a height of 1,000 this set is a half-plane, and its side then turns inward.
    def project(x):
        corner, side = jnp.array([0.0, 1e3]), jnp.array([-1.0, 1.0]) / 2**0.5
        below = jnp.array([jnp.minimum(x[0], 0), jnp.minimum(x[1], 1e3)])
        along = corner + jnp.maximum((x - corner) @ side, 0) * side
        return jnp.where(x[1] <= 1e3, below, jnp.where((x - corner).sum() <= 0, x, along))

    for x0 in ([1e9, 0.5], [0.5, 1e9], [-1e9, 3e9]):
        found = nearest_point(x0, jaxsip.Projection(project)).check()
        assert_allclose(found.x, project(jnp.array(x0)), rtol=1e-9)


@pytest.mark.parametrize("huge", [-1e5, -1e9])
def test_a_route_without_a_fallback_goes_on_from_a_huge_entry_that_a_row_lifts(huge):
    # The row keeps the first entry off its bound, so clamping that entry proves nothing.
    sets = [jaxsip.Box(0, 1), jaxsip.Halfspaces([-1.0, -1.0], -1.5)]
    found = nearest_point([huge, 0.5], [*sets, jaxsip.Soft(jaxsip.Ball(0.0, 0.5), 1.0)]).check()
    assert_allclose(found.x, [0.5, 1.0], atol=1e-6)
