"""The two QP methods alone, against an interior-point solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxsip
from experiments import workloads
from jaxsip._linalg import hull
from jaxsip._qp import active_set, window
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.eliminated import Eliminated
from jaxsip._qp.linear import Clipped
from tests.planted import unit
from tests.reference import polyhedral_projection

SIZE = 10
KINDS = ["random", "zero", "duplicate", "nearly parallel", "nearly opposite"]


def cuts_of(kind, seed, count):
    """Returns cuts, relative to the origin, and a point inside them all."""
    rng = np.random.default_rng(seed)
    normals, inside = unit(rng.standard_normal((count, SIZE))), rng.standard_normal(SIZE)
    tilt = 1e-3 * rng.standard_normal((count // 2, SIZE))
    normals[1::2] = {
        "random": normals[1::2],
        "zero": 0,
        "duplicate": normals[::2],
        "nearly parallel": unit(normals[::2] + tilt),
        "nearly opposite": unit(tilt - normals[::2]),
    }[kind]
    slack = rng.uniform(0, 1e-3, count) * normals.any(axis=1)
    return normals, -normals @ inside - slack, inside


@jax.jit
def by_gradient(normals, excess, limit, linear=None):
    linear = Clipped() if linear is None else linear
    return window.project(linear, jnp.zeros(SIZE), normals, excess, tolerance=1e-13, limit=limit)


@jax.jit
def by_active_set(normals, excess):
    rows, tiny = Rows(normals, None, -excess), jnp.array(1e-14)
    return active_set.project_onto_rows(rows, jnp.zeros(SIZE), tiny, 10 * tiny, 200)


@pytest.mark.parametrize("count", [6, 24])
@pytest.mark.parametrize("kind", KINDS)
def test_both_methods_match_the_reference(kind, count):
    for seed in range(5):
        normals, excess, _ = cuts_of(kind, seed, count)
        answer = polyhedral_projection(np.zeros(SIZE), normals, np.full(count, -np.inf), -excess)
        found = by_gradient(normals, excess, 5000)
        assert not found.inconsistent
        assert_allclose(found.step, answer, atol=1e-6)
        assert_allclose(by_active_set(normals, excess).point, answer, atol=1e-6)


@pytest.mark.parametrize("count", [6, 24])
@pytest.mark.parametrize("kind", KINDS)
def test_an_inexact_solve_is_fejer_monotone(kind, count):
    for seed in range(10):
        normals, excess, inside = cuts_of(kind, seed, count)
        for limit in range(1, 8):
            step = by_gradient(normals, excess, limit).safe_step
            assert norm(inside - step) ** 2 <= norm(inside) ** 2 - norm(step) ** 2 + 1e-9
            assert norm(step) > 0 or excess.max() <= 0


def test_inconsistent_cuts_are_recognised():
    for seed in range(5):
        normals, excess, _ = cuts_of("random", seed, 6)
        total = normals[:3].sum(axis=0)
        normals[3], excess[3] = -unit(total), 0.1 - excess[:3].sum() / norm(total)
        assert by_gradient(normals, excess, 100).inconsistent
        found = by_active_set(normals, excess)
        assert found.ending == active_set.Ending.INCONSISTENT
        ray = found.farkas
        assert ray.min() >= 0 and norm(ray @ normals) < 1e-13 and ray @ excess > 0.01


@pytest.mark.parametrize("form", ["no box", "clip", "eliminated", "equal limits"])
def test_rows_equalities_and_bounds_are_exact(form):
    for seed in range(5):
        normals, excess, inside = cuts_of("random", seed, 4)
        rows = unit(np.random.default_rng(seed + 100).standard_normal((5, SIZE)))
        width = np.array([0, 0, 0.1, 0.1, 0.1])
        lower, upper = rows @ inside - width, rows @ inside + width
        margin = np.inf if form == "no box" else 0.3
        box = None if form == "no box" else Bounds(inside - margin, inside + margin)
        if form == "clip":
            linear = Clipped(Rows(rows, lower, upper), box)
        elif form == "equal limits":
            linear = jax.jit(Eliminated.of)(None, Rows(rows, lower, upper), box)
        else:
            parts = Rows(rows[:2], lower[:2], upper[:2]), Rows(rows[2:], lower[2:], upper[2:])
            linear = jax.jit(Eliminated.of)(*parts, box)
        answer = polyhedral_projection(
            np.zeros(SIZE),
            np.vstack([normals, rows, np.eye(SIZE)]),
            np.concatenate([np.full(4, -np.inf), lower, inside - margin]),
            np.concatenate([-excess, upper, inside + margin]),
        )
        assert_allclose(by_gradient(normals, excess, 1000, linear).step, answer, atol=1e-6)


@pytest.mark.parametrize("factorise", [hull.by_gram_schmidt, hull.by_pivoted_qr, hull.by_svd])
@pytest.mark.parametrize("count", [5, 14])
def test_factorisations_reveal_the_rank(factorise, count):
    rng = np.random.default_rng(0)
    matrix = unit(rng.standard_normal((count, 3)) @ rng.standard_normal((3, SIZE)))
    matrix[0] = 0
    found, x = jax.jit(factorise)(matrix), rng.standard_normal(SIZE)
    within = np.linalg.pinv(matrix) @ matrix @ x
    assert_allclose(found.solve(matrix @ x), within, atol=1e-12)
    assert_allclose(found.along(x), x - within, atol=1e-12)
    assert_allclose(found.multipliers(x) @ matrix, within, atol=1e-12)


def test_the_complement_spans_what_dependent_rows_leave_free():
    rng = np.random.default_rng(0)
    matrix = unit(rng.standard_normal((5, 3)) @ rng.standard_normal((3, SIZE)))
    basis = hull.factorise(jnp.asarray(matrix)).complement()
    assert_allclose(basis.T @ basis, np.eye(SIZE) - np.linalg.pinv(matrix) @ matrix, atol=1e-12)
    assert not basis[SIZE - 3 :].any()


@pytest.mark.slow
def test_bent_directions_do_not_jam_on_a_long_horizon():
    work = workloads.mpc(256, steps=50)
    solver = jaxsip.Hybrid(fallback=False)
    solve = jax.vmap(lambda x, own: jaxsip.nearest_point(x, work.sets(work.shared, own), solver))
    steps = solve(work.x0, work.per_instance).check().steps
    assert steps.max() < 8 * np.median(steps)
