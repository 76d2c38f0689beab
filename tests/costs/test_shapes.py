"""Shapes of problem for which the usual method would be slow, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, Box, Halfspaces, LeastSquares, Linear, Soft, Status, minimize
from jaxsip._linalg import schur
from jaxsip._qp import saddle
from tests.reference import ACCURACY, both_precisions

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
SIZE = 420


@both_precisions
@pytest.mark.parametrize("count", [100, 600])
def test_a_dense_linear_program_ends_in_each_way(count, dtype):
    rows, prices = RNG.standard_normal((count, SIZE)), RNG.standard_normal(SIZE)
    rows[:, 0], rows[1], prices[0] = -np.abs(rows[:, 0]), 0, -1
    rows[1, 1:], plane = 1, np.r_[0, RNG.standard_normal(SIZE - 1)]

    @jax.jit
    def solve(limit, end):
        box = Box(-1.0, 1.0 + jax.numpy.zeros(SIZE).at[0].set(end))
        sets = [Halfspaces(rows, limit), Affine(plane, 1.0), box]
        return minimize(Linear(prices), np.zeros(SIZE, dtype), sets, multipliers=True)

    best = scipy.optimize.linprog(prices, rows, np.ones(count), plane[None], [1], (-1, 1))
    found = solve(np.ones(count), 0.0).check()
    assert_allclose(found.cost, best.fun, rtol=ACCURACY[dtype])
    assert_allclose(found.multipliers[0], -best.ineqlin.marginals, atol=10 * ACCURACY[dtype])
    assert solve(np.ones(count), np.inf).status == Status.UNBOUNDED
    assert solve(np.where(np.arange(count) == 1, -SIZE, 1.0), 0.0).status == Status.INFEASIBLE


@both_precisions
def test_a_wide_fit_and_its_derivative(dtype):
    A, b = RNG.standard_normal((30, SIZE)), 10 * RNG.standard_normal(30)
    best = scipy.optimize.lsq_linear(A, b, (0, 0.03), "bvls", tol=1e-15)
    free, change = best.active_mask == 0, RNG.standard_normal(30)

    def solve(b):
        found = minimize(LeastSquares(A, b), np.zeros(SIZE, dtype), Box(0.0, 0.03))
        return found.x, found

    _, slope, found = jax.jvp(solve, (b,), (change,), has_aux=True)
    assert_allclose(found.check().cost, best.cost, rtol=ACCURACY[dtype])
    assert 0 < free.sum() < 30 and np.isin(found.x[~free], np.array([0, 0.03], dtype)).all()
    expected = np.zeros(SIZE)
    expected[free] = np.linalg.lstsq(A[:, free], change)[0]
    assert_allclose(slope, expected, atol=ACCURACY[dtype])


@pytest.mark.parametrize(
    ("count", "size", "penalty"), [(600, 100, 1.0), (600, 100, 1e6), (4000, 10, 1.0)]
)
def test_a_median_regression(count, size, penalty):
    A = RNG.standard_normal((count, size))
    b = A @ RNG.standard_normal(size) + RNG.standard_normal(count)
    dual = scipy.optimize.linprog(b, A_eq=A.T, b_eq=np.zeros(size), bounds=(-1, 1))
    found = minimize(Linear(0.0), np.zeros(size), Soft(Affine(A, b), penalty))
    assert_allclose(found.check().cost, -penalty * dual.fun, rtol=1e-8)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_the_schur_complement_solves_the_whole_system(shape):
    A, right = RNG.standard_normal(shape), RNG.standard_normal(8)
    diagonal = RNG.uniform(1, 2, 8) * np.repeat([1, -1], shape[::-1])
    whole = np.diag(diagonal)
    whole[shape[1] :, : shape[1]], whole[: shape[1], shape[1] :] = A, A.T
    found = schur.solve(shape, schur.factorise(A, diagonal), right)
    assert_allclose(found, np.linalg.solve(whole, right))


def test_sparse_rows_whose_factor_would_fill_in_are_written_out(monkeypatch):
    monkeypatch.setattr(saddle, "MAX_FILL", 1000)
    rows = scipy.sparse.random_array((900, 450), density=0.02, rng=RNG).tocsr()
    answer, weights = RNG.standard_normal(450), RNG.random(900) * (RNG.random(900) < 0.1)
    limits = rows @ answer + (weights == 0)
    found = jaxsip.nearest_point(answer + weights @ rows, Halfspaces(rows, limits))
    assert_allclose(found.check().x, answer, atol=1e-8)
