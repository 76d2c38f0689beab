"""The stages for curved sets: users' own, many small cones, sparse rows and images."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxsip
from experiments import workloads
from experiments.benchmark import reference
from jaxsip import Status, nearest_point
from tests.reference import assert_solved, both_precisions, smooth_projection

FAST = jaxsip.Hybrid(fallback=False)


def solved(work, solver=None, dtype="float64"):
    solve = jax.vmap(lambda x, own: nearest_point(x, work.sets(work.shared, own), solver))
    return jax.jit(solve)(work.x0.astype(dtype), work.per_instance)


@both_precisions
@pytest.mark.parametrize("name", ["lens-projection", "lens-function"])
def test_a_users_balls_take_about_as_many_steps_as_ours(name, dtype):
    work = workloads.WORKLOADS[name](512, seed=1, size=30)
    found = solved(work, FAST, dtype)
    assert np.all(found.converged) and np.max(found.steps) <= 12
    first = jax.tree.map(lambda leaf: leaf[:32], found)
    assert_solved(first, reference.nearest_points(work, 32), work.x0[:32])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quartic", "corners"])
def test_a_users_sets_that_are_not_round_agree_with_their_cone_program(name):
    work = workloads.WORKLOADS[name](8, seed=1, size=12)
    assert_solved(solved(work), reference.nearest_points(work, 8), work.x0)


@pytest.mark.parametrize(("dtype", "rim"), [("float32", 1e-2), ("float64", 1e-3)])
def test_a_thin_wedge_of_balls_takes_a_few_steps(dtype, rim):
    # Two balls that overlap slightly meet in a disc, whose rim is nearest to any start above it.
    radii, starts = np.array([0.5, 3.0]), np.random.default_rng(0).normal(0, 0.1, (64, 12))
    starts[:, 0] *= 0.01
    centers = np.outer([1, -1] * np.sqrt(radii**2 - rim**2), np.eye(12)[0])
    sets = [jaxsip.Ball(*ball) for ball in zip(centers, radii, strict=True)]
    found = jax.vmap(lambda x: nearest_point(x, sets, FAST))(starts.astype(dtype))
    across = starts * (np.arange(12) > 0)
    assert np.median(found.steps) <= 7
    assert_solved(found, rim * across / np.linalg.norm(across, axis=1, keepdims=True), starts)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 0.3])
def test_a_thin_wedge_of_nearly_round_projections_needs_no_fallback(spread):
    rng = np.random.default_rng(0)
    weights, normals = (1 + spread * rng.random((4, 12))) ** -2, rng.standard_normal((4, 12))
    centers = (normals - normals.mean(axis=0)) / weights
    centers *= (1 - 1e-5) / np.sqrt(np.sum(weights * centers**2, axis=1, keepdims=True))
    sets = [
        jaxsip.Projection(lambda x, c, w: jaxsip.Ellipsoid(c, jnp.diag(w)).project(x), *data)
        for data in zip(centers, weights, strict=True)
    ]
    starts = rng.standard_normal((8, 12))
    found = jax.vmap(lambda x: nearest_point(x, sets, FAST))(starts)

    def inside(x):
        return 1 - np.sum(weights * (x - centers) ** 2, axis=1)

    assert_solved(found, [smooth_projection(x0, inside) for x0 in starts], starts)


AXES = np.array([1.0, 2.0, 3.0, 0.5])
NOT_ROUND = {
    "ellipsoid": (jaxsip.Ellipsoid(0, np.diag(AXES**-2)), lambda x: 1 - np.sum((x / AXES) ** 2)),
    "cone": (jaxsip.SecondOrderCone(), lambda x: x[0] - np.sqrt(x[1:] @ x[1:] + 1e-30)),
    "cube": (jaxsip.Box(-0.5, 0.5), lambda x: 0.25 - x**2),
}


@pytest.mark.parametrize("name", NOT_ROUND)
def test_projections_that_are_not_round_need_no_fallback(name):
    (inner, inside), center = NOT_ROUND[name], np.array([0.9, 0.9, 0.2, 0.6])
    sets = [jaxsip.Projection(inner.project), jaxsip.Ball(center, 0.8)]
    starts = 3 * np.random.default_rng(0).standard_normal((8, 4))
    found = jax.vmap(lambda x: nearest_point(x, sets, FAST))(starts)

    def both(x):
        return np.append(inside(x), 0.64 - np.sum((x - center) ** 2))

    assert_solved(found, [smooth_projection(x0, both) for x0 in starts], starts)


def with_near_misses(work, clearances):
    """Sets the first heights, so that full thrust clears the ground by these amounts."""
    targets, times = work.per_instance["b"], 0.3 * np.arange(20)
    falling = np.flatnonzero(targets[:, 5] < -1.2)[: len(clearances)]
    lowest = np.min(0.09 + (targets[falling, 5, None] + 0.6) * times + times**2 / 2, axis=1)
    targets[falling, 2] = np.array(clearances) - lowest


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["landing", "rebalance"])
def test_mixtures_converge_or_are_proved_empty(name, dtype):
    work = workloads.WORKLOADS[name](48, seed=1)
    if name == "landing":
        with_near_misses(work, [-0.01, -0.007, 0.007, 0.01, 0.012, 0.015])
    found, expected = solved(work, dtype=dtype), reference.nearest_points(work, 48)
    empty = np.isnan(expected[:, 0])
    assert empty.any() == (name == "landing") and np.all(found.status[empty] == Status.INFEASIBLE)
    for k in np.flatnonzero(~empty):
        assert_solved(jax.tree.map(lambda leaf, k=k: leaf[k], found), expected[k], work.x0[k])


@pytest.mark.slow
def test_small_cones_beside_sparse_rows():
    rng, count = np.random.default_rng(0), 1500
    across = rng.standard_normal((count, 2))
    lengths, touches = np.linalg.norm(across, axis=1), rng.random(count) < 0.4
    answer = np.c_[lengths + ~touches, across].ravel()
    rows = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 3, 7], shape=(count, 3 * count))
    normals = touches[:, None] * np.c_[-lengths, across]
    x0 = answer + normals.ravel() + rng.standard_normal(count) @ rows
    cones = jaxsip.At(lambda x: x.reshape(-1, 3), jaxsip.Each(jaxsip.SecondOrderCone()))
    assert_solved(nearest_point(x0, [jaxsip.Affine(rows, rows @ answer), cones]), answer)


def test_a_badly_scaled_matrix_inequality():
    scales = np.outer([1e3, 1e-2], [1e3, 1e-2])
    slopes = np.stack([[[0.0, 1], [1, 0]], [[1, 0], [0, -1]]], axis=-1)
    disc = jaxsip.Preimage(scales[..., None] * slopes, jaxsip.PSDCone(), scales * np.eye(2))
    assert_solved(nearest_point(np.float32([3, 4]), disc), [0.6, 0.8])


@both_precisions
def test_an_image_under_a_bound_on_its_variation(dtype):
    # Two flat halves move toward each other, since any other change would add variation.
    rng, halves = np.random.default_rng(0), np.sign(np.arange(48) - 23.5) * np.ones((48, 1))
    noise = 1e-3 * rng.standard_normal((48, 24))
    x0 = halves + np.tile(noise - noise.mean(), 2)
    smooth = jaxsip.Preimage(workloads.differences, jaxsip.L1Ball(0, 48 * 1.2))
    found = nearest_point(x0.astype(dtype), [jaxsip.Box(-9, 0.5), smooth], FAST)
    assert_solved(found, 0.6 * halves - 0.1)


def test_without_the_fallback_a_gap_stalls():
    sets = [jaxsip.Ball(0, 1), jaxsip.Halfspaces([1.0, 0.0], -2)]
    assert nearest_point([1.0, 1.0], sets, FAST).status == Status.STALLED


def test_a_corner_of_functions_that_face_each_other_lies_within_them():
    centers = np.array([[0.999, 0], [-0.999, 0], [-0.999, 0]])
    sets = jaxsip.Sublevel(lambda x: jnp.sum((x[None] - centers) ** 2, axis=1) - 1)
    corner = np.array([0, np.sqrt(1 - 0.999**2) + 1e-12])
    found = jaxsip.find_point(corner, sets)
    assert found.converged and found.steps == 0


@pytest.mark.parametrize("solve", [nearest_point, jaxsip.find_point])
def test_an_endless_ball_and_one_around_the_start_change_nothing(solve):
    sets = [jaxsip.Ball(0, 1), jaxsip.Ball(0, np.inf), jaxsip.Ball([3.0, 4.0], 4.5)]
    found = solve([3.0, 4.0], sets)
    assert_solved(found, [0.6, 0.8])
    assert found.steps <= 3
