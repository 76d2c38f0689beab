"""The active-set stage in batches, against an interior-point solver and closed forms."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, Box, Halfspaces, Polyhedron, Status, nearest_point
from tests.reference import assert_solved, both_precisions, polyhedral_projection
from tests.untidy import FAMILIES


def within_box(x0, rows, lower, upper, limit=1.0):
    ones = np.full(len(x0), limit)
    stacked = np.vstack([rows, np.eye(len(x0))]), np.r_[lower, -ones], np.r_[upper, ones]
    return polyhedral_projection(x0, *stacked)


def tangent_projector(rows, metric):
    """The Jacobian by x0 of the nearest point, where these rows bind."""
    roots = np.sqrt(metric)
    scaled = rows / roots
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    return (np.eye(len(roots)) - np.linalg.pinv(scaled, 1e-9) @ scaled) * roots / roots[:, None]


def binding(x, rows, lower, upper, margin=1e-6):
    values = rows @ x
    return rows[(values > upper - margin) | (values < lower + margin)]


def test_an_instance_leaves_nothing_behind_for_the_next():
    rng = np.random.default_rng(0)
    rows, limits = rng.standard_normal((12, 9, 5)), rng.uniform(0.1, 1, (12, 9))
    x0 = 3 * rng.standard_normal((12, 5))
    rows[0, 2, 1], x0[4], limits[6] = np.nan, 1e150 * x0[4], -1e300
    rows[2, 1], limits[2, :2] = -rows[2, 0], -1
    rows[8] = rows[8, 0] + 1e-15 * rows[8]

    found = jax.vmap(lambda x, A, b: nearest_point(x, [Halfspaces(A, b), Box(-1, 1)]))(
        x0, rows, limits
    )
    assert found.status[:3:2].tolist() == [Status.INVALID_INPUT, Status.INFEASIBLE]
    assert found.converged[1::2].all()
    for k in range(1, 12, 2):
        expected = within_box(x0[k], rows[k], np.full(9, -np.inf), limits[k])
        assert_allclose(found.x[k], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["shared", "many dependent", "own"])
def test_equalities_with_their_jacobians_and_certificates(form):
    rng, size = np.random.default_rng(1), 14
    planes = rng.standard_normal((4, 5, size))
    planes = planes if form == "own" else np.tile(planes[0], (4, 1, 1))
    # One row depends on the others, or more of them than the subspace has room for.
    extra = 7 if form == "many dependent" else 1
    planes = np.concatenate([planes, rng.standard_normal((extra, 5)) @ planes], axis=1)
    values = np.einsum("brn,bn->br", planes, rng.uniform(-0.5, 0.5, (4, size)))
    values[3] *= 1000
    x0 = 1.5 * rng.standard_normal((4, size))

    def solve(x, A, b):
        solution = nearest_point(x, [Affine(A, b), Box(-1, 1)])
        return solution.x, solution

    axis = 0 if form == "own" else None
    mapped = jax.vmap(jax.jacrev(solve, has_aux=True), (0, axis, 0))
    jacobians, found = jax.jit(mapped)(x0, planes if form == "own" else planes[0], values)
    assert found.status.tolist() == [0, 0, 0, Status.INFEASIBLE]
    for k in range(3):
        expected = within_box(x0[k], planes[k, :5], values[k, :5], values[k, :5])
        assert_allclose(found.x[k], expected, atol=1e-7)
        held = np.vstack([planes[k], binding(expected, np.eye(size), -1, 1)])
        assert_allclose(jacobians[k], tangent_projector(held, np.ones(size)), atol=1e-9)
    weights = found.certificate.multipliers[3]
    assert weights @ values[3] + np.abs(weights @ planes[3]).sum() < 0


@pytest.mark.slow
def test_very_sparse_rows_with_equal_limits_and_an_odd_instance():
    rng, size = np.random.default_rng(2), 150
    rows = scipy.sparse.diags_array([1.0, -0.6], offsets=[0, 3], shape=(140, size)).tocsr()
    centers = rng.uniform(-0.5, 0.5, (4, size)) @ rows.T
    widths = np.tile(np.where(np.arange(140) < 125, 0, 0.1), (4, 1))
    widths[2, 7] = 0.3
    lower, upper, x0 = centers - widths, centers + widths, 2 * rng.standard_normal((4, size))
    metric, way = rng.uniform(0.5, 2, size), rng.standard_normal(size)

    def loss(x, lower, upper):
        solution = nearest_point(x, [Polyhedron(rows, lower, upper), Box(-1, 1)], metric=metric)
        return solution.x @ way, solution

    gradients, found = jaxsip.batch(jax.grad(loss, has_aux=True))(x0, lower, upper)
    full, ones, roots = np.vstack([rows.toarray(), np.eye(size)]), np.ones(size), np.sqrt(metric)
    for k, x in enumerate(found.check().x):
        limits = np.r_[lower[k], -ones], np.r_[upper[k], ones]
        expected = polyhedral_projection(roots * x0[k], full / roots, *limits) / roots
        assert_allclose(x, expected, atol=1e-6)
        jacobian = tangent_projector(binding(expected, full, *limits), metric)
        assert_allclose(gradients[k], way @ jacobian, atol=1e-8)


@both_precisions
def test_a_pooled_fit_has_the_gradient_of_its_weighted_mean(dtype):
    weights, rising = np.array([1e6, 1, 5e5]), Halfspaces(-np.diff(np.eye(3), axis=0), 0)
    first = jax.grad(lambda data: nearest_point(data, rising, metric=weights).x[0])
    assert_allclose(first(np.array([3, 2, 1], dtype)), weights / weights.sum(), atol=1e-4)


def test_a_row_that_the_equalities_all_but_fix_still_counts_in_the_gradient():
    sets = [Affine([1.0, 0, 0], 0), Halfspaces([1.0, 2e-12, 0], 0)]
    total = jax.value_and_grad(lambda x: nearest_point(x, sets).x.sum())
    value, gradient = total(np.array([1, 1e6, 1]))
    assert_allclose([value, *gradient], [1, 0, 0, 1], atol=1e-6)


def test_a_far_start_that_only_looks_masked_is_solved_as_given():
    case = FAMILIES["far start: small polyhedron"](179)
    assert_solved(nearest_point(case.x0, case.sets), case.answer, case.x0)


def test_any_point_is_found_far_beyond_the_start():
    wedge = Halfspaces([[0.0, 1.0], [-1e-5, -1.0]], [0.0, -1.0])
    found = jaxsip.find_point(np.zeros(2, "float32"), wedge).check()
    assert_allclose(found.x, [1e5, 0], rtol=1e-3, atol=1e-3)


def test_a_plain_vmap_over_devices():
    rng = np.random.default_rng(3)
    rows, x0 = rng.standard_normal((6, 4)), 2 * rng.standard_normal((6, 4))
    spread = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "batch"), jax.P("batch"))
    solve = jax.vmap(lambda x: nearest_point(x, [Halfspaces(rows, 0.3), Box(-1, 1)]))
    found = jax.jit(solve)(jax.device_put(x0, spread)).check()
    expected = [within_box(x, rows, np.full(6, -np.inf), np.full(6, 0.3)) for x in x0]
    assert_allclose(found.x, expected, atol=1e-7)
