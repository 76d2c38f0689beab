"""`Smooth` costs, against closed forms and planted answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxsip
from jaxsip import Box, Smooth, Status, minimize

RNG = np.random.default_rng()
COUNT = 16
POSITIVE = Box(0.0, np.inf)


def spread(low, high):
    return np.geomspace(low, high, COUNT)[:, None]


def free_energy(x, scores):
    return x @ jnp.log(x) - scores @ x


def log_utility(x, weights):
    return -weights @ jnp.log(x)


def logistic_loss(x, features):
    return jnp.sum(jax.nn.softplus(-features @ x))


# Each family returns a solve, a batch of its arguments, and their answers.


def maximum_entropy(sets=()):
    """The widest scores give entries that underflow."""
    scores = RNG.standard_normal((COUNT, 20)) * spread(0.1, 100)
    return (
        lambda s: minimize(Smooth(free_energy, s), 0 * s, [jaxsip.Simplex(), *sets]),
        (scores,),
        special.softmax(scores, axis=1),
    )


def beside_a_users_set():
    return maximum_entropy([jaxsip.Sublevel(lambda x: x @ x - 2)])


def binary_entropy():
    scores = RNG.standard_normal((COUNT, 20)) * spread(0.1, 50)

    def solve(s):
        cost = Smooth(lambda x: free_energy(x, s) + (1 - x) @ jnp.log1p(-x))
        return minimize(cost, 0 * s, [Box(0.0, 1.0), jaxsip.Affine(np.ones(20), 5.0)])

    def answer(s):
        shift = optimize.brentq(lambda t: special.expit(s - t).sum() - 5, -1e3, 1e3, xtol=1e-14)
        return special.expit(s - shift)

    return solve, (scores,), np.array(list(map(answer, scores)))


def utility():
    """Budgets go up to a billion, and the goods are in mixed units."""
    weights, budgets = RNG.lognormal(size=(COUNT, 12)), spread(1e-2, 1e9)
    prices = 10 ** RNG.uniform(-3, 3, (COUNT, 12))
    return (
        lambda w, p, b: minimize(
            Smooth(log_utility, w), 0 * w, [POSITIVE, jaxsip.Halfspaces(p, b)]
        ),
        (weights, prices, budgets),
        budgets * weights / weights.sum(1, keepdims=True) / prices,
    )


def logistic(sets=None):
    """A linear term plants the answer. The features are in mixed units, and some starts are far."""
    units = 10 ** RNG.uniform(-2, 2, (COUNT, 6))
    features = RNG.normal(0.3, 1, (COUNT, 40, 6)) * units[:, None]
    planted = RNG.normal(0, 0.5, (COUNT, 6)) / units
    slopes = np.einsum(
        "bi,bij->bj", special.expit(-np.einsum("bij,bj->bi", features, planted)), features
    )
    starts = RNG.standard_normal((COUNT, 6)) * spread(0.01, 30) / units

    def solve(features, slope, x0):
        return minimize([Smooth(logistic_loss, features), jaxsip.Linear(slope)], x0, sets or [])

    return solve, (features, slopes, starts), planted


def logistic_in_a_box():
    return logistic(Box(-1e4, 1e4))


def risk_parity():
    loadings = np.abs(RNG.normal(0, 0.1, (COUNT, 10, 20)))
    covariances, planted = loadings @ loadings.mT, RNG.lognormal(size=(COUNT, 10))
    shares = planted * np.einsum("bij,bj->bi", covariances, planted)
    return (
        lambda S, b: minimize([jaxsip.Quadratic(S), Smooth(log_utility, b)], 0 * b, POSITIVE),
        (covariances, shares),
        planted,
    )


def log_determinant():
    """`slogdet` is convex only on symmetric matrices, and is finite on indefinite ones."""
    samples = RNG.standard_normal((COUNT, 4, 12)) * spread(0.1, 10)[:, None]
    covariances = samples @ samples.mT / 12

    def solve(S):
        cost = Smooth(lambda X: jnp.vdot(S, X) - jnp.linalg.slogdet(X)[1])
        return minimize(cost, -jnp.eye(4, dtype=S.dtype), jaxsip.PSDCone())

    return solve, (covariances,), np.linalg.inv(covariances)


def transport():
    """An entropic transport plan, whose Hessian is diagonal and whose equalities are redundant."""
    prices, potentials = RNG.uniform(0, 8, (COUNT, 12, 15)), RNG.standard_normal((COUNT, 1, 15))
    plans = np.exp(potentials - prices)
    plans /= plans.sum(1, keepdims=True)

    def solve(prices, supplies):
        cost = Smooth(lambda x: jnp.sum(prices * x - jax.scipy.special.entr(x)))
        rows = jaxsip.Each(jaxsip.Simplex(supplies), 0, stacked=True)
        return minimize(cost, 0 * prices, [rows, jaxsip.Each(jaxsip.Simplex(), 1)])

    return solve, (prices, plans.sum(2)), plans


FAMILIES = [
    maximum_entropy, beside_a_users_set, binary_entropy, utility, logistic, logistic_in_a_box,
    risk_parity, log_determinant, transport,
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-6), ("float32", 1e-3)])
@pytest.mark.parametrize("family", FAMILIES)
def test_answers(family, dtype, accuracy):
    solve, arguments, answers = family()
    found = jaxsip.batch(solve)(*(own.astype(dtype) for own in arguments)).check()
    errors = np.abs(found.x - answers).reshape(COUNT, -1).max(1)
    assert_allclose(errors / np.abs(answers).reshape(COUNT, -1).max(1), 0, atol=accuracy)
    assert np.all(np.isfinite(found.cost))


def capped(scores, top, **options):
    sets = [jaxsip.Simplex(), Box(-np.inf, top)]
    return minimize(Smooth(free_energy, scores), 0 * scores, sets, **options)


def capped_by_formula(scores, top):
    """This holds while only the last entry is at the top."""
    return jnp.append((1 - top) * jax.nn.softmax(scores[:-1]), top)


SCORES = np.array([-200.0, -9.0, 0.0, 0.5, 3.0])


def test_multipliers_bounds_and_bad_instances():
    scores = np.stack([SCORES, SCORES, np.full(5, np.nan)])
    found = jaxsip.batch(lambda *own: capped(*own, multipliers=True))(scores, [0.5, 0.1, 0.5])
    assert found.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_INPUT]
    x, (of_simplex, of_top) = found.x[0], (own[0] for own in found.multipliers)
    assert_allclose(x, capped_by_formula(SCORES, 0.5), atol=1e-12)
    assert x[-1] == 0.5 and x[0] > 0 and np.all(of_top[:-1] == 0)
    assert_allclose(of_simplex + of_top, SCORES - 1 - np.log(x), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-7), ("float32", 1e-3)])
def test_derivatives_in_both_modes_and_of_second_order(dtype, accuracy):
    def derivatives(solve):
        def value(given):
            x = solve(given[:-1], given[-1])
            return x[2] ** 2 + x[3] + 1e3 * x[1]

        given = np.append(SCORES, 0.5).astype(dtype)
        return jax.jit(lambda own: (jax.grad(value)(own), jax.hessian(value)(own)))(given)

    found = derivatives(lambda scores, top: capped(scores, top).x)
    for own, wanted in zip(found, derivatives(capped_by_formula), strict=True):
        assert_allclose(own, wanted, atol=accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], [jaxsip.Projection(jnp.minimum, 1e3)]])
def test_captured_arrays_are_differentiated_and_a_failure_adds_nothing(others):
    def total(weights, budgets):
        def solve(budget):
            cost = Smooth(lambda x: log_utility(budget * x, weights))
            return minimize(cost, jnp.zeros(3), [jaxsip.Simplex(budget), *others])

        found = jaxsip.batch(solve)(budgets)
        return jnp.sum(jnp.where(found.converged, found.x[:, 0] + found.cost, 0))

    def by_formula(weights, budget):
        x = budget * weights / weights.sum()
        return x[0] + log_utility(budget * x, weights)

    weights = jnp.array([1.0, 2.0, 5.0])
    found = jax.jit(jax.grad(total, (0, 1)))(weights, jnp.array([4.0, -1.0, 0.0, np.nan]))
    wanted = jax.grad(by_formula, (0, 1))(weights, 4.0)
    assert_allclose(found[0], wanted[0], rtol=1e-6)
    assert_allclose(found[1], [wanted[1], 0, 0, 0], rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_by_a_bound_at_which_the_cost_ends():
    def answer(floor):
        cost = Smooth(lambda x: (x[0] - floor) ** 2.5 + 5 * x[0] + (x[1] - 2 * x[0]) ** 2)
        return minimize(cost, jnp.zeros(2), Box(jnp.array([floor, -np.inf]), np.inf)).x

    assert_allclose(jax.jit(jax.jacfwd(answer))(0.5), [1, 2], atol=1e-5)


@pytest.mark.slow
def test_the_derivative_of_a_log_determinant():
    solve, (covariances,), answers = log_determinant()
    change = np.diag([1.0, 0.0, 2.0, 0.0]) + 0.3
    _, found = jax.jit(lambda S: jax.jvp(lambda S: solve(S).x, (S,), (change,)))(covariances[8])
    assert_allclose(found, -answers[8] @ change @ answers[8], atol=1e-6)


@pytest.mark.slow
def test_a_logistic_fit_has_the_answer_and_the_derivative_of_scipys():
    rng = np.random.default_rng(0)
    margins, row = rng.standard_normal((40, 5)) + np.linspace(-1, 1, 5), rng.standard_normal(5)

    def solve(margins):
        sets = [Box(-0.8, 0.8), jaxsip.Affine(row, 0.3)]
        return minimize(Smooth(logistic_loss, margins), jnp.zeros(5), sets)

    def reference(margins):
        return optimize.minimize(
            lambda x: np.logaddexp(0, -margins @ x).sum(),
            np.zeros(5),
            jac=lambda x: -special.expit(-margins @ x) @ margins,
            bounds=[(-0.8, 0.8)] * 5,
            constraints=optimize.LinearConstraint(row, 0.3, 0.3),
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


@pytest.mark.slow
def test_a_warm_start_and_smoothing():
    scores = SCORES[1:]
    cold = capped(scores, 0.5)
    warm = capped(scores + np.array([0, 0.01, 0, 0]), 0.5, warm_start=cold).check()
    assert warm.steps <= 4 < cold.steps
    slopes = jax.jit(jax.grad(lambda s: capped(s, 0.5, smoothing=0.05).x[-1]))(scores)
    assert slopes[-1] > 1e-3


@pytest.mark.slow
def test_a_soft_bound_gives_exact_zeros():
    features, price = RNG.normal(0.3, 1, (40, 8)), 4.0
    sparse = jaxsip.Soft(Box(0.0, 0.0), price)
    x = minimize(Smooth(logistic_loss, features), np.zeros(8), sparse).check().x
    gradient = jax.grad(logistic_loss)(x, features)
    assert 0 < np.count_nonzero(x) < 8 and np.all(np.abs(gradient) <= price + 1e-7)
    assert_allclose(gradient[x != 0], -price * np.sign(x[x != 0]), rtol=1e-7)


ENDINGS = {
    "concave": (lambda x: -x @ x, Status.INVALID_INPUT),
    "saddle": (lambda x: x @ x + 3 * x[0] * x[1], Status.INVALID_INPUT),
    # This is convex around the start and each local minimum, but falls through two waves first.
    "wavy": (lambda x: jnp.sum(jnp.cos(x) - 1.5 * x) + x @ x / 50, Status.INVALID_INPUT),
    "nowhere finite": (lambda x: jnp.sum(jnp.log(-1 - x**2)), Status.INVALID_INPUT),
    "logarithm": (lambda x: (x[0] - 3) ** 2 - jnp.log(x[1]), Status.DIVERGED),
    "linear tail": (lambda x: jnp.exp(-x[0]) + jnp.hypot(1, x[0] - x[1]) - x[1], Status.DIVERGED),
    "root": (lambda x: -jnp.sum(jnp.sqrt(x)), Status.DIVERGED),
    "turns far out": (lambda x: jnp.sum(1e-4 * x - jnp.log(x)), Status.CONVERGED),
    "least cost of zero": (lambda x: jnp.sum(jnp.cosh(x - 2) - 1), Status.CONVERGED),
    "flat": (lambda x: jax.nn.logsumexp(100 * x) - 50 * jnp.sum(x), Status.CONVERGED),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("sets", [POSITIVE, [POSITIVE, jaxsip.Sublevel(lambda x: -x[0] - 1)]])
def test_endings(sets, dtype):
    functions, wanted = zip(*ENDINGS.values(), strict=True)
    cost = lambda which: Smooth(lambda x: jax.lax.switch(which, functions, x))  # noqa: E731
    solve = jax.jit(lambda which: minimize(cost(which), np.array([1.5, 2.5], dtype), sets))
    found = [Status(int(solve(which).status)) for which in range(len(functions))]
    assert dict(zip(ENDINGS, found, strict=True)) == dict(zip(ENDINGS, wanted, strict=True))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"Smooth\(fn\)"):
        minimize(lambda x: x @ x, np.zeros(2), POSITIVE)
    with pytest.raises(TypeError, match=r"In cost\[1\], Smooth: fn must return one real number"):
        minimize([jaxsip.Linear(1.0), Smooth(jnp.exp)], np.zeros(2), POSITIVE)
