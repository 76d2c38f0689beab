"""A cost that is not quadratic needs nothing from the core beyond `ConvexFunction`."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxsip
from jaxsip._costs import Cost
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._tracing.records import record


@record
class LogisticLoss:
    margins: Any
    weight: Any = 1.0

    is_quadratic: ClassVar[bool] = False

    def value(self, x):
        return self.weight * jnp.sum(jax.nn.softplus(-self.margins @ x))

    def gradient(self, x):
        return jax.grad(self.value)(x)

    def quadratic_model(self, x):
        plain = LogisticLoss(self.margins)
        hessian = jax.hessian(plain.value)(x)
        return QuadraticFunction(plain.gradient(x) - hessian @ x, hessian, weight=self.weight)

    def weighted(self, factor):
        return dataclasses.replace(self, weight=self.weight * factor)

    def on_scaled(self, scales):
        return dataclasses.replace(self, margins=self.margins * scales[None])

    def cleaned(self):
        return self, ~jnp.all(jnp.isfinite(self.margins))

    def frozen(self):
        return jax.lax.stop_gradient(self)


class Logistic(Cost):
    _dynamic = ("margins",)

    def __init__(self, margins):
        self.margins = margins

    def _function(self, space):
        return LogisticLoss(self.margins)


@pytest.mark.slow
def test_a_logistic_fit_has_the_answer_and_the_derivative_of_scipys():
    rng = np.random.default_rng(0)
    margins, row = rng.standard_normal((40, 5)) + np.linspace(-1, 1, 5), rng.standard_normal(5)

    def solve(margins):
        sets = [jaxsip.Box(-0.8, 0.8), jaxsip.Affine(row, 0.3)]
        return jaxsip.minimize(Logistic(margins), jnp.zeros(5), sets)

    def reference(margins):
        return scipy.optimize.minimize(
            lambda x: np.logaddexp(0, -margins @ x).sum(),
            np.zeros(5),
            jac=lambda x: -scipy.special.expit(-margins @ x) @ margins,
            bounds=[(-0.8, 0.8)] * 5,
            constraints=scipy.optimize.LinearConstraint(row, 0.3, 0.3),
            method="SLSQP",
            tol=1e-15,
        )

    change, step = rng.standard_normal(margins.shape), 1e-3
    found, slope = jax.jit(lambda m: jax.jvp(solve, (m,), (change,)))(margins)
    expected, ahead, behind = (reference(margins + t * step * change) for t in (0, 1, -1))
    assert found.converged and 0 < np.sum(np.abs(found.x) == 0.8) < 4
    assert_allclose(found.x, expected.x, atol=1e-6)
    assert_allclose(found.cost, expected.fun, rtol=1e-9)
    assert_allclose(slope.x, (ahead.x - behind.x) / (2 * step), atol=1e-4)
    assert_allclose(slope.cost, (ahead.fun - behind.fun) / (2 * step), rtol=1e-4)
