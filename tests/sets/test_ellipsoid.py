"""Ellipsoids whose variables have different units."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsip import Ellipsoid, Status, nearest_point
from tests.reference import ACCURACY, assert_solved, both_precisions


@both_precisions
@pytest.mark.parametrize("size", [3, 40])
def test_the_projection_is_accurate_in_each_variable(size, dtype):
    project = jax.jit(lambda x, form: Ellipsoid(0.0, form).project(x))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        units, factor = 10 ** rng.uniform(-4, 4, size), rng.standard_normal((size, 2 * size))
        form, z = factor @ factor.T, rng.standard_normal(size)
        z /= np.sqrt(z @ form @ z)
        normal = form @ z / units
        x0 = units * z + normal / np.abs(normal / units).max()
        found = project(x0.astype(dtype), (form / np.outer(units, units)).astype(dtype))
        assert_allclose(found / units, z, atol=ACCURACY[dtype] * np.abs(z).max())


def test_a_singular_float32_form_is_valid_and_a_graded_indefinite_one_is_not():
    along, x0 = np.array([0.1, 0.7, 0.3]), np.full(3, 3.0)
    slab = Ellipsoid(0.0, np.outer(along, along).astype("float32"))
    assert_solved(nearest_point(x0, slab), x0 - along * (along @ x0 - 1) / (along @ along))
    saddle = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1e20]], "float32")
    assert nearest_point(x0, Ellipsoid(0.0, saddle)).status == Status.INVALID_INPUT


@pytest.mark.parametrize(("dtype", "far"), [("float32", 1e4), ("float64", 1e9)])
def test_rounding_does_not_close_a_cylinder_far_along_its_axis(dtype, far):
    solved = 0
    for seed in range(400):
        rng = np.random.default_rng(seed)
        across = np.linalg.qr(rng.standard_normal((5, 2)))[0]
        x0 = far * rng.standard_normal(5)
        radial = across @ (x0 @ across)
        answer = x0 - radial + radial / np.linalg.norm(radial)
        cylinder, x0 = Ellipsoid(0.0, across @ across.T), x0.astype(dtype)
        assert_allclose(cylinder.project(x0), answer, atol=ACCURACY[dtype] * far)
        found = nearest_point(x0, cylinder)
        assert found.status in (Status.CONVERGED, Status.STALLED)
        if found.converged:
            assert_allclose(found.x, answer, atol=ACCURACY[dtype] * far)
            solved += 1
    # Rounding decides which solves stall. About 240 converge, with a standard deviation of 10.
    assert solved >= 205
