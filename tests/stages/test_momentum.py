"""Large problems behind linear maps, against a soft threshold found by bisection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsip
from jaxsip._qp.l1_bounds import L1Bounds
from tests.reference import assert_solved

FAST = jaxsip.Hybrid(fallback=False)


def removed_by_a_ball(offsets, radius):
    def excess(level):
        return np.maximum(np.abs(offsets) - level, 0).sum() - radius

    level = 0 if excess(0) <= 0 else scipy.optimize.brentq(excess, 0, np.abs(offsets).max())
    return np.clip(offsets, -level, level)


@pytest.mark.parametrize("guess", [0.0, 0.7, 1e6])
@pytest.mark.parametrize("radius", [0.0, 1e-20, 40.0, np.inf])
def test_the_threshold_is_found_from_any_guess(guess, radius):
    values, center = np.random.default_rng(0).standard_normal((2, 1, 1203))
    covered = (np.arange(1203) % 3 > 0)[None] * 1.0
    ball = L1Bounds(jnp.asarray(center), jnp.asarray(covered), jnp.array([radius]))
    removed, _ = jax.jit(L1Bounds.removed)(ball, values, jnp.array([guess]))
    assert_allclose(removed, removed_by_a_ball(covered * (values - center), radius), atol=2e-3)


@pytest.mark.slow
def test_a_shifted_ball_on_part_of_a_map_with_its_derivative_on_several_devices():
    rng = np.random.default_rng(0)
    starts, center = rng.standard_normal((3, 40, 30)), rng.standard_normal((20, 40))
    ball = jaxsip.At(lambda image: image[:20], jaxsip.L1Ball(center, 300.0))
    inside = jaxsip.Preimage(lambda x: 3 * x.T, ball, 0.5)

    def solve(x0):
        found, change = jax.jvp(lambda x: jaxsip.nearest_point(x, inside, FAST), (x0,), (x0,))
        return found, change.x

    def answer(starts):
        removed = [removed_by_a_ball(3 * x.T[:20] + 0.5 - center, 300).T / 3 for x in starts]
        return starts - np.pad(removed, [(0, 0), (0, 0), (0, 10)])

    found, change = jaxsip.batch(solve, devices=jax.devices())(starts)
    assert_solved(found, answer(starts))
    assert_allclose(change, (answer(starts * (1 + 1e-7)) - answer(starts)) / 1e-7, atol=1e-3)
