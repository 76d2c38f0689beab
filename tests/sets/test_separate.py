"""Sets `At` separate entries are solved as their product, but each keeps its own results."""

import operator

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, At, Ball, Status, nearest_point
from jaxsip._problem.gathering import gather
from jaxsip._problem.lowering import lower
from jaxsip._sets.space import Space

COUNT = 6
RNG = np.random.default_rng(0)
CENTERS, X0 = RNG.standard_normal((2, COUNT, 3))
RADII = np.linspace(0.5, 3.0, COUNT)
# The sets are listed in another order than the rows of x.
ORDER = [3, 0, 5, 1, 4, 2]


def balls(radii=RADII):
    return [At(operator.itemgetter(k), Ball(CENTERS[k], radii[k])) for k in ORDER]


def duals_of(sets, point):
    space = Space.of(point)
    return sum(t.size for t in lower(gather(sets, space, in_order=False), space, in_order=False)[0])


def test_only_sets_that_do_not_overlap_share_a_dual_vector():
    assert duals_of(balls(), X0) == X0.size
    pairs = [At(lambda x, k=k: x[k : k + 2], Ball(0.0, 1.0)) for k in range(COUNT - 1)]
    assert duals_of(pairs, X0) == len(pairs) * X0.size


def test_each_set_has_its_own_multiplier_derivative_and_flaw():
    def solve(radii):
        return nearest_point(X0, balls(radii), multipliers=True)

    offsets = X0 - CENTERS
    lengths = np.linalg.norm(offsets, axis=1)
    answer = CENTERS + offsets * np.minimum(RADII / lengths, 1)[:, None]
    found = solve(RADII).check()
    assert_allclose(found.x, answer)
    assert_allclose(found.multipliers, (X0 - answer)[ORDER], atol=1e-12)
    slopes = jax.jvp(lambda radii: solve(radii).x, (RADII,), (np.ones(COUNT),))[1]
    assert_allclose(slopes, offsets * ((lengths > RADII) / lengths)[:, None], atol=1e-12)
    empty = solve(RADII * np.where(np.arange(COUNT) == 5, -1, 1))
    assert empty.status == Status.INFEASIBLE
    assert empty.certificate.conflict.tolist() == [k == 5 for k in ORDER]


def test_subtrees_with_complex_leaves_and_soft_sets():
    point = {"a": X0[:, 0] + 1j * X0[:, 1], "b": X0[:, 2]}
    sets = [
        jaxsip.Soft(At(lambda p, k=k: (p["b"][k], p["a"][k]), Ball(0.0, 0.3)), 0.5) for k in ORDER
    ]
    lengths = np.linalg.norm(X0, axis=1)
    kept = 1 - np.clip(lengths - 0.3, 0, 0.5) / lengths
    found = nearest_point(point, sets, multipliers=True).check()
    assert_allclose(found.x["a"], kept * point["a"], atol=1e-8)
    assert_allclose([own[1] for own in found.multipliers], ((1 - kept) * point["a"])[ORDER], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("metric", [None, np.linspace(1.0, 3.0, 3)])
def test_the_certificate_has_a_true_halfspace_for_each_set(metric):
    row = RNG.standard_normal((COUNT, 3)) * (np.arange(COUNT) != 1)[:, None]
    reach = np.vdot(row, CENTERS) + RADII @ np.linalg.norm(row, axis=1)
    found = nearest_point(X0, [*balls(), Affine(row.ravel(), reach + 1)], metric=metric)
    proof = jax.device_get(found.certificate)
    assert found.status == Status.INFEASIBLE
    assert proof.conflict.tolist() == [k != 1 for k in ORDER] + [True]
    assert np.abs(proof.normals.sum(axis=0)).max() < 1e-12 and proof.offsets.sum() < 0
    for k, normal, offset in zip(ORDER, proof.normals, proof.offsets, strict=False):
        own = normal.reshape(COUNT, 3)
        assert not np.delete(own, k, axis=0).any()
        assert own[k] @ CENTERS[k] + RADII[k] * np.linalg.norm(own[k]) <= offset + 1e-12


@pytest.mark.slow
def test_a_solution_keeps_its_size_and_is_a_warm_start():
    sets = [*balls(), Affine(np.ones(X0.size), 1.0)]
    cold = nearest_point(X0, sets).check()
    # That is the size from the releases that gave each set a dual vector.
    assert cold.memory.size == X0.size + 2 * (COUNT * X0.size + 1)
    assert nearest_point(X0, sets, warm_start=cold).check().steps < cold.steps / 2
