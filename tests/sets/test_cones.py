"""The exponential and power cones, on points planted in every regime."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsip
from tests.reference import assert_differentiable, assert_solved, both_precisions

RNG = np.random.default_rng(0)
COUNT = 50_000


def exponential_edges():
    """Returns edges of the cone, and the outward normal at each."""
    ratios = RNG.choice([-1, 1], COUNT) * 10 ** RNG.uniform(-3, 6, COUNT)
    up, down = np.exp(np.minimum(ratios, 0)), np.exp(-np.maximum(ratios, 0))
    return np.c_[ratios * down, down, up], np.c_[up, (1 - ratios) * up, -down]


def power_edges(alpha):
    x, y = 10 ** RNG.uniform(-8, 0, (2, COUNT))
    mean, sign = x**alpha * y ** (1 - alpha), RNG.choice([-1, 1], COUNT)
    return np.c_[x, y, sign * mean], np.c_[-alpha * mean / x, (alpha - 1) * mean / y, sign]


CONES = {
    "exponential": (jaxsip.ExponentialCone(), exponential_edges()),
    **{f"power {alpha}": (jaxsip.PowerCone(alpha), power_edges(alpha)) for alpha in (0.02, 0.6)},
}


@both_precisions
@pytest.mark.parametrize("name", CONES)
def test_an_edge_plus_its_normal_projects_to_the_edge(name, dtype):
    cone, directions = CONES[name]
    edges, normals = (
        rows * 10 ** RNG.uniform(-4, 4, (COUNT, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
        for rows in directions
    )
    points = (edges + normals).astype(dtype)
    found, slopes = jax.jit(jax.vmap(lambda x: (cone.project(x), jax.jacrev(cone.project)(x))))(
        points
    )
    errors = np.linalg.norm(found - edges, axis=1) / np.linalg.norm(points, axis=1)
    assert errors.max() < (1e-10 if dtype == "float64" else 1e-5)
    assert np.abs(slopes).max() < 1.01
    assert_allclose(slopes, slopes.mT, atol=1e-3)


@pytest.mark.slow
def test_second_derivatives():
    def slopes(x, alpha):
        return [
            jax.jacfwd(s.project)(x) for s in (jaxsip.ExponentialCone(), jaxsip.PowerCone(alpha))
        ]

    assert_differentiable(slopes, np.array([0.7, -0.2, 0.9]), 0.3)


def test_an_entropy_bound_through_exponential_cones():
    # (-t, p, 1) lies in the cone when t >= p log p.
    x0 = np.array([[2.0, 0.0, 0.0], [-0.1, -0.1, -0.1]])
    triples = jaxsip.Preimage(
        lambda x: jax.numpy.stack([-x[1], x[0], 1 + 0 * x[0]], axis=1),
        jaxsip.Each(jaxsip.ExponentialCone()),
    )
    level = jaxsip.At(lambda x: x[1], jaxsip.Halfspaces(np.ones(3), -0.8))
    shared = [jaxsip.At(lambda x: x[0], jaxsip.Simplex()), level]
    reference = scipy.optimize.minimize(
        lambda x: np.sum((x - x0.ravel()) ** 2),
        [0.4, 0.3, 0.3, -0.3, -0.3, -0.3],
        jac=lambda x: 2 * (x - x0.ravel()),
        bounds=[(1e-3, 1)] * 3 + [(-1, 1)] * 3,
        constraints=[
            {"type": "eq", "fun": lambda x: [x[:3].sum() - 1, x[3:].sum() + 0.8]},
            {"type": "ineq", "fun": lambda x: x[3:] - x[:3] * np.log(x[:3])},
        ],
        options={"ftol": 1e-15},
    )
    assert_solved(jaxsip.nearest_point(x0, [triples, *shared]), reference.x.reshape(2, 3))


def test_a_power_outside_the_unit_interval_is_invalid():
    found = jaxsip.nearest_point([1.0, 1.0, 4.0], jaxsip.PowerCone(1.5))
    assert found.status == jaxsip.Status.INVALID_INPUT
    assert_allclose(jaxsip.PowerCone(1.0).project([1.0, -1.0, 3.0]), [2, 0, 2], atol=1e-6)


def test_a_power_of_one_has_its_one_sided_derivative():
    def project(alpha):
        return jaxsip.PowerCone(alpha).project(np.array([1.0, 1.5, 3.0]))

    both = jax.jit(lambda alpha: jax.jvp(project, (alpha,), (1.0,)))
    (at_one, slope), (below, _) = both(1.0), both(1 - 1e-6)
    assert_allclose(slope, (at_one - below) / 1e-6, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["power", "exponential"])
def test_a_large_constant_neither_empties_a_cone_nor_moves_its_side(name):
    # (x + y)^4, or exp(x + y), is at most the constant.
    power = name == "power"
    cone = jaxsip.PowerCone(0.25) if power else jaxsip.ExponentialCone()
    order = slice(None, None, 1 if power else -1)
    rows, solve = np.array([[0.0, 0], [0, 0], [1, 1]])[order], jax.jit(jaxsip.nearest_point)
    for constant in 10.0 ** np.arange(2, 12):
        half = constant**0.25 / 2 if power else np.log(constant) / 2
        x0, offset = np.full(2, 1.5 * half, "float32"), np.array([constant, 1, 0])[order]
        found = solve(x0, jaxsip.Preimage(rows, cone, offset))
        assert found.converged or (not power and found.status == jaxsip.Status.STALLED), constant
        assert_allclose(found.x, half, rtol=1e-3, err_msg=str(constant))


@pytest.mark.slow
def test_power_cones_with_constants_have_derivatives_by_their_powers_and_constants():
    def answer(powers, constants):
        offsets = jnp.stack([constants, jnp.full(2, 2.0), jnp.zeros(2)], axis=1)
        cones = jaxsip.Each(jaxsip.PowerCone(powers), stacked=True)
        within = jaxsip.Preimage(lambda x: jnp.outer(x, np.array([0, 0, 1.0])), cones, offsets)
        return jaxsip.nearest_point(np.array([900.0, 70.0]), within).x

    def expected(powers, constants):
        return constants**powers * 2 ** (1 - powers)

    data = np.array([0.3, 0.6]), np.array([1e7, 1e-3])
    found, wanted = (jax.jacrev(fn, (0, 1))(*data) for fn in (answer, expected))
    assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


SUM = np.array([[0.0, 0], [0, 0], [1, 1]])
# Each says that (x + y)^2 is at most c, within rounding.
SQUARES = {
    "power": lambda c: jaxsip.Preimage(SUM, jaxsip.PowerCone(0.5), jnp.array([1, c, 0])),
    "matrix": lambda c: jaxsip.Preimage(
        lambda x: jnp.array([[c + 1e-9 * x[0], x.sum()], [x.sum(), 1]]), jaxsip.PSDCone()
    ),
    "rotated": lambda c: jaxsip.Preimage(
        2 * SUM, jaxsip.SecondOrderCone(), jnp.array([c + 1, c - 1, 0])
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SQUARES)
def test_a_bound_on_a_square_gets_no_false_status_at_any_size(name):
    # Beyond 1e5, rounding c + 1 and c - 1 moves the rotated cone's side by more than is allowed.
    rng, rotated = np.random.default_rng(0), name == "rotated"
    constants = np.round(10 ** rng.uniform(1, 5 if rotated else 12, 200)).astype("float32")
    starts = np.sqrt(constants) / 2 * (1 + 10 ** rng.uniform(-2.5, 1, 200)).astype("float32")
    found = jax.lax.map(
        lambda both: jaxsip.nearest_point(jnp.full(2, both[0]), SQUARES[name](both[1])),
        (starts, constants),
    )
    assert not np.any(found.status == jaxsip.Status.INFEASIBLE)
    assert np.mean(found.converged) > (0.5 if rotated else 0.98)
    errors = np.abs(found.x - np.sqrt(constants)[:, None] / 2).max(axis=1) / starts
    assert errors[found.converged].max() < 1e-3
