"""Which stages each workload takes. A change here is a change of speed, to be timed."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxsip
from experiments import programs, workloads
from experiments.accelerator import routes
from jaxsip._linalg.sparse import has_sparse
from jaxsip._sets.linear import following_patterns
from jaxsip._stages import loop

ROUTES = {
    "lens": "Sweep Newton",
    "lens-function": "Sweep Newton",
    "dc3": "ActiveSet",
    "dc3-box": "ActiveSet",
    "dc3-large": "Sweep ActiveSet",
    "mpc-long": "ActiveSet",
    "mpc-weighted": "ActiveSet",
    "safety": "ActiveSet",
    "safety-soft": "ActiveSet",
    "portfolio": "Sweep Newton",
    "rebalance": "L1Sweep Newton",
    "landing": "Newton",
    "correlation": "Sweep Newton",
    "denoise": "Momentum Newton",
}


@pytest.fixture
def route_of(monkeypatch):
    class Chosen(Exception):
        pass

    first = []

    def stop(stages, *_):
        raise Chosen(" ".join(type(stage).__name__ for stage in [*first, *stages]))

    def note(stage, problem, progress, limits):
        first[:] = [stage]
        return progress

    def route(solve, work, **options):
        sets = work.sets(work.shared, work.instance(0))
        # No other test has this limit, so none has left a trace in JAX's cache.
        with pytest.raises(Chosen) as chosen:
            jax.eval_shape(lambda x: solve(x, sets, max_steps=4321, **options), work.x0[0])
        return str(chosen.value).splitlines()[0]

    monkeypatch.setattr(loop, "run", note)
    monkeypatch.setattr(loop, "fall_back", stop)
    return route


@pytest.mark.parametrize("name", ROUTES)
def test_the_workloads(route_of, name):
    work = workloads.WORKLOADS[name](batch=1)
    assert route_of(jaxsip.nearest_point, work, metric=work.metric) == ROUTES[name]


@pytest.mark.parametrize("name", ["quadruped", "svm", "cvar"])
def test_the_programs(route_of, name):
    work = programs.PROGRAMS[name](batch=1)
    solve = functools.partial(jaxsip.minimize, work.cost(work.shared, work.instance(0)))
    assert route_of(solve, work) == "Proximal"


def test_the_checks_of_a_device_reach_every_default_stage(route_of):
    def stages(route):
        work = dataclasses.replace(workloads.lens(1), x0=np.ones((1, *route.shape)))
        return route_of(lambda x, *_, **__: route.solve(x, 1.0), work).split()

    jax.clear_caches()
    assert {stage for route in routes.ROUTES.values() for stage in stages(route)} == {
        "ActiveSet", "Cutting", "Direct", "InteriorPoint", "L1Sweep", "Momentum", "Newton", "Outer",
        "Proximal", "Sweep",
    }  # fmt: skip


def soft_fit(count):
    return jaxsip.Linear(0.0), jaxsip.Soft(jaxsip.Affine(np.ones((count, 20)), 1.0), 1.0)


@pytest.mark.parametrize(
    ("size", "cost", "sets", "route"),
    [
        (500, jaxsip.Linear(1.0), jaxsip.Halfspaces(np.ones((300, 500)), 1.0), "InteriorPoint"),
        (300, jaxsip.Linear(1.0), jaxsip.Halfspaces(np.ones((300, 300)), 1.0), "Proximal"),
        (500, jaxsip.Quadratic(1.0), jaxsip.Halfspaces(np.ones((300, 500)), 1.0), "Proximal"),
        (500, jaxsip.LeastSquares(np.ones((50, 500)), 1.0), jaxsip.Box(0, 1), "InteriorPoint"),
        (500, jaxsip.LeastSquares(np.ones((600, 500)), 1.0), jaxsip.Box(0, 1), "Proximal"),
        (20, *soft_fit(1000), "Proximal"),
        (20, *soft_fit(3000), "Newton"),
    ],
)
def test_costs_by_their_shape(route_of, size, cost, sets, route):
    work = dataclasses.replace(workloads.lens(1), x0=np.zeros((1, size)), sets=lambda *_: sets)
    assert route_of(functools.partial(jaxsip.minimize, cost), work) == route


@pytest.mark.parametrize(("share", "route"), [(0.1, "ActiveSet"), (0.01, "InteriorPoint")])
def test_sparse_rows_with_many_entries_are_written_out(route_of, share, route):
    rows = jaxsip.Halfspaces(scipy.sparse.random_array((3000, 270), density=share, rng=0), 1.0)
    work = dataclasses.replace(workloads.lens(1), x0=np.zeros((1, 270)), sets=lambda *_: rows)
    assert route_of(jaxsip.find_point, work) == route


def test_a_large_box_with_few_rows_stays_a_clip(route_of):
    work = workloads.polyhedron(1, size=80, rows=4, equalities=2)
    assert route_of(jaxsip.nearest_point, work) == "Sweep ActiveSet"


@pytest.mark.parametrize(
    ("sets", "route"),
    [
        (jaxsip.Simplex(), "Direct"),
        ([jaxsip.Box(0, 1), jaxsip.Box(-1, 0.5)], "Direct"),
        (jaxsip.Sublevel(lambda x: abs(x).sum() - 1), "Sweep Newton Outer"),
    ],
)
def test_lone_sets(route_of, sets, route):
    work = dataclasses.replace(workloads.lens(1), sets=lambda *_: sets)
    assert route_of(jaxsip.nearest_point, work) == route


def test_any_point_of_a_polyhedron_is_its_nearest(route_of):
    assert route_of(jaxsip.find_point, workloads.safety(1)) == "ActiveSet"


def test_small_sparse_rows_keep_their_pattern_only_among_their_like():
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(199, 200))
    sets = [jaxsip.Polyhedron(steps, -0.1, 0.1), jaxsip.Box(0, 1)]
    assert isinstance(sets[0].A, np.ndarray)
    assert following_patterns(sets)[0].A.values.size == steps.nnz
    assert not has_sparse(following_patterns([*sets, jaxsip.Affine(np.ones(200), 1)]))
