"""Derivatives of `minimize`, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy.optimize import brentq

import jaxsip
from jaxsip import Box, LeastSquares, Linear, Quadratic, minimize
from tests import programs

pytestmark = pytest.mark.slow


def _moved(program, way, step):
    # Q keeps its rank.
    turn = jnp.eye(programs.SIZE, dtype=program.Q.dtype) + step * way.Q
    moved = jax.tree.map(lambda value, change: value + step * change, program, way)
    return moved._replace(Q=turn @ program.Q @ turn.T)


@pytest.mark.parametrize("curved", [False, True])
def test_planted_programs_in_both_modes_and_precisions(curved):
    kinds = "definite", "ill", "singular", "linear", "partial"
    given = [programs.planted(seed, kind, curved)[0] for kind in kinds for seed in range(24)]
    batch, rng = programs.stacked(given, float), np.random.default_rng(0)
    ways = jax.tree.map(
        lambda v: np.nan_to_num(v, posinf=0, neginf=0) * rng.normal(size=v.shape), batch
    )
    ways = ways._replace(Q=rng.normal(0, 0.1, batch.Q.shape))

    def outputs(step, program, way, **options):
        found = programs.solve(_moved(program, way, step), curved, **options)
        return jnp.stack([found.x @ jnp.cos(jnp.arange(12, dtype=step.dtype)), found.cost])

    # Away from the planted point, nothing touches without pushing.
    batch = jax.vmap(_moved, (0, 0, None))(batch, ways, 1e-2)
    ways = jax.tree.map(lambda v: v * rng.normal(size=v.shape), ways)
    at = jax.jit(jax.vmap(lambda *args: outputs(*args, rtol=1e-12), (None, 0, 0)))
    # Values may be off by 3e-11 of their size, and a shorter step would magnify that too much.
    values = [at(jnp.array(step), batch, ways) for step in (-1e-4, -1e-5, 1e-5, 1e-4)]
    wide, expected = (values[3] - values[0]) / 2e-4, (values[2] - values[1]) / 2e-5
    scale = np.abs(expected) + np.abs(values[1])
    smooth = np.all(np.abs(wide - expected) < 1e-4 * scale, axis=1)
    smooth &= jax.vmap(lambda p: programs.solve(p, curved, rtol=1e-12).converged)(batch)
    assert smooth.mean() > 0.5
    for dtype, mode, error in ("float64", jax.jacfwd, 1e-5), ("float32", jax.jacrev, 1e-2):
        own = jax.tree.map(lambda v, dtype=dtype: jnp.asarray(v, dtype), (0.0, batch, ways))
        slopes = np.asarray(jax.jit(jax.vmap(mode(outputs), (None, 0, 0)))(*own))
        errors = (np.abs(slopes - expected) / scale)[smooth]
        assert not np.any(errors > error), (
            dtype,
            np.flatnonzero(smooth)[np.any(errors > error, 1)],
            errors[np.any(errors > error, 1)],
        )
        assert np.isnan(errors).mean() <= (0.02 if dtype == "float32" else 0)


def test_a_linear_programs_answer_is_constant_in_its_prices_until_it_is_smoothed():
    def first(q, smoothing=None):
        sets = [jaxsip.Affine([1.0, 1.0], 1.0), Box(0.0, np.inf)]
        found = minimize(Linear(q), np.zeros(2), sets, smoothing=smoothing)
        return jnp.stack([found.x[0], found.cost])

    q = np.array([1.0, 2.0])
    np.testing.assert_allclose(jax.jacrev(first)(q), [[0, 0], [1, 0]], atol=1e-9)
    t = brentq(lambda t: -1 - 0.1 / t + 0.1 / (1 - t), 1e-9, 1 - 1e-9)
    slope = 1 / (0.1 / t**2 + 0.1 / (1 - t) ** 2)
    np.testing.assert_allclose(jax.jacrev(first)(q, 0.1), [[-slope, slope], [1, 0]], atol=1e-6)


def test_a_quadratic_cost_beside_a_cone_is_smoothed():
    def entry(q):
        sets = [Box(0.0, np.inf), jaxsip.Ball(0.0, 1e3)]
        return minimize(Quadratic(2 * np.eye(2), q), np.zeros(2), sets, smoothing=0.1).x[0]

    # The ball is too wide to matter, so the smoothed entry t solves 2 t + q - 0.1 / t = 0.
    t = (np.sqrt(1 + 0.8) - 1) / 4
    slopes = jax.grad(entry)(np.array([1.0, -1.0]))
    np.testing.assert_allclose(slopes, [-1 / (2 + 0.1 / t**2), 0], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("other", [[], [jaxsip.Ball(0.0, 9.0)]])
def test_an_answer_that_is_not_unique_has_finite_derivatives(dtype, other):
    def outputs(b):
        found = minimize(
            LeastSquares([1.0, 2.0, 0.0], b), jnp.zeros(3, dtype), [Box(-3, 3), *other]
        )
        return jnp.append(found.x, found.x[0] + 2 * found.x[1])

    slopes = jax.jacrev(outputs)(jnp.ones((), dtype))
    assert np.all(np.abs(slopes) < 10) and abs(slopes[3] - 1) < 1e-3


def test_a_lasso_by_its_penalty_to_second_order():
    def lasso(penalty):
        zero = jaxsip.Soft(Box(0.0, 0.0), penalty)
        found = minimize(LeastSquares(np.diag([2.0, 1.0]), [3.0, 0.2]), np.zeros(2), zero)
        return jnp.append(found.x, found.cost)

    # The first entry is (6 - penalty) / 4, and the cost's slope is its size.
    np.testing.assert_allclose(jax.jacrev(lasso)(1.0), [-0.25, 0, 1.25], atol=1e-9)
    np.testing.assert_allclose(jax.hessian(lasso)(1.0), [0, 0, -0.25], atol=1e-9)


@pytest.mark.parametrize(
    "make", [jaxsip.Ball, lambda _, r: jaxsip.Sublevel(lambda x: x @ x - r**2)]
)
def test_the_support_point_of_a_ball(make):
    def outputs(q, radius):
        found = minimize(Linear(q), np.zeros(2), make(0.0, radius))
        return jnp.append(found.x, found.cost)

    def exact(q, radius):
        return -radius * jnp.append(q / jnp.linalg.norm(q), jnp.linalg.norm(q))

    found, expected = (jax.jacrev(fn, (0, 1))(np.array([3.0, 4.0]), 2.0) for fn in (outputs, exact))
    for mine, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-6)


def test_a_failed_instance_adds_nothing_to_a_shared_gradient_in_a_scan():
    def total(Q, prices):
        def step(_, q):
            found = minimize(Quadratic(Q, q), np.zeros(2), Box(-9.0, 9.0))
            return None, jnp.where(found.converged, found.x.sum() + found.cost, 0)

        return jax.lax.scan(step, None, prices)[1].sum()

    gradient = jax.grad(total)(np.eye(2), np.array([[-1.0, 0.0], [np.nan, 0.0]]))
    np.testing.assert_allclose(gradient, [[-0.5, -0.5], [-0.5, 0]], atol=1e-9)


@pytest.mark.parametrize("form", ["dense", "soft", "curved", "sparse"])
def test_rows_that_hold_only_light_entries_bind_in_float32(form):
    # The heavy entry rests inside its bound, or presses on it with the largest multiplier.
    rng, count, size = np.random.default_rng(0), 200, 500 if form == "sparse" else 9
    weights, places = np.r_[1e6, np.ones(size - 1)], np.argwhere(np.ones((3, 9)))
    rows = np.pad(rng.standard_normal((count, 3, 8)), [(0, 0), (0, 0), (1, 0)])
    answers, pulls = rng.standard_normal((count, 9)), rng.uniform(0.02, 0.2, (count, 3))
    starts = answers + np.einsum("bi,bij->bj", pulls, rows)
    starts[:, 0] = rng.choice([0.5, 3.0], count)

    def light_entries(start, A, b):
        held = jaxsip.Halfspaces(BCOO((A.ravel(), places), shape=(3, size)), b)
        sets = [jaxsip.Soft(held, 10.0) if form == "soft" else held]
        sets += [Box(-np.inf, np.r_[1, np.full(size - 1, np.inf)])]
        sets += [jaxsip.Ball(0.0, 50.0)] * (form == "curved")
        cost = Quadratic(weights, -weights * jnp.pad(start, (0, size - 9)))
        found = minimize(cost, jnp.zeros(size), sets)
        return found.x[1:9], found

    data = starts, rows, np.einsum("bij,bj->bi", rows, answers)
    with jax.enable_x64(False):
        differentiated = jaxsip.batch(jax.jacrev(light_entries, has_aux=True))
        slopes, found = differentiated(*(own.astype("float32") for own in data))
    assert np.all(found.converged)
    assert np.linalg.norm(found.x[:, 1:9] - answers[:, 1:], axis=1).max() < 3e-3
    expected = np.eye(9) - np.linalg.pinv(rows) @ rows
    assert np.abs(np.asarray(slopes) - expected[:, 1:]).max() < 1e-3
