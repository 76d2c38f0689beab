"""Everyday fits, costs of zero and changes of units: no status is false, and few solves stall."""

import collections
import os

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, Box, Linear, Polyhedron, Quadratic, Status, batch, minimize
from jaxsip._solvers import routes
from jaxsip._stages.directions import LinearSolver
from tests import fits, programs
from tests.reference import ACCURACY, allowance, both_precisions

pytestmark = pytest.mark.slow

EXAMPLES = int(os.environ.get("JAXSIP_EXAMPLES", "100"))
# The measured share that stall. In these kinds, unit columns can be all but parallel.
STALLS = {
    "float32": {"polynomial": 0.08, "decays": 0.01, "collinear": 0.015},
    "float64": {"collinear": 0.055},
}


def verdicts_on_fits(dtype, count, *sets):
    cases = [(kind, fits.random_fit(k, kind, dtype)) for kind in fits.KINDS for k in range(count)]
    stacked = fits.Fit(*map(np.stack, zip(*(fit for _, fit in cases), strict=True)))
    with jax.enable_x64(dtype == "float64"):
        found = jax.device_get(batch(lambda fit: fits.solve(fit, *sets))(stacked))
    verdicts = collections.defaultdict(collections.Counter)
    for (kind, fit), x, status in zip(cases, found.x, found.status, strict=True):
        verdicts[kind][fits.verdict(fit, x, status)] += 1
    assert not any(own["false"] for own in verdicts.values()), verdicts
    return verdicts


@both_precisions
def test_random_fits(dtype, record_property):
    verdicts = verdicts_on_fits(dtype, EXAMPLES)
    for kind, own in verdicts.items():
        endings = {"CONVERGED" if name == "right" else name: n for name, n in own.items()}
        record_property("endings", (f"fits in {dtype}", kind, endings))
        assert EXAMPLES - own["right"] <= allowance(STALLS[dtype].get(kind, 0), EXAMPLES), kind


def test_a_cost_of_zero_is_not_forgiven_more_where_large_entries_cancel():
    fit = fits.random_fit(44, "wide", "float64")
    found = jax.device_get(batch(fits.solve)(jax.tree.map(lambda own: np.stack([own] * 64), fit)))
    assert fits.verdict(fit, found.x[0], found.status[0]) == "right"


def test_fits_within_a_ball_that_does_not_bind():
    verdicts = verdicts_on_fits("float64", 30, jaxsip.Ball(0.0, 1e9))
    assert all(verdicts[kind]["right"] == 30 for kind in ("decays", "units", "wide", "exact"))


def test_fits_without_a_factor(monkeypatch):
    monkeypatch.setattr(routes, "choose", routes.newton)
    monkeypatch.setattr(routes, "_linear_solver", lambda _: LinearSolver())
    jax.clear_caches()
    verdicts = verdicts_on_fits("float64", 30)
    jax.clear_caches()
    assert all(verdicts[kind]["right"] == 30 for kind in ("polynomial", "units", "wide", "exact"))


@both_precisions
@pytest.mark.parametrize("curved", [False, True])
def test_units_change_neither_the_status_nor_the_cost(curved, dtype):
    kinds = ["definite", "singular", "linear", "vertex", "unbounded", "empty"]
    cases = [programs.planted(seed, kind, curved) for kind in kinds for seed in range(10)]
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, (len(cases), programs.SIZE))
    scaled = [
        own._replace(
            Q=own.Q / np.outer(u, u), q=own.q / u, A=own.A / u, G=own.G / u, L=own.L / u,
            lower=own.lower * u, upper=own.upper * u, x0=own.x0 * u,
        )
        for (own, _), u in zip(cases, units, strict=True)
    ]  # fmt: skip
    found = batch(lambda own: programs.solve(own, curved))(programs.stacked(scaled, dtype))
    for (program, answer), status, cost in zip(cases, found.status, found.cost, strict=True):
        assert status == (answer if isinstance(answer, Status) else Status.CONVERGED)
        if status == Status.CONVERGED:
            terms = answer * (program.Q @ answer / 2 + program.q)
            assert abs(cost - terms.sum()) <= ACCURACY[dtype] * np.abs(terms).sum()


def test_results_are_in_the_users_units():
    units = np.array([1e6, 1e-5])

    def solve(price, limit, warm=None):
        sets = [jaxsip.Halfspaces([1.0, 2.0] / units, limit), Box(0.0, units)]
        cost = Linear(-np.array([1.0, 0.0]) / units - price * np.array([0.0, 1.0]) / units)
        return minimize(cost, np.zeros(2), sets, multipliers=True, warm_start=warm)

    found = solve(1.0, 2.0).check()
    assert found.x[0] == units[0] and found.x[1] == pytest.approx(units[1] / 2, rel=1e-9)
    assert_allclose(found.multipliers[0], 0.5)
    assert_allclose(found.multipliers[1], [0.5 / units[0], 0])
    assert_allclose(jax.jacfwd(lambda limit: solve(1.0, limit).x)(2.0), [0, units[1] / 2])
    assert solve(1.0, 2.0, found).steps == 1 < found.steps
    proof = solve(1.0, -1.0).certificate
    assert_allclose(proof.normals[0], -proof.normals[1])
    assert_allclose(proof.normals[0], proof.multipliers * np.array([1.0, 2.0]) / units)
    assert proof.offsets[0] == pytest.approx(-proof.multipliers[0]) and proof.offsets[0] < 0


@both_precisions
@pytest.mark.parametrize("target", [0.0, 0.7])
def test_a_cost_that_is_least_whatever_the_constraints(target, dtype):
    """The squared slacks of rows that can be met without any, measured from a target."""
    rng = np.random.default_rng(0)
    rows, weights = rng.standard_normal((100, 6, 8)), np.repeat([0.0, 1.0], [8, 6])
    limits = (rows @ rng.random((100, 8, 1)))[..., 0] - target

    def solve(own, limit):
        matrix = jax.numpy.hstack([own, -np.eye(6, dtype=dtype)])
        sets = [Polyhedron(matrix, limit - np.repeat([0, np.inf], 3), limit), Box(0.0, np.inf)]
        return minimize(Quadratic(weights, -target * weights), np.zeros(14, dtype), sets)

    found = batch(solve)(rows.astype(dtype), limits.astype(dtype)).check()
    assert_allclose(found.x[:, 8:], target, atol=ACCURACY[dtype] / 10)


def test_a_warm_start_from_a_far_larger_program_does_not_stall():
    def solve(matrix, inside, prices, size, slope, warm=None):
        upper = matrix @ (size * inside) + np.repeat([0, 1], 4)
        sets = [Polyhedron(matrix, upper - np.repeat([0, np.inf], 4), upper), Box(0.0, 10 * size)]
        cost = Quadratic(np.tile([0.0, 1.0], 6), slope * prices)
        return minimize(cost, np.zeros(12), sets, warm_start=warm)

    def draw(seed):
        rng = np.random.default_rng(seed)
        matrix = rng.integers(-3, 4, (200, 8, 12)) * (rng.random((200, 8, 12)) < 0.6)
        inside = rng.integers(4, size=(200, 12)) * (rng.random((200, 12)) < 0.5)
        return 1.0 * matrix, 1.0 * inside, 1.0 * rng.integers(-2, 6, (200, 12))

    mapped = batch(solve, (0, 0, 0, None, None))
    earlier, cold = mapped(*draw(0), 1e3, 1.0), mapped(*draw(1), 1.0, 1e-12)
    warm = batch(solve, (0, 0, 0, None, None, 0))(*draw(1), 1.0, 1e-12, earlier)
    assert cold.converged.sum() >= 195 and np.all(warm.converged >= cold.converged)
    assert_allclose(warm.cost[cold.converged], cold.cost[cold.converged], rtol=1e-6, atol=1e-20)


def test_shortest_paths_across_a_grid_in_float32():
    steps = np.eye(5)[:, :-1] - np.eye(5)[:, 1:]
    flows = np.hstack([np.kron(np.eye(5), steps), np.kron(steps, np.eye(5))])
    ends = np.eye(25)[0] - np.eye(25)[-1]
    lengths = np.random.default_rng(0).uniform(0.3, 1.2, (5000, 40)).astype("float32")
    sets, x0 = [Affine(flows, ends), Box(0.0, 1.0)], np.zeros(40, "float32")
    found = batch(lambda own: minimize(Linear(own), x0, sets))(lengths).check()
    least = [scipy.optimize.linprog(own, A_eq=flows, b_eq=ends).fun for own in lengths[:20]]
    assert_allclose(found.cost[:20], least, rtol=1e-3)
