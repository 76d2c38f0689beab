"""`Soft`, against slack variables in an interior-point solver, and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import At, Ball, Box, Each, Halfspaces, Polyhedron, Soft, Status, nearest_point
from jaxsip._linalg.arithmetic import probe
from tests import planted
from tests.reference import (
    assert_differentiable,
    assert_solved,
    both_precisions,
    quadratic_program,
)


@both_precisions
@pytest.mark.parametrize("size", [5, 30])
def test_conflicting_rows_within_hard_limits(size, dtype):
    solve = jax.jit(nearest_point)
    for seed in range(48):
        rng = np.random.default_rng(seed)
        rows, x0 = rng.standard_normal((2 * size + 1, size)), rng.standard_normal(size)
        upper = rng.uniform(-1, 3, len(rows)) * (1 + seed % 2)
        lower = upper - rng.choice([0, 2, np.inf], len(rows), p=[0.1, 0.2, 0.7])
        penalties = [0.1, 3, 1e3, 1e6][seed % 4] * rng.uniform(0.5, 1, len(rows))
        upper[0], lower[0], penalties[0] = 0.5, -np.inf, np.inf
        soft = Soft(Polyhedron(rows[1:], lower[1:], upper[1:]), penalties[1:])
        found = solve(x0.astype(dtype), [soft, Halfspaces(rows[0], 0.5), Box(-1, 1)])
        ones = np.ones(size)
        stacked = np.vstack([rows, np.eye(size)]), np.r_[lower, -ones], np.r_[upper, ones]
        expected, _ = quadratic_program(x0, *stacked, penalties=np.r_[penalties, np.inf * ones])
        assert_solved(found, expected, x0)
        assert found.violation < 1e-4


@both_precisions
def test_a_huge_penalty_leaves_the_free_direction_to_the_start(dtype):
    normal, solve = np.array([1.0, 2.0, 2.0]) / 3, jax.jit(nearest_point)
    x0 = np.array([0.3, -0.7, 0.2], dtype)
    for scale in (1.0, 0.37, 11.0):
        sets = [Halfspaces(normal, 1.0), Soft(Halfspaces(-scale * normal, -3 * scale), 1e6)]
        assert_solved(solve(x0, sets), x0 + (1 - normal @ x0) * normal)


def shrunk(x0, amount):
    return x0 * max(1 - amount / np.linalg.norm(x0), 0)


X0 = np.array([[3.0, 4.0], [0.6, 0.8], [-6.0, 8.0]])
# Name: the sets, and the answer from X0.
CLOSED_FORMS = {
    "distance": (Soft(Ball(0, 1), 2), shrunk(X0, 2)),
    "a large penalty": (Soft(Ball(0, 1), 1e6), X0 / np.linalg.norm(X0)),
    "a ball out of reach": ([Soft(Ball(X0, 1), 1e6), Ball(0, 2)], 2 * X0 / np.linalg.norm(X0)),
    "each distance": (Each(Soft(Ball(0, 2), 4)), [[1.2, 1.6], [0.6, 0.8], [-3.6, 4.8]]),
    "one distance": (Soft(Each(Ball(0, 2)), 73**0.5 / 2), [[2.1, 2.8], [0.6, 0.8], [-3.6, 4.8]]),
    "bounds": (Soft(At(lambda x: x[2], Box(-1, 1)), [1, 9]), [[3, 4], [0.6, 0.8], [-5, 1]]),
    "values": (Soft(jaxsip.Sublevel(lambda x: x[0] ** 2 - 1), [0.5, 9]), [[1.5, 1], *X0[1:]]),
    "an image": (Soft(jaxsip.Preimage(lambda x: 3 * x, Ball(0, 1)), 2), shrunk(X0, 6)),
    "a simplex": (Soft(jaxsip.Simplex(), 1), X0 - shrunk(X0 - (X0 == 8), -1) + X0 - (X0 == 8)),
    "a projection": (Soft(jaxsip.Projection(jnp.zeros_like), 2), shrunk(X0, 2)),
}


@pytest.mark.slow
@both_precisions
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name, dtype):
    sets, answer = CLOSED_FORMS[name]
    assert_solved(nearest_point(X0.astype(dtype), sets), answer)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["small polyhedron", "smooth", "rough"])
def test_a_large_penalty_gives_the_planted_answer(family):
    solve = jax.jit(nearest_point)
    for seed in range(20):
        case = planted.plant(family, seed)
        sets = [Soft(one, 1e4) if k % 2 else one for k, one in enumerate(case.sets)]
        assert_solved(solve(case.x0, sets), case.answer, case.x0)


@pytest.mark.slow
def test_soft_rows_beside_a_ball_and_their_derivatives():
    def solve(x0, rows, limits, penalties, radius):
        return nearest_point(x0, [Soft(Halfspaces(rows, limits), penalties), Ball(0, radius)]).x

    rows = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1]])
    arguments = np.array([4.0, 3, 5]), rows, np.array([-9.0, 0, 9]), np.array([1.0, 9, 1]), 2.0
    assert_allclose(solve(*arguments), 2 * np.array([3, 0, 5]) / 34**0.5, atol=1e-7)
    assert_differentiable(solve, *arguments, step=1e-4)


def test_a_conflict_has_a_gradient_in_float32():
    def first(limit, rows):
        sets = [Soft(Halfspaces(rows, jnp.array([limit, -5.0])), 1e6), Box(-1, 1)]
        return nearest_point(jnp.zeros(2, "float32"), sets, jaxsip.Hybrid(fallback=False)).x[0]

    # The second row pulls both entries up, and the first holds x0 + x1 / 2 at the limit.
    rows = np.array([[2.0, 1.0], [-1.0, -1.0]])
    value, (by_limit, by_rows) = jax.value_and_grad(first, (0, 1))(1.5, rows)
    assert_allclose([value, by_limit], [0.25, 0.5], atol=1e-4)
    assert_allclose(by_rows, [[-0.125, -0.5], [0, 0]], atol=1e-3)


@both_precisions
@pytest.mark.parametrize("hard", [Box(-1, 1), Ball(0, 1)], ids=type)
def test_only_the_hard_sets_can_be_infeasible(hard, dtype):
    def solve(limit, penalty):
        soft = Soft(Halfspaces([1.0, 0.0], -5.0), penalty)
        return nearest_point(np.zeros(2, dtype), [hard, Halfspaces([0.0, 1.0], limit), soft])

    found = jax.vmap(solve)(np.array([0.0, -2, -2, 0]), np.array([1e6, 1, 1e6, -1]))
    assert found.status.tolist() == [0, Status.INFEASIBLE, Status.INFEASIBLE, Status.INVALID_INPUT]
    assert found.certificate.conflict[1:3].tolist() == [[True, True, False]] * 2
    assert_allclose(found.x[0], [-1, 0], atol=1e-4)


@pytest.mark.slow
def test_sparse_soft_rows_denoise_by_total_variation():
    size = 500
    data = np.sign(np.sin(np.arange(size) / 30)) + np.random.default_rng(0).normal(0, 0.1, size)
    rises = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    zeros = np.zeros(size - 1)
    expected, _ = quadratic_program(data, rises.toarray(), zeros, zeros, penalties=0.5)
    assert_solved(nearest_point(data, Soft(jaxsip.Affine(rises, 0), 0.5)), expected)


def test_a_warm_start_saves_steps():
    rng = np.random.default_rng(0)
    sets, solver = Soft(Halfspaces(rng.standard_normal((30, 6)), -0.5), 2), jaxsip.Hybrid(False)
    cold = nearest_point(np.ones(6), sets, solver)
    warm = nearest_point(np.full(6, 1.0001), sets, solver, warm_start=cold)
    assert warm.converged and warm.steps < cold.steps / 2


def test_other_solvers_refuse():
    soft = Soft(Box(0, 1), 1)
    with pytest.raises(TypeError, match="MassProjection cannot honour"):
        jaxsip.find_point([2.0], soft)
    for solver in (jaxsip.Dykstra(), jaxsip.OuterApproximation()):
        with pytest.raises(TypeError, match="cannot honour"):
            nearest_point([2.0], soft, solver)
    with pytest.raises(ValueError, match=r"penalty has shape \(2,\)"):
        nearest_point([2.0], Soft(Halfspaces(np.ones((4, 1)), 1), [1, 2]))


@pytest.mark.slow
@pytest.mark.parametrize("slack", [[], [Ball(0.0, 100.0)]], ids=["direct", "iterative"])
def test_a_large_cotangent_on_a_clipped_entry_leaves_the_others_theirs(slack):
    sets = [Box(-1.0, 1.0), Soft(Halfspaces([1.0, 1.0, 0.0], 5.0), 100.0), *slack]

    def loss(x0):
        x = nearest_point(x0, sets, metric=np.array([1.0, 400.0, 1.0])).x
        return 1000 * x[0] + x[1]

    assert_allclose(jax.grad(loss)(np.array([3, 0.2, -4], "float32")), [0, 1, 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "others",
    [[], [jaxsip.Affine([0.0, 0.0, 1.0], 0.0)], [Ball(0.0, 9.0)], [Soft(Ball(0.0, 9.0), 1.0)]],
    ids=["alone", "equality", "ball", "soft ball"],
)
def test_a_missed_row_of_zeros_has_its_penalty_and_learns(others):
    # The answer is x0 - penalty * row.
    def total(row):
        sets = [Soft(Halfspaces(row, -0.5), 10.0), *others]
        solution = nearest_point(np.array([0.3, 0.2, 0], "float32"), sets, multipliers=True)
        return solution.x[:2].sum(), solution.multipliers[0]

    slope, multiplier = jax.jit(jax.grad(total, has_aux=True))(np.zeros(3, "float32"))
    assert_allclose(slope, [-10, -10, 0], atol=1e-4)
    assert_allclose(multiplier, 10, rtol=1e-5)


def test_a_soft_row_that_binds_is_not_taken_for_a_row_of_zeros():
    # A product with one fixed vector would make this row seem to be zero.
    first, second, _ = np.asarray(probe(3, "float32"))
    row = np.array([second, -first, 0], "float32")

    def answer(start):
        return nearest_point(start, [Soft(Halfspaces(row, 0.1), 100.0), Box(-9.0, 9.0)]).x

    starts = 3 * row + np.random.default_rng(0).normal(0, 0.3, (64, 3)).astype("float32")
    jacobians = jax.jit(jax.vmap(jax.jacobian(answer)))(starts)
    along_row = np.eye(3) - np.outer(row, row) / (row @ row)
    assert_allclose(jacobians, np.broadcast_to(along_row, jacobians.shape), atol=1e-4)
