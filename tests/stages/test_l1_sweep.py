"""1-norm balls that the QP takes exactly, on planted answers."""

import jax
import numpy as np
import pytest

import jaxsip
from jaxsip import nearest_point
from tests.reference import assert_solved, both_precisions

FAST = jaxsip.Hybrid(fallback=False)
SIZE, PART = 40, 25


def planted(count):
    """Returns sets that all touch one answer, starts that project onto it, and that answer."""
    rng = np.random.default_rng(0)
    answer = np.clip(rng.standard_normal(SIZE), 0, 1.5)
    # L1Bounds fall on the answer, on its bounds and on each other.
    centers = np.where(rng.random((3, SIZE)) < 0.3, answer, rng.standard_normal((3, SIZE)))
    centers[1], centers[2, PART:] = 0, answer[PART:]
    radii, row = np.abs(answer - centers).sum(axis=1), rng.standard_normal(SIZE)
    signs = np.sign(answer - centers)
    pulls = np.where(signs == 0, rng.uniform(-1, 1, (count, 3, SIZE)), signs)
    pulls *= rng.uniform(0.1, 3, (count, 3, 1))
    pulls[:, 2, PART:] = 0
    pressed = rng.random((count, SIZE)) * (1.0 * (answer == 1.5) - (answer == 0))
    starts = answer + pulls.sum(axis=1) + pressed + rng.standard_normal((count, 1)) * row
    sets = [
        jaxsip.L1Ball(centers[0], radii[0]),
        jaxsip.L1Ball(centers[1], radii[1]),
        jaxsip.At(lambda x: x[:PART], jaxsip.L1Ball(centers[2, :PART], radii[2])),
        jaxsip.Box(0.0, 1.5),
        jaxsip.Affine(row, row @ answer),
    ]
    return sets, starts, answer


@both_precisions
def test_balls_beside_a_box_and_a_row_take_a_few_steps(dtype):
    sets, starts, answer = planted(64)
    found = jax.vmap(lambda x: nearest_point(x, sets, FAST))(starts.astype(dtype))
    assert_solved(found, np.tile(answer, (64, 1)), starts)
    assert np.median(found.steps) <= 5


@pytest.mark.parametrize("distance", [1, 1000])
def test_turnover_on_a_simplex_moves_weight_from_the_worst_to_the_best(distance):
    held, x0 = np.array([0.4, 0.3, 0.2, 0.1, 0]), distance * np.array([-2.0, 0, 0.1, 0, 2])
    sets = [jaxsip.L1Ball(held, 0.5), jaxsip.Simplex()]
    found = nearest_point(x0, sets, FAST, multipliers=True)
    assert_solved(found, [0.15, 0.3, 0.2, 0.1, 0.25])
    # The two entries that move differ in their pull by twice the price of turnover.
    assert np.abs(found.multipliers[0]).max() == pytest.approx(2 * distance - 0.05)


@pytest.mark.slow
def test_a_ball_without_a_limit_costs_no_steps():
    sets, starts, answer = planted(16)
    found, without = (
        jax.vmap(lambda x, own=own: nearest_point(x, own, FAST))(starts)
        for own in ([*sets, jaxsip.L1Ball(1.0, np.inf)], sets)
    )
    assert_solved(found, np.tile(answer, (16, 1)), starts)
    assert np.all(found.steps <= without.steps + 1)
