"""Derivatives where a bound of a domain moves, or scales differ widely, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

from jaxsip import At, Ball, Box, Halfspaces, Preimage, Soft, Sublevel, nearest_point

pytestmark = pytest.mark.slow


def _slope(fn, at, step=1e-5):
    return (fn(at + step) - fn(at - step)) / (2 * step)


def test_a_function_keeps_its_curvature_across_a_bound_of_its_domain():
    x0 = np.array([2, 0.3, -0.5, 0.1])

    def solved(least):
        mean = Sublevel(lambda x: 1 - jnp.exp(jnp.mean(jnp.log(x))))
        found = nearest_point(x0, [Box(least, 5.0), mean], multipliers=True)
        return jnp.append(found.x, found.multipliers[0][2])

    def expected(least):
        def point(price):
            return np.maximum((x0 + np.sqrt(x0**2 + 4 * price)) / 2, least)

        (price,) = fsolve(lambda price: np.log(point(price)).sum(), 0.5, xtol=1e-12)
        return np.append(point(price), x0[2] - least + price / least)

    assert_allclose(jax.jit(jax.jacfwd(solved))(0.6), _slope(expected, 0.6), atol=1e-6)


def test_forward_mode_tells_a_small_angle_from_none_in_float32():
    # The ellipse meets the bound at an angle of 1e-3, where x[1] = 30 sqrt(radius^2 - 0.36).
    def solved(radius):
        ellipse = Preimage(jnp.diag(jnp.array([1 / 0.03, 1 / 30])), Ball(0.0, radius))
        bound = Box(jnp.array([0.018, -99]), 99)
        return nearest_point(jnp.array([-5000, 24.2]), [bound, ellipse]).x

    with jax.enable_x64(False):
        assert_allclose(jax.jit(jax.jacfwd(solved))(1.0), [0, 30 / 0.8], rtol=5e-3)


def test_a_huge_tangent_on_free_entries_leaves_the_others_alone_in_float32():
    # The head ends on the circle where the sphere meets the plane.
    def solved(x0):
        sets = [At(lambda x: x[:3], Ball(0.0, 5.0)), Halfspaces(jnp.array([0, 0, -1.0, 0]), -3.0)]
        return nearest_point(x0, sets).x

    with jax.enable_x64(False):
        x0, tangent = jnp.array([6.0, 8, 0, 0]), jnp.array([1, 0, 1, 1e9])
        found = jax.jit(lambda t: jax.jvp(solved, (x0,), (t,))[1])(tangent)
    assert_allclose(found, [0.4 * 0.64, -0.4 * 0.48, 0, 1e9], rtol=1e-3, atol=1e-4)


def test_a_row_of_zeros_learns_though_it_is_missed_by_less_than_the_tolerance():
    def solved(row):
        sets = [Soft(Halfspaces(row[None], -1e-3), 2.0), Halfspaces(jnp.array([1.0, 0]), 0.0)]
        found = nearest_point(jnp.array([1e6, 1e6]), sets, multipliers=True)
        return found.x[1], found.multipliers[0]

    with jax.enable_x64(False):
        gradient, multiplier = jax.jit(jax.grad(solved, has_aux=True))(jnp.zeros(2))
    assert_allclose(multiplier, [2])
    assert_allclose(gradient, [0, -2])
