"""Sets made from other sets and from functions, in both default solvers."""

import jax.numpy as jnp
import numpy as np
import optax.projections
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import At, Ball, Box, Each, Preimage, Simplex, Sublevel, find_point, nearest_point
from tests.reference import assert_solved, polyhedral_projection, smooth_projection

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


def test_cone_constraint():
    rows, shift, slope = RNG.standard_normal((3, 5)), 0.1 * RNG.standard_normal(3), RNG.random(5)
    matrix, offset = np.vstack([slope, rows]), np.append(1.0, shift)
    cone, x0 = Preimage(matrix, jaxsip.SecondOrderCone(), offset), -4 * slope
    # The answer is at the apex, where a solver for smooth constraints is no reference.
    duals = np.linalg.solve(matrix @ matrix.T, -matrix @ x0 - offset)
    assert duals[0] > norm(duals[1:])
    assert_solved(nearest_point(x0, cone), x0 + duals @ matrix, x0)
    x0 = np.linalg.lstsq(matrix, [1.0, 3, 0, 0] - offset)[0]

    def inside(x):
        return slope @ x + 1 - norm(rows @ x + shift)

    assert inside(x0) < 0
    assert_solved(nearest_point(x0, cone), smooth_projection(x0, inside), x0)
    assert inside(np.asarray(find_point(x0, cone).check().x)) > -1e-7


def test_doubly_stochastic_matrices():
    x0, sets = RNG.standard_normal((6, 6)), [Each(Simplex(), 0), Each(Simplex(), 1)]
    rows = np.vstack(
        [np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))[1:], np.eye(36)]
    )
    lower, upper = np.repeat([1.0, 0.0], [11, 36]), np.repeat([1.0, np.inf], [11, 36])
    answer = polyhedral_projection(x0.ravel(), rows, lower, upper).reshape(6, 6)
    assert_solved(nearest_point(x0, sets), answer, x0)
    found = find_point(x0, sets).check().x
    assert_allclose([found.sum(axis=0), found.sum(axis=1)], 1, atol=1e-7)


def test_total_variation_without_a_matrix():
    # A step stays a step: both levels move toward each other until the bound holds.
    x0 = np.repeat([0.0, 3.0], 300)
    bound = Preimage(jnp.diff, jaxsip.L1Ball(0, 1))
    assert_solved(nearest_point(x0, bound), np.repeat([1.0, 2.0], 300), x0)
    assert np.abs(np.diff(find_point(x0, bound).check().x)).sum() <= 1 + 1e-6


def test_bound_on_one_layer_of_a_tree():
    tree = {"first": {"w": np.diag([3.0, 0.5]), "b": np.array([4.0, 3.0])}, "last": np.array([7.0])}
    sets = [
        At(lambda p: p["first"]["w"], jaxsip.SpectralBall(1)),
        At(lambda p: (p["first"]["b"], p["last"][:0]), Ball(0, 1)),
    ]
    for solve in (nearest_point, find_point):
        found = solve(tree, sets).check().x
        assert_allclose(found["first"]["w"], np.diag([1, 0.5]), atol=1e-7)
        assert_allclose(found["first"]["b"], [0.8, 0.6], atol=1e-7)
        assert found["last"] == 7


def test_combinators_nest():
    rows, x0 = RNG.standard_normal((2, 3)), 2 * RNG.standard_normal((3, 3))
    sets = [
        At(lambda x: x[1:], Each(Preimage(rows, Ball(0, 1), 0.1))),
        Each(At(lambda column: column[0], Box(-0.2, 0.2)), axis=1),
        Each(jaxsip.Halfspaces([1, -1, 1], 0.3), axis=1),
        Preimage(lambda x: x[0] - x[2] + 0.1, Each(Sublevel(lambda t: t**2 - 0.5))),
        Preimage(np.ones((1, 9)), Box(-0.5, 0.5)),
    ]

    def inside(flat):
        x = flat.reshape(3, 3)
        return np.concatenate(
            [
                1 - np.sum((x[1:] @ rows.T + 0.1) ** 2, axis=1),
                0.2 - x[0],
                0.2 + x[0],
                0.3 - (x[0] - x[1] + x[2]),
                0.5 - (x[0] - x[2] + 0.1) ** 2,
                [0.5 - x.sum(), 0.5 + x.sum()],
            ]
        )

    assert_solved(nearest_point(x0, sets), smooth_projection(x0.ravel(), inside).reshape(3, 3), x0)
    assert inside(np.asarray(find_point(x0, sets).check().x)).min() > -1e-7


def test_sublevel_reaches_full_accuracy_in_each_solver():
    x0 = np.array([2.0, -1.0, 1.5])
    quartic = Sublevel(lambda x, level: jnp.array([jnp.sum(x**4), jnp.exp(x[0])]) - level, 1.5)
    answer = smooth_projection(x0, lambda x: 1.5 - np.array([np.sum(x**4), np.exp(x[0])]))
    assert_solved(nearest_point(x0, quartic), answer, x0)
    assert_solved(nearest_point(x0, quartic, jaxsip.OuterApproximation()), answer, x0)
    assert np.sum(find_point(x0, quartic).check().x ** 4) <= 1.5 + 1e-7


def test_sublevel_with_a_kink_at_the_answer():
    diamond = Sublevel(lambda x: jnp.abs(x).sum() - 2)
    assert_solved(nearest_point([3.0, 4.0, 0.1], diamond), [0.5, 1.5, 0])


def test_sublevel_whose_autodiff_gradient_is_nan_at_the_start():
    cone = Sublevel(lambda x: jnp.linalg.norm(x) - 2 * x[0] + 1)
    assert_solved(nearest_point([0.0, 0.0], cone), [1, 0])


def test_violation_of_a_sublevel_set_is_the_distance_to_its_cut():
    solution = find_point([3.0, 4.0], Sublevel(lambda x: 1e6 * (x @ x - 1)), max_steps=0)
    assert_allclose(solution.violation, 24 / 10)


OPTAX = {
    "non_negative": ((), Box(0, np.inf)),
    "box": ((-0.5, 0.25), Box(-0.5, 0.25)),
    "hypercube": ((), Box(0, 1)),
    "simplex": ((), Simplex()),
    "l1_ball": ((1.5,), jaxsip.L1Ball(0, 1.5)),
    "l2_ball": ((1.5,), Ball(0, 1.5)),
    "linf_ball": ((0.5,), Box(-0.5, 0.5)),
    "hyperplane": ((np.arange(4.0), 1.0), jaxsip.Affine(np.arange(4), 1)),
    "halfspace": ((np.arange(4.0), 1.0), jaxsip.Halfspaces(np.arange(4), 1)),
}


@pytest.mark.parametrize("name", OPTAX)
def test_optax_projections_fit(name):
    params, ours = OPTAX[name]
    theirs = jaxsip.Projection(getattr(optax.projections, f"projection_{name}"), *params)
    x0, plane = np.array([2.0, -1.0, 0.5, 3.0]), jaxsip.Affine([1, 1, 0, -1], 0.1)
    assert_solved(nearest_point(x0, [theirs, plane]), nearest_point(x0, [ours, plane]).check().x)
