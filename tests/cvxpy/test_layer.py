"""`Layer`, against CVXPY's own answers and finite differences of those."""

import logging
import tracemalloc

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsip
from experiments import models
from jaxsip import Status
from jaxsip.cvxpy import Layer

RNG = np.random.default_rng()
# CVXPY warns when the reference sets or reads a sparse leaf as a dense array.
pytestmark = pytest.mark.filterwarnings("ignore:.* a sparse CVXPY", "ignore::UserWarning")


def by_cvxpy(problem, values):
    for parameter, value in values.items():
        parameter.value = value
    problem.solve(cp.SCS, eps=1e-10, warm_start=False)
    each = (own.value for own in problem.variables())
    return tuple(own.toarray() if scipy.sparse.issparse(own) else own for own in each)


def assert_trees_close(found, wanted, atol):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for own, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert own.shape == np.shape(other)
        assert_allclose(own, other, atol=atol)


def assert_agrees(problem, values, atol=2e-5):
    layer = Layer(problem, list(values), problem.variables())
    assert all(own.value is None for one in problem.constraints for own in one.dual_variables)
    found = layer(*values.values(), multipliers=True).check()
    assert_trees_close(found.x, by_cvxpy(problem, values), atol)
    assert_trees_close(
        found.multipliers, tuple(own.dual_value for own in problem.constraints), atol
    )
    assert_allclose(found.cost, problem.value, atol=1e-7)
    return layer


def symmetric(order):
    root = RNG.standard_normal((order, order + 2))
    return root @ root.T / order


# Five kinds of layer. Each returns its problem and the values of its parameters.


def regression():
    """An elastic net whose weights are tuned."""
    x, A, b = cp.Variable(4), cp.Parameter((9, 4)), cp.Parameter(9)
    sparse, ridge = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(A @ x - b) + sparse * cp.norm1(x) + ridge * cp.sum_squares(x)
    values = {A: RNG.standard_normal((9, 4)), b: RNG.standard_normal(9), sparse: 1.0, ridge: 0.3}
    return cp.Problem(cp.Minimize(cost)), values


def policy():
    """A control policy that looks one step ahead to a learned value function."""
    u, later = cp.Variable(2), cp.Variable(3)
    state, root, gain = cp.Parameter(3), cp.Parameter((3, 3)), RNG.standard_normal((3, 2))
    cost = cp.sum_squares(u) + cp.sum_squares(root @ later)
    problem = cp.Problem(cp.Minimize(cost), [later == state + gain @ u, cp.norm(u) <= 0.5])
    return problem, {state: 3 * RNG.standard_normal(3), root: np.eye(3) + symmetric(3)}


def portfolio():
    """Markowitz's portfolio, with a covariance that is learned."""
    w, mean, covariance = (
        cp.Variable(5, nonneg=True),
        cp.Parameter(5),
        cp.Parameter((5, 5), PSD=True),
    )
    gain = mean @ w - cp.quad_form(w, covariance) + mean[0] + 2
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w <= 0.4])
    return problem, {mean: RNG.standard_normal(5), covariance: symmetric(5)}


def attention():
    """A softmax with an upper limit on each weight."""
    p, scores, limits = cp.Variable(5), cp.Parameter(5), cp.Parameter(5)
    problem = cp.Problem(
        cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= limits]
    )
    return problem, {scores: np.linspace(-1, 2, 5), limits: np.full(5, 0.35)}


def correlation():
    """The nearest correlation matrix."""
    X, target = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >> 0, cp.diag(X) == 1])
    return problem, {target: np.array([[1, 0.9, -0.8], [0.7, 1, 0.9], [-0.6, 0.8, 1]])}


@pytest.mark.slow
@pytest.mark.parametrize("example", [regression, policy, portfolio, attention, correlation])
def test_values_duals_and_gradients(example):
    problem, values = example()
    layer, step = assert_agrees(problem, values), 1e-3
    weights = [RNG.standard_normal(own.shape) for own in problem.variables()]

    def loss(x, cost):
        return cost + sum(jnp.vdot(*pair) for pair in zip(weights, x, strict=True))

    def through_layer(given):
        found = layer(*given)
        return loss(found.x, found.cost)

    def through_cvxpy(parameter, change):
        x = by_cvxpy(problem, values | {parameter: values[parameter] + change})
        return loss(x, problem.value)

    gradients = jax.jit(jax.grad(through_layer))(list(values.values()))
    for parameter, gradient in zip(values, gradients, strict=True):
        way = (
            symmetric(5)
            if parameter.is_psd() and parameter.ndim
            else RNG.normal(size=gradient.shape)
        )
        ahead, behind = (through_cvxpy(parameter, own * way) for own in (step, -step))
        assert_allclose(np.vdot(gradient, way), (ahead - behind) / (2 * step), rtol=3e-3, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["fuel", "risk_limit", "trend", "robust_fit", "shortest_path", "logistic", "max_cut"]
)
def test_a_batch_of_each_model(name):
    problem, draw = getattr(models, name)(cp, RNG)
    instances = [draw() for _ in range(4)]
    layer = Layer(problem, list(instances[0]), problem.variables())
    found = jaxsip.batch(layer)(
        *(np.stack([own[key] for own in instances]) for key in instances[0])
    )
    for cost, values in zip(found.check().cost, instances, strict=True):
        for parameter, value in values.items():
            parameter.value = value
        assert_allclose(cost, problem.solve(cp.CLARABEL), rtol=1e-6)


def with_attributes():
    D, S = cp.Variable((2, 2), diag=True), cp.Variable((2, 3), sparsity=([0, 1], [2, 0]))
    top, diagonal = cp.Parameter(2), cp.Parameter((2, 2), diag=True)
    v, few = cp.Variable(2, bounds=[-1, top]), cp.Parameter((2, 3), sparsity=([0, 1], [2, 1]))
    cube, block = cp.Variable((2, 3, 2), nonpos=True), cp.Parameter((2, 3, 2))
    cost = cp.sum_squares(D - diagonal) + cp.sum_squares(S - few) + cp.sum_squares(v - 3)
    limits = [D[0, 0] <= 1, 2 * D[0, 0] <= 1, cube[:, 1] >= -0.1, S[0, 2] + v[0] == 1]
    values = {top: np.array([4.0, 2.0]), diagonal: np.diag([2.0, 3.0])}
    values |= {few: np.array([[0, 0, 5.0], [0, 6.0, 0]]), block: RNG.standard_normal((2, 3, 2))}
    return cp.Problem(cp.Minimize(cost + cp.sum_squares(cube - block)), limits), values


def with_explicit_cones():
    X, t, target = cp.Variable((2, 3)), cp.Variable(3), cp.Parameter((2, 3))
    limits = [cp.SOC(t[:2], X, axis=1), cp.ExpCone(X[0, 0], t[0], t[2])]
    limits += [cp.PowCone3D(t[:2], t[1:], 3 * X[1, :2], np.array([0.3, 0.6]))]
    limits += [cp.PowConeND(t, 2.5 * X[0, 2], np.array([0.2, 0.3, 0.5]))]
    cost = cp.sum_squares(X - target) + cp.sum_squares(t)
    return cp.Problem(cp.Minimize(cost), limits), {target: 2 + RNG.standard_normal((2, 3))}


def with_complex_numbers():
    H, z = cp.Variable((2, 2), hermitian=True), cp.Variable(2, complex=True)
    target, c = cp.Parameter((2, 2), hermitian=True), cp.Parameter(2, complex=True)
    cost = cp.sum_squares(H - target) + cp.sum_squares(z - c)
    values = {target: np.array([[1, 2 - 1j], [2 + 1j, -1]]), c: np.array([1 + 2j, -1j])}
    return cp.Problem(cp.Minimize(cost), [H >> 0, z[0] + 1j * z[1] == H[0, 1]]), values


def without_parameters():
    x = cp.Variable()
    return cp.Problem(cp.Minimize((x - 2) ** 2 + 1)), {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "example", [with_attributes, with_explicit_cones, with_complex_numbers, without_parameters]
)
def test_every_kind_of_leaf_and_constraint(example):
    assert_agrees(*example())


def capped_simplex():
    x, scores, top = cp.Variable(4), cp.Parameter(4, name="scores"), cp.Parameter(nonneg=True)
    limits = [x >= 0, x <= top, cp.sum(x) == 1, x[0] - x[1] <= 50]
    return Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), limits), [scores, top], [x])


SCORES = np.array([0.9, 0.5, 0.3, -1.0])


def test_statuses_and_gradients_in_a_batch(caplog):
    layer, tops = capped_simplex(), np.array([0.6, 0.2, -1.0, np.nan, np.inf], np.float32)

    def loss(scores):
        found = jaxsip.batch(layer, (None, 0))(scores, tops)
        return found.x[0][:, 1].sum() + found.cost[1:4].sum(), found

    with caplog.at_level(logging.INFO, "jaxsip"):
        gradient, found = jax.jit(jax.grad(loss, has_aux=True))(SCORES.astype(np.float32))
    assert "4 variables" in caplog.text and "bounds" in caplog.text and "active-set" in caplog.text
    failures = [Status.INFEASIBLE, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert found.status.tolist() == [Status.CONVERGED, *failures, Status.CONVERGED]
    assert found.x[0].dtype == np.float32 and found.x[0][0, 0] == tops[0] and found.x[0][0, 3] == 0
    assert found.certificate.conflict[:2].tolist() == [[False] * 4, [False, True, True, False]]
    assert_allclose(gradient, [-1 / 3, 1 / 2 + 2 / 3, -1 / 2 - 1 / 3, 0], atol=1e-4)


@pytest.mark.slow
def test_second_derivatives_warm_starts_and_smoothing():
    layer = capped_simplex()
    hessian = jax.jit(jax.hessian(lambda scores: layer(scores, 0.6).cost))(SCORES)
    assert_allclose(hessian, [[2, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 2]], atol=1e-8)
    cold = layer(SCORES, 0.6)
    warm = layer(SCORES, 0.6, warm_start=cold)
    assert warm.steps < cold.steps and np.allclose(warm.x[0], [0.6, 0.3, 0.1, 0])
    smoothed = jax.jacfwd(lambda scores: layer(scores, 0.6, smoothing=0.01).x[0][3])(SCORES)
    assert smoothed[3] > 1e-3


@pytest.mark.slow
def test_conflicts_and_rays_beside_a_cone():
    x, radius, floor = cp.Variable(4), cp.Parameter(), cp.Parameter()
    limits = [x[2] <= 5, cp.norm(x[:2]) <= radius, x[0] + x[1] >= 2, x[3] >= floor]
    layer = Layer(cp.Problem(cp.Minimize(x[0] - x[2] + x[3]), limits), [radius, floor], [x])
    found = jax.vmap(layer)(jnp.array([1.0, 2.0, -1.0]), jnp.array([0.0, -np.inf, 0.0]))
    assert found.status.tolist() == [Status.INFEASIBLE, Status.UNBOUNDED, Status.INFEASIBLE]
    assert found.certificate.conflict[:2].tolist() == [[False, True, True, False], [False] * 4]
    assert found.certificate.conflict[2, 1] and found.certificate.direction[0][1, 3] < 0


@pytest.mark.parametrize(
    ("attributes", "good", "bad"),
    [
        ({"nonpos": True}, -np.eye(2), np.eye(2)),
        ({"bounds": [0, 1]}, np.eye(2), 2 * np.eye(2)),
        ({"integer": True}, 3 * np.eye(2), np.eye(2) / 2),
        ({"diag": True}, np.eye(2), np.ones((2, 2))),
        ({"symmetric": True}, np.ones((2, 2)), np.tri(2)),
        ({"PSD": True}, np.ones((2, 2)), 1 - np.eye(2)),
        ({"NSD": True}, -np.ones((2, 2)), np.eye(2)),
    ],
)
def test_a_value_must_have_its_attributes(attributes, good, bad):
    x, given = cp.Variable(), cp.Parameter((2, 2), **attributes)
    layer = Layer(cp.Problem(cp.Minimize(x), [x >= cp.sum(given)]), [given], [x])
    assert layer(good).check().x[0] == good.sum()
    assert layer(bad).status == Status.INVALID_INPUT


def test_mistakes_are_named():
    x, a, b = cp.Variable(2), cp.Parameter(name="a"), cp.Parameter(name="b")
    whole = cp.Variable(integer=True)
    for cost, parameters, variables, message in [
        (a * b * x[0], [a, b], [x], "DPP"),
        (cp.sqrt(x[0]), [], [x], "convex"),
        (whole, [], [whole], "integer"),
        (a * x[0] + b, [a], [x], "not listed: .'b'"),
        (a * x[0], [a, a], [x], "twice"),
        (x[0], [], [whole], "not in the problem"),
    ]:
        with pytest.raises(ValueError, match=message):
            Layer(cp.Problem(cp.Minimize(cost)), parameters, variables)
    layer = capped_simplex()
    with pytest.raises(ValueError, match=r"scores has shape \(3, 4\).*jax.vmap or jaxsip.batch"):
        layer(np.zeros((3, 4)), 1.0)
    with pytest.raises(ValueError, match=r"expected \(4,\).$"):
        layer(np.zeros(3), 1.0)
    with pytest.raises(TypeError, match="1 values"):
        layer(np.zeros(4))


@pytest.mark.slow
def test_a_large_matrix_parameter_takes_memory_in_proportion():
    x, A, b = cp.Variable(300), cp.Parameter((300, 300)), cp.Parameter(300)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    tracemalloc.start()
    layer = Layer(problem, [A, b], [x])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * A.size
    matrix, planted = RNG.standard_normal((300, 300)), np.maximum(RNG.standard_normal(300), 0)
    assert_allclose(layer(matrix, matrix @ planted).check().x[0], planted, atol=1e-6)
