"""A small derivative system is factorised, and agrees with finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsip import Affine, At, Ball, Box, Ellipsoid, Halfspaces, L1Ball, Sublevel, nearest_point
from jaxsip._derivatives import dense, iterative

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _no_iterations(monkeypatch):
    monkeypatch.delattr(iterative, "improver")


def mixed(data):
    """Every kind of term that the direct method takes, some of them twice over."""
    factor, rows = data["factor"], data["rows"]
    ball = Ball(data["center"], 1.0)
    return [
        ball,
        ball,
        At(lambda x: x[1:6], Ellipsoid(0.0, factor @ factor.T + jnp.eye(5))),
        At(lambda x: x[4:], L1Ball(0.0, 0.9)),
        Sublevel(lambda x: jnp.sum(x**4) - data["level"]),
        Affine(jnp.stack([rows[0], 2 * rows[0]]), 0.0),
        Halfspaces(rows[1:], 0.3),
        Box(-0.4, data["upper"]),
    ]


@pytest.mark.slow
def test_all_kinds_of_term_agree_with_finite_differences_in_both_modes():
    def drawn():
        shapes = {"x0": 9, "center": 9, "factor": (5, 5), "rows": (3, 9), "level": (), "upper": 9}
        return {name: RNG.standard_normal(shape) for name, shape in shapes.items()}

    @jax.jit
    def solve(data):
        return nearest_point(data["x0"], mixed(data), rtol=1e-12).x

    forward = jax.jit(lambda data, change: jax.jvp(solve, (data,), (change,))[1])
    reverse = jax.jit(jax.grad(lambda data, weights: solve(data) @ weights))
    for _ in range(12):
        data, change, weights = drawn(), drawn(), RNG.standard_normal(9)
        data["center"] *= 0.85 / np.linalg.norm(data["center"])
        data |= {"level": RNG.uniform(0.02, 0.06), "upper": np.full(9, 0.35)}
        ends = [
            solve(jax.tree.map(lambda a, b, h=h: a + h * b, data, change)) for h in (1e-6, -1e-6)
        ]
        expected = (ends[0] - ends[1]) / 2e-6
        assert_allclose(forward(data, change), expected, atol=1e-4)
        products = jax.tree.leaves(jax.tree.map(np.vdot, reverse(data, weights), change))
        assert_allclose(sum(products), weights @ expected, atol=3e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_ball_that_is_all_but_a_point_carries_the_answer_with_it(dtype):
    x0 = np.array([3, 0, 4], dtype)

    def solve(center, radius):
        return nearest_point(x0, [Ball(center, radius), Halfspaces(np.ones(3, dtype), 5.0)]).x

    jacobian, normal = jax.jit(jax.jacrev(solve, (0, 1))), x0 / 5
    for radius in np.array([1e-2, 1e-4, 0], dtype):
        by_center, by_radius = jacobian(np.zeros(3, dtype), radius)
        expected = np.eye(3) - radius / 5 * (np.eye(3) - np.outer(normal, normal))
        assert_allclose(by_center, expected, atol=1e-4)
        assert_allclose(by_radius, normal, atol=1e-4)


def test_a_large_system_is_left_to_the_iterations(monkeypatch):
    monkeypatch.setattr(dense, "_MAX_SIZE", 3)
    sets = [Ellipsoid(0.0, np.eye(4)), Box(-0.1, 1.0)]
    with pytest.raises(AttributeError, match="improver"):
        jax.make_jaxpr(jax.grad(lambda x: nearest_point(x, sets).x[0]))(np.ones(4))
