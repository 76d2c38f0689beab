"""`SOLVER`, on the tests that CVXPY ships for its solvers."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

from jaxsip.cvxpy import SOLVER

# The first imports another solver. The second reads the data that CVXPY makes for its QP solvers,
# which a conic solver does not get, so its problem is solved below.
FOR_OTHERS = ("test_lp_7", "test_qp_bound_attr")
# Tests with integers begin with "test_mi".
STANDARD = {
    f"{group.removeprefix('StandardTest')}-{name}": getattr(tests, name)
    for group, tests in vars(helpers).items()
    if group.startswith("StandardTest")
    for name in vars(tests)
    if name.startswith("test") and not name.startswith("test_mi") and name not in FOR_OTHERS
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension greater than 2")
@pytest.mark.parametrize("name", STANDARD)
def test_standard(name):
    STANDARD[name](solver=SOLVER)


@pytest.mark.slow
def test_a_qp_with_bounded_variables():
    case = helpers.qp_bound_attr()
    case.solve(SOLVER)
    case.verify_objective(places=6)
    case.verify_primal_values(places=6)


def test_float64_new_values_and_limits(compilations):
    x, prices, top = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter()
    budget = cp.sum(x) <= top
    problem = cp.Problem(cp.Maximize(prices @ x - (x[0] - 1) ** 2 + 7), [budget])
    with jax.enable_x64(False):
        prices.value, top.value = [1 / 3, 0.1, -1.0], 2.0
        problem.solve(solver=SOLVER)
        assert_allclose(x.value, [1 + 7 / 60, 1 - 7 / 60, 0], rtol=1e-9)
        assert_allclose(budget.dual_value, 0.1, rtol=1e-9)
        assert_allclose(problem.solution.opt_val, problem.value, rtol=1e-9)
        with compilations() as compiled:
            prices.value = [0.0, 0.0, 1.0]
            assert problem.solve(solver=SOLVER) == pytest.approx(8.25, rel=1e-9)
            top.value = -1.0
            assert problem.solve(solver=SOLVER) == -np.inf and budget.dual_value > 0
            top.value = np.inf
            assert problem.solve(solver=SOLVER) == np.inf and problem.status == cp.UNBOUNDED
        assert not compiled and not jax.config.jax_enable_x64
    with pytest.raises(TypeError, match="max_steps"):
        problem.solve(solver=SOLVER, max_iters=3)


@pytest.mark.slow
def test_a_farkas_certificate_with_a_cone():
    x = cp.Variable(2)
    ball, cut = cp.SOC(cp.Constant(1.0), x), x[0] + x[1] >= 2
    cp.Problem(cp.Minimize(x[0]), [ball, cut]).solve(solver=SOLVER)
    (radius, normal), weight = ball.dual_value, cut.dual_value
    assert_allclose(normal + weight, 0, atol=1e-9)
    assert np.linalg.norm(normal) <= radius[0] + 1e-9 < 2 * weight
