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
