"""`explain` must lead to a remedy that works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import At, Ball, Box, Each, Halfspaces, Linear, Preimage, Soft, Status, explain

pytestmark = pytest.mark.slow


def text(explanation):
    return " ".join(str(explanation).split())


def test_distances_and_relaxations_have_their_closed_forms():
    """Each pair of sets conflicts on entries of its own, and the cheaper one gives way."""
    x0 = {"a": np.zeros(2), "b": np.zeros((2, 2)), "c": np.zeros(2), "z": np.zeros(1, complex)}
    sets = [
        At(lambda x: x["a"], Box(0.0, 1.0)),
        At(lambda x: x["a"], Halfspaces([[-0.5, 0.0], [0.0, 1.0]], [-2.0, 5.0])),
        At(lambda x: x["b"], Each(Ball(0.0, 1.0))),
        Preimage(lambda x: 10 * x["b"], jaxsip.Affine(np.eye(4), [30.0, 40.0, 0.0, 40.0])),
        At(lambda x: x["c"], jaxsip.Sublevel(lambda c: jnp.array([c @ c - 1, -c[1] - 9]) / 100)),
        At(lambda x: x["c"], Box([3.0, 0.0], [3.0, 0.0])),
        At(lambda x: x["z"], jaxsip.Affine([[1.0], [0.1]], [0.0, 0.3 + 0.4j])),
        At(lambda x: x["a"], Soft(Ball(9.0, 1.0), 1.0)),
    ]
    solution = jaxsip.nearest_point(x0, sets, max_steps=0)
    found = explain(solution, sets)
    assert_allclose(found.violations[:6], [0, 4, 0, 41**0.5, 2, 0], atol=1e-6)
    assert_allclose(found.violations[7], 9 * 2**0.5 - 1)
    wanted = [[0, 0], [1.5, 0], 5, [0] * 4, [0.08, 0], [0, 0], [0, 0.5], 0]
    for own, amount in zip(found.relaxation, wanted, strict=True):
        assert own.shape == np.shape(amount) and np.array_equal(own == 0, np.equal(amount, 0))
        assert_allclose(own, amount, atol=1e-6)
    assert "relax sets[1], sets[2], sets[4] and sets[6]" in text(found)
    assert "sets[1] At(Halfspaces) 4 1.5 at [0]" in text(found)


def landing(slope_margin):
    """A descent from 2,400 m, in metres, which starts just outside its glide slope."""
    steps, period = 30, 2.5
    gravity = np.array([[0.0, 0.0, -3.7]])

    def dynamics(x):
        push = x["thrust"] + gravity
        places = jnp.diff(x["place"], axis=0) - period * x["speed"][:-1] - period**2 / 2 * push
        return jnp.stack([places, jnp.diff(x["speed"], axis=0) - period * push])

    def ends(x):
        return jnp.stack([x["place"][0], x["speed"][0], x["place"][-1], x["speed"][-1]])

    known = np.array([[2415.0, 0, 2400], [-40, 10, -40], [0, 0, 0], [0, 0, 0]])
    slope = Preimage(
        lambda p: p, jaxsip.CircularCone([0, 0, 1.0], np.pi / 4), np.array([0, 0, slope_margin])
    )
    sets = [
        Preimage(lambda x: 10 * dynamics(x), Box(0.0, 0.0)),
        Preimage(lambda x: 10 * (ends(x) - known), Box(0.0, 0.0)),
        At(lambda x: x["thrust"], Each(Ball(0.0, 12.0))),
        At(lambda x: x["place"], Each(slope)),
    ]
    x0 = {
        "place": np.zeros((steps + 1, 3)),
        "speed": np.zeros((steps + 1, 3)),
        "thrust": np.zeros((steps, 3)),
    }
    cost = jaxsip.Quadratic(1.0, of=lambda x: x["thrust"])
    return jaxsip.minimize(cost, jax.tree.map(np.float32, x0), sets), sets, cost


def test_a_landing_that_misses_its_glide_slope():
    solution, sets, cost = landing(0.0)
    found = explain(solution, sets, cost)
    assert (
        not solution.converged and "relax sets[3] by" in text(found) and "rtol" not in text(found)
    )
    assert_allclose(found.relaxation[3], 15 / 2**0.5, rtol=1e-5)
    landing(1.1 * 2**0.5 * found.relaxation[3])[0].check()


def test_a_hard_problem_is_told_from_an_empty_one():
    times = np.linspace(0, 1, 40)
    cost = jaxsip.LeastSquares(np.vander(times, 11), np.sin(9 * times))
    sets = [Box(-1e6, 1e6)]
    solution = jaxsip.minimize(cost, np.zeros(11, np.float32), sets)
    found = explain(solution, sets, cost)
    assert solution.status == Status.STALLED and not np.any(found.relaxation)
    assert "The sets meet" in text(found) and "In float64 it converges" in text(found)


def test_the_other_endings():
    sets = [Ball([-0.99, 0.0], 1.0), Ball([0.99, 0.0], 1.0)]
    for steps, phrase in (1, "Raise max_steps"), (None, "converged"):
        found = explain(jaxsip.nearest_point([0.3, 5.0], sets, max_steps=steps), sets)
        assert phrase in text(found) and not np.any(found.relaxation)
    sets, cost = [Box(-np.inf, 1.0)], Linear({"u": np.array([-1.0, 2.0])})
    solution = jaxsip.minimize(cost, {"u": np.zeros(2)}, sets)
    assert "x['u'][1] decreases" in text(explain(solution, sets, cost))
    sets = [Box(0.0, 1.0), Ball(0.0, -1.0)]
    found = explain(jaxsip.find_point(np.zeros(2), sets), sets)
    assert "No point lies in sets[1]" in text(found) and found.violations[1] == np.inf


@pytest.mark.parametrize(
    ("given", "phrase"),
    [
        (Ball([0.0, np.nan], 1.0), "its center holds NaN at index [1]"),
        (Halfspaces([[1.0, np.inf]], np.inf), "its A holds infinity at index [0, 1]"),
        (jaxsip.Ellipsoid(0.0, np.diag([1.0, -1.0])), "its Q is not positive semidefinite"),
        (Preimage(np.eye(3, 2), jaxsip.PowerCone(1.5)), "its alpha is outside"),
        (
            Preimage(lambda x: np.array([1.0, np.nan]) * x, Ball(0.0, 1.0)),
            "an array that its function uses holds NaN",
        ),
        (Soft(Box(0.0, 1.0), -1.0), "its penalty is negative"),
        (jaxsip.Sublevel(lambda x: jnp.sqrt(x[0] - 9)), "its function is NaN"),
        (jaxsip.Projection(lambda x: x / jnp.linalg.norm(x)), "its function is not the projection"),
    ],
)
def test_an_invalid_set_is_named(given, phrase):
    sets = [Box(-5.0, 5.0), given]
    solution = jaxsip.nearest_point([0.3, 0.1], sets)
    found = explain(solution, sets)
    assert f"In sets[1]: {phrase}" in text(found) and text(found).count("In ") == 1
    assert found.violations[0] == 0 and np.isnan(found.violations[1])


@pytest.mark.parametrize(
    ("cost", "x0", "phrase"),
    [
        (Linear(1.0), [np.nan, 0.0], "In x0: it holds NaN"),
        (Linear([1.0, np.inf]), [1.0, 1.0], "In the cost: its q holds infinity"),
        ([Linear(1.0), jaxsip.Quadratic(1 - np.eye(2))], [1.0, 1.0], "In cost[1]: its Q is not"),
        (jaxsip.Smooth(lambda x: -x @ x), [1.0, 1.0], "In the cost: it has negative curvature"),
        (jaxsip.Smooth(lambda x: -jnp.log(x[0] - 9)), [1.0, 1.0], "Start inside its domain"),
    ],
)
def test_an_invalid_cost_or_start_is_named(cost, x0, phrase):
    sets = Box(-5.0, 5.0)
    solution = jaxsip.minimize(cost, x0, sets)
    assert phrase in text(explain(solution, sets, cost))
    with pytest.raises(jaxsip.SolveError, match=r"jaxsip\.explain"):
        solution.check()


def test_it_takes_one_concrete_instance():
    box = Box(0.0, 1.0)
    with pytest.raises(ValueError, match="one instance of the batch"):
        explain(jax.vmap(lambda x: jaxsip.nearest_point(x, box))(np.ones((3, 2))), box)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda x: explain(jaxsip.nearest_point(x, box), box))(np.ones(2))
