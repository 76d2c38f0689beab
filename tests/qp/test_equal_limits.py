"""Equalities beside bounds, however they are written."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from experiments import workloads
from tests.reference import polyhedral_projection


@pytest.mark.slow
def test_equal_limits_do_as_well_as_affine_and_an_odd_instance_is_right_too():
    work = workloads.mpc(24, steps=8)
    rows, limits, targets = work.shared["A"], work.shared["limits"], work.per_instance["b"]
    lower = targets - (np.arange(24) == 1)[:, None]

    def as_limits(x, lower, upper):
        sets = [jaxsip.Polyhedron(rows, lower, upper), jaxsip.Box(-limits, limits)]
        return jaxsip.nearest_point(x, sets)

    found = jaxsip.batch(as_limits)(work.x0, lower, targets).check()
    full = np.vstack([rows, np.eye(len(limits))])
    for x0, low, high, x in zip(work.x0, lower, targets, found.x, strict=True):
        expected = polyhedral_projection(x0, full, np.r_[low, -limits], np.r_[high, limits])
        assert_allclose(x, expected, atol=1e-6)
    assert np.all(np.abs(found.x) <= limits)
    affine = jax.vmap(lambda x, own: jaxsip.nearest_point(x, work.sets(work.shared, own)))
    assert np.median(found.steps) <= 1.2 * np.median(affine(work.x0, work.per_instance).steps)


def test_constraints_that_cannot_bind_are_left_out_unless_an_instance_limits_them():
    rng, size = np.random.default_rng(0), 130
    rows, inside = rng.standard_normal((size, size)), rng.uniform(-0.5, 0.5, size)
    slack = np.where(np.arange(size) < 110, 0, 0.5)
    lower, upper = rows @ inside - slack, rows @ inside + slack
    limits = np.tile(np.where(np.arange(size) < 30, 0.6, np.inf), (3, 1))
    limits[2] = 0.55
    x0 = 3 * rng.standard_normal((3, size))

    def solve(x, limit):
        sets = [jaxsip.Polyhedron(rows, lower, upper), jaxsip.Box(-limit, limit)]
        return jaxsip.nearest_point(x, sets, jaxsip.Hybrid(fallback=False))

    found = jaxsip.batch(solve, chunk_size=1)(x0, limits).check()
    full = np.vstack([rows, np.eye(size)])
    for start, limit, x in zip(x0, limits, found.x, strict=True):
        expected = polyhedral_projection(start, full, np.r_[lower, -limit], np.r_[upper, limit])
        assert_allclose(x, expected, atol=1e-6)
