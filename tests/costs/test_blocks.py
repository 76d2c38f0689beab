"""Costs on a part of x, against the same costs with their matrices written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import LeastSquares, Linear, Quadratic, minimize

RNG = np.random.default_rng()
X0 = {"u": np.zeros((2, 2)), "v": np.zeros(3)}


def test_values_and_derivatives_are_those_of_the_closed_form():
    root, prices = RNG.standard_normal((3, 3)), RNG.standard_normal(2)
    Q = root @ root.T

    def of_blocks(gain, target):
        costs = [
            Quadratic(Q, 1.0, of=lambda x: x["v"] - target),
            Linear(prices, of=lambda x: x["u"]),
            Quadratic({"a": 2.0, "b": [1.0, 3.0]}, of=lambda x: {"a": x["u"][0], "b": x["u"][1]}),
            LeastSquares(lambda x: gain * jnp.diff(x["v"]) - x["u"][0] + 1, 0.5),
        ]
        found = minimize(costs, X0, jaxsip.Box(-100.0, 100.0))
        return jnp.concatenate([found.x["u"].ravel(), found.x["v"], found.cost[None]])

    def by_newton(gain, target):
        def cost(x):
            u, v = x[:4].reshape(2, 2), x[4:]
            total = (v - target) @ Q @ (v - target) / 2 + jnp.sum(v - target) + jnp.sum(u @ prices)
            total += u[0] @ u[0] + (u[1, 0] ** 2 + 3 * u[1, 1] ** 2) / 2
            return total + jnp.sum((gain * jnp.diff(v) - u[0] + 0.5) ** 2) / 2

        x = -jnp.linalg.solve(jax.hessian(cost)(jnp.zeros(7)), jax.grad(cost)(jnp.zeros(7)))
        return jnp.append(x, cost(x))

    given = (1.5, jnp.array([1.0, -2.0, 0.5])), (1.0, jnp.array([0.3, 0.2, -1.0]))
    found, wanted = (
        jax.jit(jax.jvp, static_argnums=0)(fn, *given) for fn in (of_blocks, by_newton)
    )
    assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.slow
def test_a_long_block_stays_sparse():
    """Its dense matrix would be refused as too large."""
    size = 30_000
    planted = np.sin(np.arange(size) / 100) + 2
    x0, rough = {"fit": np.zeros(size), "other": np.zeros(2)}, np.diff(planted)
    costs = [
        LeastSquares(lambda x: jnp.diff(x["fit"]), rough),
        Quadratic(1.0, -planted, of=lambda x: x["fit"]),
        Linear(1.0, of=lambda x: x["other"]),
    ]
    found = minimize(costs, x0, jaxsip.Box(1.0, np.inf)).check()
    assert_allclose(found.x["fit"], planted, atol=1e-6)
    assert np.all(found.x["other"] == 1)


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (lambda: Linear({"u": 1.0}), ValueError, "q lacks the key 'v'.*of="),
        (lambda: Quadratic({"u": 1.0, "v": 1.0, "w": 1.0}), ValueError, "Q has the key 'w'"),
        (lambda: Linear(1.0, of=lambda x: x["w"]), KeyError, "'w'"),
        (lambda: Linear(1.0, of="u"), TypeError, "of must be a linear function"),
        (lambda: Linear(np.ones(4), of=lambda x: x["v"]), ValueError, r"q has shape \(4,\)"),
        (lambda: LeastSquares(lambda x: x["v"] ** 2, 0.0), TypeError, "not linear.*Smooth"),
    ],
)
def test_mistakes_are_named(cost, error, message):
    with pytest.raises(error, match=message):
        minimize(cost(), X0, jaxsip.Box(0.0, 1.0))
