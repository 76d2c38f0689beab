"""Each tutorial, at a small size, reaches the outcome that it shows."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from experiments import workloads
from experiments.tutorials import (
    constrained_network,
    decisions,
    learn_a_set,
    portfolio,
    safety_filter,
)
from jaxsip import Status

pytestmark = pytest.mark.slow


def test_only_the_projected_network_meets_its_constraints():
    data = workloads.dc3(1, size=10).shared
    hard, soft = (constrained_network.train(data, 150, hard=flag) for flag in (True, False))

    def violation(run):
        outputs, inputs = np.asarray(run.outputs), np.asarray(run.inputs)
        return max(
            np.abs(outputs @ data["A"].T - inputs).max(), (outputs @ data["G"].T - data["h"]).max()
        )

    assert hard.converged.all()
    assert violation(hard) < 1e-7 < 1e-3 < violation(soft)
    assert hard.cost[-10:].mean() < hard.cost[0] - 0.1


def test_the_hidden_set_is_learned():
    points = np.random.default_rng(0).normal(scale=2, size=(32, 2))
    observed = learn_a_set.project(learn_a_set.HIDDEN, points).check().x
    learned, _ = learn_a_set.learn(points, observed, 300)
    for name, value in learn_a_set.HIDDEN.items():
        assert_allclose(learned[name], value, atol=1e-3)


def test_decisions_are_learned_only_with_smoothing():
    exact, smoothed = (decisions.regrets(*decisions.task(16), 30, k) for k in (None, 0.3))
    assert_allclose(exact, smoothed[0], rtol=1e-6)
    assert smoothed[-1] < smoothed[0] / 10


def test_the_filter_prevents_collisions():
    starts, goals = safety_filter.crossings(32)
    free, _ = safety_filter.simulate(starts, goals, 200, False)
    paths, failures = safety_filter.simulate(starts, goals, 200, True)
    assert safety_filter.collided(free).mean() > 0.5
    assert failures == 0 and not safety_filter.collided(paths).any()
    assert np.mean(np.linalg.norm(paths[-1] - goals, axis=1) < 0.1) > 0.8


def test_the_portfolio_matches_another_solver():
    returns = portfolio.generated_returns(assets=8)
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)
    limit = np.sqrt(covariance.mean())
    weights, status = portfolio.best_weights(mean, covariance, limit)
    reference = scipy.optimize.minimize(
        lambda w: -1000 * w @ mean,
        np.full(8, 1 / 8),
        bounds=[(0, portfolio.CONCENTRATION / 8)] * 8,
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: 1 - w @ covariance @ w / limit**2},
        ],
        method="SLSQP",
        options={"ftol": 1e-12},
    )
    assert status == Status.CONVERGED
    assert_allclose(weights, reference.x, atol=1e-4)
    assert portfolio.best_weights(mean, covariance, limit / 10)[1] == Status.INFEASIBLE


@pytest.mark.parametrize("arrays", [{"prices": np.ones((3, 2))}, {"returns": np.ones(3)}])
def test_a_file_of_another_kind_is_explained(tmp_path, arrays):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(SystemExit, match="weeks by assets"):
        portfolio.read_returns(tmp_path / "data.npz")
