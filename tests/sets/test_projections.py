"""Every set with a direct projection, against its membership test and support function.

p is the projection of x exactly when p is a member and <x - p, p> is the support at x - p.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose

import jaxsip
from tests.reference import both_precisions

RNG = np.random.default_rng(0)
CENTER, AXIS = RNG.standard_normal((2, 5))
FACTOR = RNG.standard_normal((5, 5))
THIN = FACTOR[:2]


def cone(excess):
    """The support of a cone is zero on its polar and infinite elsewhere."""
    return lambda v: 0.0 if excess(v) <= 1e-4 * (1 + norm(v)) else np.inf


def angle_excess(v, axis, angle):
    return norm(v) * np.cos(angle) - v @ axis / norm(axis)


def thin_support(v):
    weights, *_ = np.linalg.lstsq(THIN.T, v)
    return v @ CENTER + norm(weights) if norm(weights @ THIN - v) < 1e-3 else np.inf


def exponential_excess(v):
    """Bounds the distance to the cone, by the shortest of three ways into it."""
    x, y, z = v
    ways = [norm([max(x, 0), y, min(z, 0)])]
    if y > 0:
        ways += [y * np.exp(min(x / y, 99)) - z, x - y * np.log(z / y) if z > 0 else np.inf]
    return min(ways)


def power_excess(v, alpha):
    x, y = np.maximum(v[:2], 0)
    ways = [abs(v[2]) - x**alpha * y ** (1 - alpha)]
    ways += [(abs(v[2]) / y ** (1 - alpha)) ** (1 / alpha) - x] if y else []
    return max(min(ways), -v[0], -v[1])


# Name: the set, the shape of x, how far outside a point is, and the support function.
TABLE = {
    "Box": (
        jaxsip.Box(CENTER - 1, CENTER + 1),
        (5,),
        lambda x: norm(x - CENTER, np.inf) - 1,
        lambda v: v @ CENTER + norm(v, 1),
    ),
    "Ball": (
        jaxsip.Ball(CENTER, 2),
        (5,),
        lambda x: norm(x - CENTER) - 2,
        lambda v: v @ CENTER + 2 * norm(v),
    ),
    "Ball of radius zero": (jaxsip.Ball(CENTER, 0), (5,), lambda x: norm(x - CENTER), CENTER.dot),
    "L1Ball": (
        jaxsip.L1Ball(CENTER, 4),
        (5,),
        lambda x: norm(x - CENTER, 1) - 4,
        lambda v: v @ CENTER + 4 * norm(v, np.inf),
    ),
    "Simplex": (
        jaxsip.Simplex(2),
        (2, 3),
        lambda x: max(-x.min(), abs(x.sum() - 2)),
        lambda v: 2 * v.max(),
    ),
    "Ellipsoid": (
        jaxsip.Ellipsoid(CENTER, FACTOR.T @ FACTOR),
        (5,),
        lambda x: norm(FACTOR @ (x - CENTER)) - 1,
        lambda v: v @ CENTER + norm(np.linalg.solve(FACTOR.T, v)),
    ),
    "singular Ellipsoid": (
        jaxsip.Ellipsoid(CENTER, THIN.T @ THIN),
        (5,),
        lambda x: norm(THIN @ (x - CENTER)) - 1,
        thin_support,
    ),
    "SecondOrderCone": (
        jaxsip.SecondOrderCone(),
        (3,),
        lambda x: norm(x[1:]) - x[0],
        cone(lambda v: norm(v[1:]) + v[0]),
    ),
    "CircularCone": (
        jaxsip.CircularCone(AXIS, 1.1),
        (5,),
        lambda x: angle_excess(x, AXIS, 1.1),
        cone(lambda v: angle_excess(v, -AXIS, np.pi / 2 - 1.1)),
    ),
    "ExponentialCone": (
        jaxsip.ExponentialCone(),
        (3,),
        exponential_excess,
        cone(lambda v: exponential_excess([v[1], v[0], -np.e * v[2]])),
    ),
    "PowerCone": (
        jaxsip.PowerCone(0.3),
        (3,),
        lambda x: power_excess(x, 0.3),
        cone(lambda v: power_excess(-v / [0.3, 0.7, 1], 0.3)),
    ),
    "GroupL1Ball": (
        jaxsip.GroupL1Ball(3, axis=0),
        (2, 4),
        lambda x: norm(x, axis=0).sum() - 3,
        lambda v: 3 * norm(v, axis=0).max(),
    ),
    "stacked Each": (
        jaxsip.Each(jaxsip.Simplex([1.0, 2.0, 3.0]), axis=1, stacked=True),
        (2, 3),
        lambda x: max(-x.min(), norm(x.sum(axis=0) - [1, 2, 3])),
        lambda v: v.max(axis=0) @ [1, 2, 3],
    ),
    "PSDCone": (
        jaxsip.PSDCone(0.1),
        (4, 4),
        lambda x: max(0.1 - eigvalsh(x)[0], norm(x - x.T)),
        lambda v: 0.1 * np.trace(v) + cone(lambda v: eigvalsh(v + v.T)[-1])(v),
    ),
    "SpectralBall": (
        jaxsip.SpectralBall(2),
        (2, 4),
        lambda x: norm(x, 2) - 2,
        lambda v: 2 * norm(v, "nuc"),
    ),
    "NuclearBall": (
        jaxsip.NuclearBall(3),
        (4, 3),
        lambda x: norm(x, "nuc") - 3,
        lambda v: 3 * norm(v, 2),
    ),
    "Each": (
        jaxsip.Each(jaxsip.Ball(0, 1), axis=-1),
        (2, 3),
        lambda x: norm(x, axis=0).max() - 1,
        lambda v: norm(v, axis=0).sum(),
    ),
    "At": (
        jaxsip.At(jnp.diag, jaxsip.Simplex()),
        (3, 3),
        lambda x: max(-np.diag(x).min(), abs(np.trace(x) - 1)),
        lambda v: np.diag(v).max() + cone(lambda v: norm(v - np.diag(np.diag(v))))(v),
    ),
}


@both_precisions
@pytest.mark.parametrize("name", TABLE)
def test_projection(name, dtype):
    convex_set, shape, outside, support = TABLE[name]
    rng = np.random.default_rng(1)
    tolerance = 1e-11 if dtype == "float64" else 2e-4
    for scale in np.repeat([0, 0.3, 1, 4], 10):
        x = (scale * rng.standard_normal(shape)).astype(dtype)
        found = convex_set.project(x)
        assert (found.shape, found.dtype) == (shape, dtype)
        found = np.asarray(found, float)
        assert outside(found) <= tolerance
        assert abs(support(x - found) - np.sum((x - found) * found)) <= 10 * tolerance


@pytest.mark.parametrize("name", TABLE)
def test_a_far_point_projects_as_in_float64_unless_its_squares_overflow(name):
    convex_set, shape, _, _ = TABLE[name]
    for scale in (1e6, 1e15, 1e21, 1e30):
        x = (scale * np.random.default_rng(3).standard_normal(shape)).astype("float32")
        found, exact = convex_set.project(x), convex_set.project(x.astype(float))
        if scale**2 < float(np.finfo("float32").max) or np.isfinite(found).all():
            assert_allclose(found, exact, atol=1e-4 * max(1, np.abs(exact).max()))


@pytest.mark.parametrize("name", TABLE)
def test_derivative_is_finite_at_the_origin_and_on_the_boundary(name):
    convex_set, shape, _, _ = TABLE[name]
    gradient = jax.jit(jax.grad(lambda x, s: jnp.sum(jnp.sin(s.project(x))), (0, 1)))
    boundary = convex_set.project(5 * np.random.default_rng(2).standard_normal(shape))
    for x in (jnp.zeros(shape), boundary):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(x, convex_set)))


def test_a_set_without_a_direct_projection_uses_the_solver():
    triangle = jaxsip.Halfspaces([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])
    assert_allclose(triangle.project([3, -2]), [1, 0], atol=1e-12)


@pytest.mark.parametrize("empty", [jaxsip.Ball(0, -1), jaxsip.Halfspaces([[0, 0]], -1)], ids=type)
def test_an_empty_set_projects_to_nan(empty):
    assert np.isnan(empty.project([1, 2])).all()


@pytest.mark.parametrize(
    "convex_set", [jaxsip.PSDCone(), jaxsip.SpectralBall(1), jaxsip.NuclearBall(2)], ids=type
)
def test_second_derivative_at_repeated_values(convex_set):
    x, direction = np.diag([2.0, 2.0, -0.25]), np.random.default_rng(3).standard_normal((3, 3))

    def path(t):
        return convex_set.project(x + t * direction)

    step = 1e-4
    expected = (path(step) - 2 * path(0.0) + path(-step)) / step**2
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(path)))(0.0), expected, atol=1e-5)


def test_derivative_of_a_low_rank_matrix_just_outside_the_nuclear_ball():
    left, right = np.linalg.qr(np.random.default_rng(4).standard_normal((2, 3, 3)))[0]
    x = left @ np.diag([1 + 1e-8, 0, 0]) @ right
    # A change among the zero singular values is far below the threshold, so it is removed whole.
    change = np.outer(left[:, 1], right[2])
    assert_allclose(jax.jvp(jaxsip.NuclearBall(1).project, (x,), (change,))[1], 0, atol=1e-6)
