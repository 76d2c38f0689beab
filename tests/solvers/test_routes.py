"""Which route each kind of problem takes, as the log reports it. A change here is to be timed."""

import logging
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsip
from experiments import models, programs, workloads
from experiments.accelerator import routes as device_checks
from jaxsip import Affine, Ball, Box, Halfspaces, LeastSquares, Linear, Quadratic, Soft, Sublevel
from jaxsip._linalg.sparse import has_sparse
from jaxsip._sets.linear import following_patterns
from jaxsip._solvers import pipeline, routes

DIRECT = "direct projection"
ACTIVE_SET, PROXIMAL = "active-set method", "proximal active-set method"
SPARSE_INTERIOR, DENSE_INTERIOR = "sparse interior-point method", "dense interior-point method"
NEWTON, SPARSE_NEWTON = "dense Newton method", "sparse Newton method"
MATRIX_FREE_NEWTON = "matrix-free Newton method"
SWEEP, L1_SWEEP = "Dykstra sweep", "Dykstra sweep with 1-norm balls"
DUAL_GRADIENT = "accelerated dual gradient method"
MASS_PROJECTION, BUNDLE = "Algorithm 5.1", "Algorithm 3.1"

WORKLOADS = {
    "lens": [SWEEP, NEWTON],
    "lens-projection": [SWEEP, NEWTON],
    "lens-function": [SWEEP, NEWTON],
    "quartic": [SWEEP, NEWTON],
    "corners": [SWEEP, NEWTON],
    "dc3": [ACTIVE_SET],
    "dc3-box": [ACTIVE_SET],
    "dc3-large": [SWEEP, ACTIVE_SET],
    "mpc-long": [ACTIVE_SET],
    "mpc-weighted": [ACTIVE_SET],
    "safety": [ACTIVE_SET],
    "safety-soft": [ACTIVE_SET],
    "portfolio": [SWEEP, NEWTON],
    "rebalance": [L1_SWEEP, NEWTON],
    "landing": [SPARSE_INTERIOR, NEWTON],
    "correlation": [SWEEP, NEWTON],
    "denoise": [DUAL_GRADIENT, MATRIX_FREE_NEWTON],
}


def chain(size):
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    return Halfspaces(steps, 1.0)


def rows(count, size):
    return Halfspaces(np.ones((count, size)), 1.0)


def scattered_rows(density):
    return Halfspaces(scipy.sparse.random_array((3000, 270), density=density, rng=0), 1.0)


def soft_rows(count):
    return Soft(Affine(np.ones((count, 20)), 1.0), 1.0)


def fit(count, size):
    return LeastSquares(np.ones((count, size)), 1.0)


UNIT_BALL, UNIT_BOX, KINKED = Ball(0.0, 1.0), Box(0, 1), Sublevel(lambda x: abs(x).sum() - 1)
OWN_BOX = jaxsip.Projection(lambda x: x.clip(0, 1))
NEAREST, ANY = "nearest", "any"

# The size of x, the objective, the sets and the route.
KINDS = {
    "one set": (5, NEAREST, jaxsip.Simplex(), [DIRECT]),
    "two boxes": (5, NEAREST, [UNIT_BOX, Box(-1, 0.5)], [DIRECT]),
    "a kink": (5, NEAREST, KINKED, [SWEEP, NEWTON, BUNDLE]),
    "a large box with few rows": (80, NEAREST, [UNIT_BOX, rows(6, 80)], [SWEEP, ACTIVE_SET]),
    "sparse rows": (3000, NEAREST, chain(3000), [SPARSE_INTERIOR]),
    "sparse rows and a ball": (3000, NEAREST, [chain(3000), UNIT_BALL], [SPARSE_NEWTON]),
    "fewer of them and a ball": (600, NEAREST, [chain(600), UNIT_BALL], [SWEEP, NEWTON]),
    "soft sparse rows": (900, NEAREST, Soft(chain(900), 1.0), [SPARSE_NEWTON]),
    "many soft rows": (20, NEAREST, soft_rows(3000), [NEWTON]),
    "a soft ball": (5, NEAREST, [Soft(UNIT_BALL, 1.0), UNIT_BOX], [NEWTON]),
    "any point of one set": (5, ANY, UNIT_BALL, [DIRECT]),
    "any point of a polyhedron": (5, ANY, rows(8, 5), [ACTIVE_SET]),
    "any point of two sets": (5, ANY, [UNIT_BALL, UNIT_BOX], [MASS_PROJECTION, NEWTON]),
    "any point of a large box": (80, ANY, [UNIT_BOX, rows(6, 80)], [MASS_PROJECTION, ACTIVE_SET]),
    "any point of crowded sparse rows": (270, ANY, scattered_rows(0.1), [ACTIVE_SET]),
    "any point of sparse rows": (270, ANY, scattered_rows(0.01), [SPARSE_INTERIOR]),
    "any point of those and a ball": (
        3000, ANY, [chain(3000), UNIT_BALL], [MASS_PROJECTION, SPARSE_NEWTON]
    ),
    "a cost without sets": (5, Quadratic(1.0), [], [PROXIMAL]),
    "a cost on a box": (5, Linear(1.0), UNIT_BOX, [PROXIMAL]),
    "a dense LP": (300, Linear(1.0), rows(300, 300), [PROXIMAL]),
    "a large dense LP": (500, Linear(1.0), rows(300, 500), [DENSE_INTERIOR]),
    "a large dense QP": (500, Quadratic(1.0), rows(300, 500), [PROXIMAL]),
    "a wide fit": (500, fit(50, 500), UNIT_BOX, [DENSE_INTERIOR]),
    "a tall fit": (500, fit(600, 500), UNIT_BOX, [PROXIMAL]),
    "a sparse LP": (3000, Linear(1.0), chain(3000), [SPARSE_INTERIOR]),
    "a large LP with few rows": (3000, Linear(1.0), rows(3, 3000), [SPARSE_INTERIOR]),
    "a dense cost on sparse rows": (900, fit(900, 900), chain(900), [PROXIMAL]),
    "a cost on soft rows": (20, Linear(0.0), soft_rows(1000), [PROXIMAL]),
    "a small sparse LP": (100, Linear(1.0), chain(100), [SPARSE_INTERIOR]),
    "a cost on many soft rows": (20, Linear(0.0), soft_rows(3000), [SPARSE_INTERIOR]),
    "a cost on a ball": (5, Linear(1.0), UNIT_BALL, [SPARSE_INTERIOR]),
    "a cost on a user's set": (5, Linear(1.0), OWN_BOX, [NEWTON]),
    "a cost on a kink": (5, Linear(1.0), KINKED, [NEWTON, BUNDLE]),
    "a cost on sparse rows and a ball": (
        900, Linear(1.0), [chain(900), UNIT_BALL], [SPARSE_INTERIOR]
    ),
    "a cost on sparse rows and a user's set": (
        900, Linear(1.0), [chain(900), OWN_BOX], [SPARSE_NEWTON]
    ),
    "a tall fit in a ball": (1200, fit(1200, 1200), UNIT_BALL, [DENSE_INTERIOR]),
    "a tall fit in a user's set": (1200, fit(1200, 1200), OWN_BOX, [NEWTON]),
    "a wide fit in a user's set": (1200, fit(50, 1200), OWN_BOX, [MATRIX_FREE_NEWTON]),
}  # fmt: skip


@pytest.fixture
def logged(caplog, monkeypatch):
    """Returns the function that traces a solve as far as its log line, and returns that."""

    class Chosen(Exception):
        pass

    def stop(*_):
        raise Chosen

    def line(solve, x0):
        caplog.clear()
        pipeline.solve.clear_cache()
        with caplog.at_level(logging.INFO, "jaxsip"), pytest.raises(Chosen):
            jax.eval_shape(solve, x0)
        (message,) = caplog.messages
        return message

    monkeypatch.setattr(pipeline, "pose", stop)
    return line


@pytest.fixture
def route_of(logged):
    def route(solve, x0):
        method, fallback = re.search(
            r"Method: (.*)\. Fallback: (.*)\.$", logged(solve, x0)
        ).groups()
        return [method, *([] if fallback == "none" else fallback.split(", then "))]

    return route


def solver_of(objective, sets):
    if objective in (NEAREST, ANY):
        entry = jaxsip.nearest_point if objective == NEAREST else jaxsip.find_point
        return lambda x0: entry(x0, sets)
    return lambda x0: jaxsip.minimize(objective, x0, sets)


def projection_of(work):
    sets = work.sets(work.shared, work.instance(0))
    return lambda x0: jaxsip.nearest_point(x0, sets, metric=work.metric), work.x0[0]


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_workloads(route_of, name):
    assert route_of(*projection_of(workloads.WORKLOADS[name](batch=1))) == WORKLOADS[name]


@pytest.mark.parametrize("name", ["quadruped", "svm", "cvar"])
def test_the_programs(route_of, name):
    work = programs.PROGRAMS[name](batch=1)
    cost, sets = (make(work.shared, work.instance(0)) for make in (work.cost, work.sets))
    assert route_of(solver_of(cost, sets), work.x0[0]) == [PROXIMAL]


@pytest.mark.parametrize("name", models.MODELS)
def test_the_models(route_of, name):
    work = models.MODELS[name](batch=1)
    cost, sets = (make(work.shared, work.instance(0)) for make in (work.cost, work.sets))
    expected = DENSE_INTERIOR if name.startswith("max-cut") else SPARSE_INTERIOR
    assert route_of(solver_of(cost, sets), work.x0[0]) == [expected]


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_problem(route_of, name):
    size, objective, sets, route = KINDS[name]
    assert route_of(solver_of(objective, sets), np.zeros(size)) == route


def test_these_tests_reach_every_row_of_the_table(route_of, monkeypatch):
    reached = set()

    def noting(applies, build):
        return applies, lambda structure: reached.add(applies) or build(structure)

    monkeypatch.setattr(routes, "ROUTES", [noting(*row) for row in routes.ROUTES])
    for size, objective, sets, _ in KINDS.values():
        route_of(solver_of(objective, sets), np.zeros(size))
    for name in ("rebalance", "landing", "denoise"):
        route_of(*projection_of(workloads.WORKLOADS[name](batch=1)))
    assert reached == {applies for applies, _ in routes.ROUTES}


def test_the_checks_of_a_device_reach_every_default_stage(route_of):
    found = {
        name
        for check in device_checks.ROUTES.values()
        for name in route_of(lambda x0, check=check: check.solve(x0, 1.0), np.ones(check.shape))
    }
    assert found >= {
        DIRECT, ACTIVE_SET, PROXIMAL, SPARSE_INTERIOR, NEWTON, DENSE_INTERIOR, SWEEP, L1_SWEEP,
        DUAL_GRADIENT, MASS_PROJECTION, BUNDLE,
    }  # fmt: skip


PLAIN = [
    (jaxsip.nearest_point, jaxsip.Hybrid(fallback=False), SWEEP),
    (jaxsip.nearest_point, jaxsip.Dykstra(), "Dykstra's method"),
    (jaxsip.nearest_point, jaxsip.OuterApproximation(), BUNDLE),
    (jaxsip.find_point, jaxsip.MassProjection(fallback=False), MASS_PROJECTION),
    (jaxsip.find_point, jaxsip.ModifiedAlternating(), "Algorithm 4.1"),
    (jaxsip.find_point, jaxsip.AlternatingProjections(), "alternating projections"),
]


@pytest.mark.parametrize(("entry", "solver", "name"), PLAIN)
def test_a_solver_that_the_user_chooses_has_no_fallback(route_of, entry, solver, name):
    assert route_of(lambda x0: entry(x0, [UNIT_BALL, UNIT_BOX], solver), np.zeros(3)) == [name]


def test_the_manual_uses_the_names_of_the_log():
    manual = (Path(__file__).parents[2] / "docs/method.md").read_text()
    pinned = [*WORKLOADS.values(), *(kind[-1] for kind in KINDS.values())]
    names = {name for route in pinned for name in route} | {name for *_, name in PLAIN}
    assert {name for name in names if f"*{name}*" not in manual} == set()


def test_the_log_gives_the_sizes(logged):
    sets = [Affine(np.ones(3000), 1.0), chain(3000), UNIT_BOX, UNIT_BALL, Ball(0.1, 1.0)]
    assert logged(solver_of(Linear(1.0), sets), np.zeros(3000, "float32")) == (
        "minimize in float32: 3,000 variables, 1 equality row, 2,999 sparse inequality rows, "
        f"bounds, 2 other sets. Method: {SPARSE_INTERIOR}. Fallback: none."
    )


def test_a_solve_is_logged_once_when_it_is_traced_and_only_at_level_info(caplog):
    def solve(gap):
        sets = [UNIT_BALL, Ball([2.0 + gap, 0.0], 1.0)]
        # No other test has this limit, so none has left a trace in JAX's cache.
        return jaxsip.nearest_point(jnp.array([0.0, 3.0]), sets, max_steps=4321)

    with caplog.at_level(logging.INFO, "jaxsip"):
        assert solve(-0.5).converged
        assert solve(0.5).status == jaxsip.Status.INFEASIBLE
    line = (
        f"nearest_point in float64: 2 variables, 2 other sets. Method: {SWEEP}. Fallback: {NEWTON}."
    )
    assert caplog.record_tuples == [("jaxsip", logging.INFO, line)]


def test_small_sparse_rows_keep_their_pattern_only_among_their_like():
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(199, 200))
    sets = [jaxsip.Polyhedron(steps, -0.1, 0.1), jaxsip.Box(0, 1)]
    assert isinstance(sets[0].A, np.ndarray)
    assert following_patterns(sets)[0].A.values.size == steps.nnz
    assert not has_sparse(following_patterns([*sets, jaxsip.Affine(np.ones(200), 1)]))
