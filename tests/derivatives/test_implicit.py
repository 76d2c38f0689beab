"""Derivatives against finite differences and closed forms, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import (
    At,
    Ball,
    Box,
    Each,
    Halfspaces,
    Preimage,
    Sublevel,
    find_point,
    nearest_point,
)
from jaxsip._derivatives import iterative
from tests.planted import onto_ball

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X0 = 2 * RNG.standard_normal((3, 3))
ROWS, FACTOR = RNG.standard_normal((4, 9)), RNG.standard_normal((9, 9))
CENTER, WEIGHTS = 0.1 * RNG.standard_normal((3, 3)), RNG.standard_normal((3, 3))
OUTWARD = X0.ravel() / np.linalg.norm(X0)

# Between them these hold every set, each active at the answer.
MIXTURES = {
    "polyhedron": [
        Box(CENTER - 1.5, CENTER + 1.5),
        jaxsip.Polyhedron(ROWS[:2], -0.1, 0.2),
        jaxsip.Affine(ROWS[2], 0.3),
    ],
    "eliminated equalities": [
        jaxsip.Affine(ROWS[:2], [0.3, 0.1]),
        Halfspaces(ROWS[2:] + OUTWARD * 9, 0.1),
    ],
    "smooth": [
        Ball(CENTER, 1.0),
        jaxsip.Ellipsoid(-CENTER, FACTOR @ FACTOR.T / 3),
        jaxsip.Affine(ROWS[0], 0.3),
        Sublevel(lambda x, level: jnp.sum(x**4) - level, 0.15),
    ],
    "simplices": [jaxsip.Simplex(3.0), jaxsip.L1Ball(CENTER + 0.33, 2.5)],
    "cones": [
        jaxsip.CircularCone(CENTER, 0.7),
        Preimage(ROWS, jaxsip.SecondOrderCone(), np.array([0.1, 0, 0, 0])),
    ],
    "matrices": [jaxsip.PSDCone(0.1), jaxsip.SpectralBall(0.9), jaxsip.NuclearBall(1.3)],
    "combinators": [
        Each(jaxsip.Projection(onto_ball, np.zeros(3), 1.0)),
        At(lambda x: x[:, 0], Ball(0.1, 0.5)),
        Preimage(lambda x: x[0] - x[1], Box(-0.2, 0.2), 0.05),
    ],
}


def central(fn, at, direction, step=1e-5):
    return (fn(at + step * direction) - fn(at - step * direction)) / (2 * step)


@pytest.mark.parametrize("name", MIXTURES)
def test_both_modes_match_finite_differences(name):
    flat, unravel = ravel_pytree((X0, MIXTURES[name]))

    def solve(flat):
        return nearest_point(*unravel(flat), rtol=1e-12)

    @jax.jit
    def both(flat, direction):
        x, forward = jax.jvp(lambda f: solve(f).x, (flat,), (direction,))
        return x, forward, jax.grad(lambda f: jnp.sum(WEIGHTS * solve(f).x))(flat)

    for direction in np.random.default_rng(1).standard_normal((2, len(flat))):
        _, forward, reverse = both(flat, direction)
        expected = central(lambda f, d=direction: both(f, d)[0], flat, direction)
        assert np.linalg.norm(expected) > 0.1
        assert_allclose(forward, expected, atol=1e-6)
        assert_allclose(reverse @ direction, np.sum(WEIGHTS * expected), atol=1e-6)


@pytest.mark.parametrize("name", ["polyhedron", "smooth", "matrices"])
def test_second_order_matches_finite_differences(name):
    flat, unravel = ravel_pytree((X0, MIXTURES[name]))
    gradient = jax.grad(lambda f: jnp.sum(jnp.sin(nearest_point(*unravel(f), rtol=1e-12).x)))
    direction = np.random.default_rng(2).standard_normal(len(flat))
    both = jax.jit(lambda f: jax.jvp(gradient, (f,), (direction,)))
    assert_allclose(both(flat)[1], central(lambda f: both(f)[0], flat, direction), atol=1e-5)


def disc_jacobian(x, radius):
    length = np.linalg.norm(x)
    return radius / length * (np.eye(len(x)) - np.outer(x, x) / length**2)


@pytest.mark.parametrize("solver", [None, jaxsip.Dykstra(), jaxsip.OuterApproximation()], ids=str)
def test_the_rule_does_not_depend_on_the_solver_in_float32(solver):
    x0 = np.array([3, 4, 5], "float32")
    sets = [jaxsip.Affine([0, 0, 2], 0), Ball(0, 2)]
    found = jax.jit(jax.jacrev(lambda x: nearest_point(x, sets, solver).x))(x0)
    assert found.dtype == np.float32
    assert_allclose(found, np.pad(disc_jacobian(x0[:2], 2), (0, 1)), atol=1e-4)


def test_values_captured_by_the_users_functions():
    def first(theta):
        sets = [
            jaxsip.Projection(lambda x: x.at[0].min(theta[0])),
            Sublevel(lambda x: x[1] ** 2 - theta[1]),
            Preimage(lambda x: theta[2] * x[2], Box(-1, 1)),
        ]
        return nearest_point(jnp.full(3, 5.0), sets).x.sum()

    found = jax.jit(jax.grad(first))(jnp.array([1.0, 4.0, 2.0]))
    assert_allclose(found, [1, 1 / 4, -1 / 4], atol=1e-8)


def test_duplicate_and_redundant_constraints():
    def solve(x, limits):
        rows = np.array([[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [2.0, 2.0, 0.0]])
        planes = jaxsip.Affine([[0, 0, 1], [0, 0, 3]], 0)
        return nearest_point(x, [Halfspaces(rows, limits), planes, Ball(0, 9), Ball(0, 9)]).x

    x0, limits = np.array([2.0, 2.0, 1.0]), np.array([1.0, 1.0, 2.0])
    for jacobian in (jax.jacfwd, jax.jacrev):
        by_start, by_limits = jax.jit(jacobian(solve, (0, 1)))(x0, limits)
        assert_allclose(by_start, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-8)
        # Moving one copy is a kink. Moving them all together is not.
        assert_allclose(by_limits @ limits, [0.5, 0.5, 0], atol=1e-7)


def test_failed_instances_can_be_masked_out():
    def loss(radius, rows, starts, limits):
        def one(x, limit):
            solution = nearest_point(x, [Ball(0, radius), Halfspaces(rows, limit)])
            return jnp.where(solution.converged, solution.x.sum(), 0)

        return jax.vmap(one)(starts, limits).sum()

    starts = np.array([[3.0, 4.0], [np.nan, 1.0], [3.0, 4.0], [3.0, 4.0]])
    gradients = jax.jit(jax.grad(loss, (0, 1, 2, 3)))(
        1.0, np.array([1.0, 0.0]), starts, np.array([9.0, 9.0, -9.0, np.nan])
    )
    assert_allclose(gradients[0], 1.4)
    assert_allclose(gradients[1], 0)
    assert_allclose(gradients[2][0], disc_jacobian(starts[0], 1).sum(axis=0))
    assert not gradients[2][1:].any() and not gradients[3].any()


def test_a_users_function_may_have_no_derivative_inside_its_set():
    def solve(x, radius):
        sets = [
            jaxsip.Projection(onto_ball, 0.0, radius),
            Sublevel(lambda z: jnp.linalg.norm(z) - radius),
        ]
        return nearest_point(x, sets).x

    by_start, by_radius = jax.jit(jax.jacrev(solve, (0, 1)))(jnp.zeros(2), 1.0)
    assert_allclose(by_start, np.eye(2))
    assert_allclose(by_radius, 0)


@pytest.mark.parametrize("dtype, atol", [("float64", 1e-8), ("float32", 1e-3)])
def test_kinks_of_a_function_get_the_derivative_of_their_face(dtype, atol):
    def project(x, radius):
        return nearest_point(x, Sublevel(lambda z: jnp.abs(z).sum() - radius)).x

    # Onto a facet, an edge and a corner of an octahedron, and a corner from straight ahead.
    starts = np.array([[2, 2.2, -2.1], [2, -1.5, 0.1], [3, 0.1, -0.2], [0, 0, 3]], dtype)
    faces = np.array([[1, 1, -1], [1, -1, 0], [1, 0, 0], [0, 0, 1]])
    jacobians = jax.jit(jax.vmap(jax.jacrev(project, (0, 1)), (0, None)))(
        starts, np.ones((), dtype)
    )
    for signs, by_start, by_radius in zip(faces, *jacobians, strict=True):
        count = signs @ signs
        assert_allclose(by_start, np.diag(signs**2) - np.outer(signs, signs) / count, atol=atol)
        assert_allclose(by_radius, signs / count, atol=atol)


def test_second_derivative_on_a_curved_kink():
    # The surfaces of two balls meet in a circle, of radius sqrt(r^2 - 0.36), in the plane x = 0.
    centers = np.array([[0.6, 0, 0], [-0.6, 0, 0]])

    def height(radius):
        lens = Sublevel(lambda z: jnp.max(jnp.sum((z[None] - centers) ** 2, axis=1)) - radius**2)
        return nearest_point([0.1, 3.0, 4.0], lens).x[2]

    slope, bend = jax.jit(lambda r: jax.jvp(jax.grad(height), (r,), (1.0,)))(1.0)
    assert_allclose([slope, bend], [0.8 / 0.8, -0.8 * 0.36 / 0.8**3], atol=1e-5)


def test_a_linear_solve_that_does_not_converge_gives_nan(monkeypatch):
    monkeypatch.setattr(iterative, "_MAX_ITERATIONS", 2)
    rows = np.random.default_rng(0).standard_normal((9, 11))
    # The ball is slack. Without a set that is known only by its projection, the solve is direct.
    sets = [Halfspaces(rows, -1.0), jaxsip.Projection(Ball(0, 100).project)]
    solve = jax.jacfwd(lambda x: nearest_point(x, sets).x)
    assert np.isnan(solve(jnp.zeros(11))).all()


def test_transformations_compose():
    starts = 3 + np.random.default_rng(3).standard_normal((2, 5, 2))

    def loss(radius):
        project = jaxsip.batch(
            jax.checkpoint(lambda x: nearest_point(x, Ball(0, radius)).x), chunk_size=2
        )

        def step(total, rows):
            return total + project(rows).sum(), None

        return jax.lax.scan(jax.checkpoint(step), 0.0, starts)[0]

    expected = np.sum(starts / np.linalg.norm(starts, axis=-1, keepdims=True))
    assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(jnp.array([0.5, 1.0])), expected)


@pytest.mark.parametrize("name", ["disc", "matrices", "multipliers"])
def test_second_derivatives_inside_the_users_scan(name):
    def step(x, _):
        if name == "matrices":
            sets = jaxsip.PSDCone(), jaxsip.SpectralBall(1.5)
            return sum(one.project(x) for one in sets), None
        found = nearest_point(2 * x, Ball(0.0, 1.0), multipliers=name == "multipliers")
        return found.x + sum(found.multipliers or ()) / 4, None

    gradient = jax.grad(lambda x: jnp.sum(WEIGHTS * jax.lax.scan(step, x, length=2)[0]))
    both = jax.jit(lambda x: jax.jvp(gradient, (x,), (CENTER,)))
    expected = central(lambda x: both(x)[0], X0, CENTER)
    assert np.linalg.norm(expected) > 1e-4
    assert_allclose(both(X0)[1], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "span", "slack"),
    [
        ("float32", 1e6, []),
        ("float64", 1e12, []),
        # Beside a ball the linear solve is iterative.
        ("float32", 1e4, [Ball(0.0, 100.0)]),
        ("float64", 1e8, [Ball(0.0, 100.0)]),
    ],
)
def test_a_pooled_fit_has_the_gradient_of_the_weighted_mean(dtype, span, slack):
    data, weights = np.array([[3, 2, 1], [span, 1, span / 2]], dtype)
    rising = Halfspaces([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]], 0.0)

    def fit(y):
        return nearest_point(y, [rising, *slack], metric=weights).x

    for found in jax.jit(lambda y: (jax.jacfwd(fit)(y), jax.jacrev(fit)(y)))(data):
        assert_allclose(found, np.tile(weights / weights.sum(), (3, 1)), atol=1e-3)


def test_memory_does_not_depend_on_the_step_limit():
    def residuals(limit):
        def pullback(x):
            return jax.vjp(lambda x: nearest_point(x, MIXTURES["cones"], max_steps=limit).x, x)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pullback, X0)))

    assert 0 < residuals(10) == residuals(100_000)


def test_find_point_says_how_to_differentiate_it():
    with pytest.raises(TypeError, match=r"unroll=True.*nearest_point"):
        jax.grad(lambda r: find_point(X0, Ball(0, r)).x.sum())(1.0)


@pytest.mark.parametrize(
    ("solver", "sets"),
    [
        (
            None,
            [Ball(CENTER, 1.0), *MIXTURES["polyhedron"], Sublevel(lambda x: jnp.sum(x**4) - 0.2)],
        ),
        (jaxsip.ModifiedAlternating(), [Ball(CENTER, 1.0), jaxsip.Affine(ROWS[:2], 1.0)]),
        (jaxsip.AlternatingProjections(), [Ball(CENTER, 1.0), *MIXTURES["eliminated equalities"]]),
    ],
    ids=["MassProjection", "ModifiedAlternating", "AlternatingProjections"],
)
def test_unrolled_steps_match_finite_differences(solver, sets):
    flat, unravel = ravel_pytree((X0, sets))
    direction = np.random.default_rng(4).standard_normal(len(flat))

    def loss(flat):
        solution = find_point(*unravel(flat), solver, unroll=True)
        return jnp.sum(WEIGHTS * solution.x), solution.converged

    @jax.jit
    def both(flat):
        value, forward, converged = jax.jvp(loss, (flat,), (direction,), has_aux=True)
        return value, converged, forward, jax.grad(loss, has_aux=True)(flat)[0] @ direction

    _, converged, forward, reverse = both(flat)
    assert converged
    assert_allclose([forward, reverse], central(lambda f: both(f)[0], flat, direction), atol=1e-5)
