"""Functions that are finite only where another set holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Sublevel, find_point, nearest_point
from tests.reference import assert_solved


def entropy_floor(share):
    """On the simplex in two dimensions, this keeps both entries at most `share`."""
    floor = -xlogy(share, share) - xlogy(1 - share, 1 - share)
    return [jaxsip.Simplex(), Sublevel(lambda p: floor + xlogy(p, p).sum())]


@pytest.mark.slow
def test_an_entropy_floor_from_any_start_and_its_derivative():
    solve = jax.jit(jax.value_and_grad(lambda s, x: nearest_point(x, entropy_floor(s)).x[0]))
    with jax.enable_x64(False):
        for x0 in ([1, 0], [0.999, 0.001], [2, 0.1], [4, -7]):
            assert_allclose(solve(0.8, np.float32(x0)), (0.8, 1), atol=1e-3)


@pytest.mark.slow
def test_a_shallow_cut_at_the_edge_of_a_domain_is_not_convergence():
    sets = [jaxsip.Box(0.0, np.inf), Sublevel(lambda x: -jnp.log(x).sum())]
    assert_solved(nearest_point([-1.0, -1.0], sets), [1, 1])
    assert np.prod(find_point([0.0, 1e-30], sets).check().x) >= 1 - 1e-6
