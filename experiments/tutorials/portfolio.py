"""Finds the portfolio of highest mean return under limits on risk and on each holding.

The return is a linear cost and the limit on risk an ellipsoid, so each portfolio is one solve.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsip
from experiments.tutorials import plotting

# No holding may exceed this many times its equal share.
CONCENTRATION = 4.0


def generated_returns(weeks: int = 520, assets: int = 30) -> np.ndarray:
    rng = np.random.default_rng(0)
    market = 0.02 * rng.standard_normal((weeks, 1)) * rng.uniform(0.5, 1.5, assets)
    return rng.uniform(0, 0.004, assets) + market + 0.02 * rng.standard_normal((weeks, assets))


def read_returns(path: Path) -> np.ndarray:
    expected = "an .npz file whose array `returns` holds finite numbers, weeks by assets"
    try:
        with np.load(path) as archive:
            returns = archive["returns"].astype(float)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise SystemExit(f"Cannot read {path} ({error}); expected {expected}.") from error
    if returns.ndim != 2 or min(returns.shape) < 2 or not np.isfinite(returns).all():
        raise SystemExit(f"{path} holds an array of shape {returns.shape}; expected {expected}.")
    return returns


@jax.jit
def best_weights(mean: Array, covariance: Array, volatility: Array) -> tuple[Array, Array]:
    """Returns the weights, and the status of their solve."""
    sets = [
        jaxsip.Simplex(),
        jaxsip.Box(0.0, CONCENTRATION / len(mean)),
        jaxsip.Ellipsoid(0.0, covariance / volatility**2),
    ]
    best = jaxsip.minimize(jaxsip.Linear(-mean), jnp.full_like(mean, 1 / len(mean)), sets)
    return best.x, best.status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="an .npz file with weekly `returns`")
    path = parser.parse_args().file
    jax.config.update("jax_enable_x64", True)
    returns = generated_returns() if path is None else read_returns(path)
    mean, covariance = returns.mean(axis=0), np.cov(returns.T)

    found = {}
    # From well below the volatility of equal weights, which may be out of reach, to above it.
    for limit in np.sqrt(covariance.mean()) * np.linspace(0.6, 1.2, 7):
        weights, status = best_weights(mean, covariance, limit)
        outcome = jaxsip.Status(int(status)).name
        if status == jaxsip.Status.CONVERGED:
            found[limit] = np.asarray(weights)
            outcome = f"mean return {weights @ mean:.3%}, {np.sum(weights > 1e-6)} holdings"
        print(f"weekly volatility at most {limit:.2%}: {outcome}")

    def draw(left: Any, right: Any) -> None:
        left.scatter(np.sqrt(np.diag(covariance)), mean, color="0.6", label="assets")
        left.plot(list(found), [weights @ mean for weights in found.values()], "o-", label="best")
        left.set(xlabel="weekly volatility", ylabel="mean weekly return")
        left.locator_params(axis="x", nbins=5)
        left.legend()
        right.stackplot(list(found), np.transpose(list(found.values())))
        right.set(xlabel="limit on volatility", ylabel="weights")

    plotting.save("portfolio", draw)


if __name__ == "__main__":
    main()
