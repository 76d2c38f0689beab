"""What each solver promises, on problems with a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxsip
from experiments import workloads
from jaxsip import Ball, Status, find_point, nearest_point
from tests.reference import assert_solved, polyhedral_projection

LENS = [Ball([-0.9, 0.0], 1.0), Ball([0.9, 0.0], 1.0)]
TIP = np.array([0, np.sqrt(1 - 0.9**2)])
STARTS = np.array([[0.3, 3.0], [-0.5, 2.0], [0.0, 0.0]])
FINDERS = [
    jaxsip.MassProjection(),
    jaxsip.MassProjection(0, fallback=False),
    jaxsip.ModifiedAlternating(),
    jaxsip.ModifiedAlternating("cyclic"),
    jaxsip.AlternatingProjections(),
]
PROJECTORS = [
    jaxsip.Hybrid(),
    jaxsip.Dykstra(),
    jaxsip.OuterApproximation(),
    jaxsip.OuterApproximation(0, "cyclic"),
    jaxsip.OuterApproximation(1, "farthest"),
]


def lens_violation(x):
    return np.maximum(norm(np.stack([np.abs(x[..., 0]) + 0.9, x[..., 1]]), axis=0) - 1, 0)


def assert_history(solution):
    path = np.asarray(solution.history.x)
    assert_allclose(path[:, 0], STARTS)
    assert_allclose(solution.history.violation, lens_violation(path), atol=1e-14)
    assert solution.steps[-1] == 0
    for own, steps, x in zip(path, solution.steps, solution.x, strict=True):
        assert np.all(own[steps:] == np.asarray(x))


@pytest.mark.parametrize("solver", FINDERS, ids=str)
def test_finders_are_fejer_monotone(solver):
    solution = jax.vmap(lambda x: find_point(x, LENS, solver, history=True))(STARTS).check()
    assert_history(solution)
    assert lens_violation(np.asarray(solution.x)).max() <= 4e-9
    for member in (TIP, -TIP, [0.1, 0], [-0.1, 0]):
        assert np.diff(norm(np.asarray(solution.history.x) - member, axis=-1)).max() <= 1e-12


@pytest.mark.parametrize("solver", PROJECTORS, ids=str)
def test_projectors_find_the_nearest_point(solver):
    solution = jax.vmap(lambda x: nearest_point(x, LENS, solver, history=True))(STARTS)
    assert_history(solution)
    assert_solved(solution, [TIP, TIP, [0, 0]])


def test_mass_projection_is_superlinear_on_curved_sets():
    work = workloads.lens(1, margin=0.05)
    solution = find_point(work.x0[0], work.sets(work.shared, {}), rtol=1e-15, history=True).check()
    violations = np.asarray(solution.history.violation[: solution.steps + 1])
    ratios = violations[1:] / violations[:-1]
    assert np.all(np.diff(ratios[-4:-1]) < 0)
    assert ratios[-3:].min() < 1e-4


def test_mass_projection_ends_finitely_on_cones():
    line = jaxsip.Projection(lambda x: (x[0] + x[2]) / 2 * jnp.array([1.0, 0.0, 1.0]))
    plane = jaxsip.Projection(lambda x: x.at[2].set(0))
    solution = find_point([4, -1, 0], [line, plane]).check()
    assert solution.steps == 3
    assert norm(solution.x) < 1e-14


@pytest.mark.parametrize("solver", [jaxsip.Dykstra(), jaxsip.OuterApproximation(3)], ids=str)
@pytest.mark.slow
def test_a_slow_solver_is_honest_about_its_error(solver):
    work = workloads.lens(1)
    x0, sets = work.x0[0], work.sets(work.shared, {})
    solution = nearest_point(x0, sets, solver, max_steps=12)
    error = norm(solution.x - nearest_point(x0, sets).check().x)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 12)
    assert 1e-6 < error < 100 * solution.residual


def test_an_unreachable_tolerance_is_not_granted():
    work = workloads.lens(1)
    solution = nearest_point(work.x0[0], work.sets(work.shared, {}), rtol=1e-20, atol=0)
    assert solution.status == Status.STALLED
    assert solution.violation < 1e-12


# tests/stages/test_curved.py has these.
CURVED = {
    "lens-projection",
    "lens-function",
    "quartic",
    "corners",
    "landing",
    "rebalance",
    "denoise",
    "deblur",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in workloads.WORKLOADS if n not in CURVED])
def test_float32_keeps_its_promise_on_the_workloads(name):
    count = {"dc3-large": 4, "grid-1354": 2}.get(name, 32)
    work = workloads.WORKLOADS[name](batch=count, seed=5)
    solve = jaxsip.batch(
        lambda x, own: nearest_point(x, work.sets(work.shared, own), metric=work.metric)
    )
    exact = solve(work.x0, work.per_instance).check().x.reshape(len(work.x0), -1)
    single = solve(work.x0.astype("float32"), work.per_instance)
    scale = np.maximum(1, norm(work.x0.reshape(exact.shape), axis=1))
    accurate = norm(single.x.reshape(exact.shape) - exact, axis=1) <= 1e-3 * scale
    # The largest grid is too ill-conditioned for a factorisation in float32, and may say so.
    admitted = (single.status == Status.STALLED) & (name == "grid-1354")
    assert np.all(single.converged & accurate | admitted)


@pytest.mark.slow
def test_constraint_set_of_a_degenerate_linear_program():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((240, 120)) * (rng.random((240, 120)) < 0.05)
    rows *= 10 ** rng.uniform(-2, 2, (240, 1)) * 10 ** rng.uniform(-1.5, 1.5, 120)
    vertex = np.maximum(rng.standard_normal(120), 0)
    upper = rows @ vertex + np.abs(rows).sum(axis=1) * (rng.random(240) < 0.4)
    lower = np.where(np.arange(240) < 40, rows @ vertex, -np.inf)
    upper[:40] = lower[:40]
    # Far more constraints meet at the vertex than it takes to define it.
    weights = rng.random(240) * (upper == rows @ vertex) / np.maximum(norm(rows, axis=1), 1e-9)
    x0 = vertex + weights @ rows - rng.random(120) * (vertex == 0)
    sets = [jaxsip.Polyhedron(rows, lower, upper), jaxsip.Box(0, np.inf)]
    assert_solved(nearest_point(x0, sets), vertex, x0)
    assert find_point(x0, sets).converged


def test_many_more_rows_than_dimensions():
    rng = np.random.default_rng(0)
    rows, x0 = rng.standard_normal((400, 30)), 5 * rng.standard_normal(30)
    answer = polyhedral_projection(x0, rows, np.full(400, -np.inf), np.ones(400))
    assert_solved(nearest_point(x0, jaxsip.Halfspaces(rows, 1)), answer, x0)


@pytest.mark.parametrize("solver", [None, jaxsip.Dykstra(), jaxsip.OuterApproximation(2)], ids=str)
def test_a_long_list_of_like_sets(solver):
    centers = np.random.default_rng(0).uniform(-0.2, 0.2, (40, 2))
    sets = [Ball(center, 1.5) for center in centers] + [Ball(s.center, 1.0) for s in LENS]
    assert_solved(nearest_point(STARTS[0], sets, solver, max_steps=100_000), TIP, STARTS[0])


def test_a_large_box_stays_a_clip():
    x0 = np.random.default_rng(0).standard_normal(200_000)
    found = nearest_point(x0, [jaxsip.Box(0, np.inf), Ball(0, 1)])
    assert_solved(found, np.maximum(x0, 0) / norm(np.maximum(x0, 0)))


@pytest.mark.parametrize(
    "name", ["lens-thin", pytest.param("lens-projection", marks=pytest.mark.slow)]
)
def test_the_default_finder_enters_a_thin_wedge_sooner_and_never_moves_away(name):
    work = workloads.WORKLOADS[name](16, seed=2, size=30)
    sets, centers = work.sets(work.shared, {}), work.shared["centers"]
    found = jax.vmap(lambda x: find_point(x, sets, history=True, max_steps=7))(work.x0).check()
    assert np.max(norm(np.asarray(found.x)[:, None] - centers[None], axis=-1)) <= 1 + 1e-9
    # The origin lies in all the balls.
    assert np.diff(norm(np.asarray(found.history.x), axis=-1)).max() <= 0
