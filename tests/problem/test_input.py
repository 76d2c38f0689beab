"""Input as users give it: the right answer, a true status, or an error with a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import At, Ball, Box, Halfspaces, Projection, Status, find_point, nearest_point
from tests.reference import assert_solved

ROWS = np.array([[1.0, 1.0], [0.0, 1.0]])


@pytest.mark.parametrize(
    "x0",
    [[2, 2], (2.0, 2), np.array([2, 2]), jnp.array([2, 2]), np.array([2, 2], "uint8")],
    ids=repr,
)
@pytest.mark.parametrize(
    "halfspaces",
    [
        Halfspaces(ROWS.astype(int).tolist(), [1, 5]),
        Halfspaces(ROWS, [[1], [5]]),
        Halfspaces(scipy.sparse.csr_matrix(ROWS), (1, 5)),
        Halfspaces(scipy.sparse.coo_array(ROWS), (1, 5)),
        Halfspaces(BCOO.fromdense(ROWS), (1, 5)),
    ],
    ids=["lists", "column", "SciPy matrix", "SciPy array", "BCOO"],
)
def test_forms_of_input(x0, halfspaces):
    solution = nearest_point(x0, halfspaces)
    assert solution.x.dtype == np.float64
    assert_solved(solution, [0.5, 0.5])


def test_data_frames_of_mixed_and_nullable_numbers():
    pandas = pytest.importorskip("pandas")
    mixed = pandas.DataFrame({"member": [True, False], "beta": [0.0, 1.0]})
    nullable = pandas.DataFrame({"a": [1.0, 0.0], "b": [0.0, 1.0]}).convert_dtypes()
    start = pandas.Series([2, 3], dtype="Int64")
    for rows in (mixed, nullable):
        assert_solved(nearest_point(start, Halfspaces(rows, 1.0)), [1, 1])
        assert_allclose(jaxsip.batch(jnp.sum)(rows), [1, 1])
    nullable.iloc[0, 0] = pandas.NA
    assert nearest_point(start, Halfspaces(nullable, 1.0)).status == Status.INVALID_INPUT
    with pytest.raises(TypeError, match="real numbers"):
        Halfspaces(mixed.assign(name=["1", "2"]), 1.0)


def test_numpy_doubles_while_jax_is_in_single_precision():
    with jax.enable_x64(False):
        sets = [Halfspaces(ROWS, [1, 2**40]), Box(-1e30, 1e30)]
        solution = jaxsip.batch(lambda x: nearest_point(x, sets))(np.full((3, 2), 2.0))
        assert solution.x.dtype == np.float32
        assert_solved(solution, np.full((3, 2), 0.5))


def test_mixed_precisions_under_strict_promotion():
    x0 = {"a": np.array([6.0], "float32"), "b": np.array([8.0])}
    with jax.numpy_dtype_promotion("strict"):
        found = nearest_point(x0, [Ball(np.float16(0), 5), jaxsip.L1Ball(0, 100)]).check().x
    assert (found["a"].dtype, found["b"].dtype) == (np.float32, np.float64)
    assert_allclose([found["a"], found["b"]], [[3], [4]], atol=1e-5)


def test_sets_built_inside_and_outside_jit():
    def solve(x, sets):
        return nearest_point(x, sets, jaxsip.Dykstra())

    inside = jax.jit(lambda x, r, i: solve(x, At(lambda z: z[i], Ball([0, 0 * r], r))))
    outside = jax.jit(solve)
    x0 = np.array([[6.0, 8.0], [6.0, 8.0]])
    assert_solved(inside(x0, 5.0, 1), [[6, 8], [3, 4]])
    assert_solved(outside(x0, At(lambda z: z[1], Ball(0, 5))), [[6, 8], [3, 4]])


def test_a_list_as_a_parameter():
    assert_solved(nearest_point([5, 5], Projection(jnp.minimum, [1, 2])), [1, 2])


def test_a_matrix_that_is_not_symmetric():
    assert_solved(nearest_point([[1, 2], [0, 1]], jaxsip.PSDCone()), np.ones((2, 2)))
    assert_solved(nearest_point([3, 0], jaxsip.Ellipsoid(0, [[1, 5], [-5, 1]])), [1, 0])


def onto_sphere(x, radius):
    return radius * x / jnp.linalg.norm(x)


@pytest.mark.parametrize(
    ("x0", "sets"),
    [
        ([np.inf, 0], Ball(0, 1)),
        ([1e200, 0], Ball(0, 1)),
        ([1, 2], Ball(0, np.nan)),
        ([1, 2], Ball(np.inf, 1)),
        ([1, 2], Halfspaces([np.inf, 0], 1)),
        ([1, 2], Halfspaces([1, 0], np.nan)),
        ([1, 2], jaxsip.Ellipsoid(0, [[1, 0], [0, -1]])),
        ([1, 2], jaxsip.CircularCone([1, 0], 2.0)),
        ([1, 2], Projection(lambda x: x * jnp.nan)),
        ([1, 2], jaxsip.Sublevel(lambda x: jnp.log(-x))),
        ([5, 5], [Box(-1, 1), Projection(lambda x: jnp.where(x[0] > 2, x, jnp.nan))]),
        ([0.1, 0.2], Projection(onto_sphere, 1.0)),
    ],
)
def test_values_that_make_no_sense(x0, sets):
    solution = nearest_point(x0, sets)
    assert solution.status == Status.INVALID_INPUT
    assert np.isfinite(solution.x).all()


def test_a_projection_that_is_not_convex_does_not_prove_emptiness():
    two_points = Projection(lambda x: jnp.where(x < 0, -1.0, 1.0))
    assert find_point([-3.0], [two_points, Box(-0.5, 2)]).status != Status.INFEASIBLE


def test_a_projection_that_jax_cannot_differentiate():
    def on_host(x):
        return jax.pure_callback(
            lambda z: z / np.maximum(1, np.linalg.norm(z)), x, x, vmap_method="sequential"
        )

    assert nearest_point([3, 4], [Projection(on_host), Box(2, 3)]).status == Status.INFEASIBLE


X = np.ones(3)
HUGE = jax.ShapeDtypeStruct((10**6,), np.float32)


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (
            ValueError,
            r"sets\[1\], Ball: center.*\(2,\).*\(3,\)",
            lambda: find_point(X, [Box(0, 1), Ball([0, 0], 1)]),
        ),
        (ValueError, "Ball: center.*vmap", lambda: find_point(np.ones((5, 3)), Ball(X, 1))),
        (ValueError, "Halfspaces: A.*vmap", lambda: find_point(np.ones((5, 3)), Halfspaces(X, 1))),
        (ValueError, "Halfspaces: b", lambda: find_point(X, Halfspaces(np.eye(3), [1, 2]))),
        (ValueError, "Ball: radius.*scalar", lambda: find_point(X, Ball(0, [1, 2]))),
        (ValueError, "Box: upper", lambda: find_point({"a": X}, Box(0, {"b": 1}))),
        (ValueError, "Ellipsoid: Q", lambda: find_point(X, jaxsip.Ellipsoid(0, X))),
        (ValueError, "PSDCone.*matrix", lambda: find_point(X, jaxsip.PSDCone())),
        (ValueError, "PSDCone.*square", lambda: find_point(np.ones((2, 3)), jaxsip.PSDCone())),
        (
            ValueError,
            "SecondOrderCone.*Each",
            lambda: find_point(np.eye(2), jaxsip.SecondOrderCone()),
        ),
        (ValueError, "Each.*axis 1", lambda: find_point(X, jaxsip.Each(Box(0, 1), 1))),
        (ValueError, "Projection.*shaped like x", lambda: find_point(X, Projection(jnp.sum))),
        (TypeError, "Projection.*complex", lambda: find_point(X, Projection(lambda x: 1j * x))),
        (TypeError, "Sublevel.*real", lambda: find_point(X, jaxsip.Sublevel(lambda x: x > 0))),
        (ValueError, "At.*Preimage", lambda: find_point(X, At(lambda x: 2 * x[:1], Box(0, 1)))),
        (ValueError, "At.*twice", lambda: find_point(X, At(lambda x: (x, x), Box(0, 1)))),
        (
            TypeError,
            "Preimage.*not linear",
            lambda: find_point(X, jaxsip.Preimage(jnp.exp, Box(0, 1))),
        ),
        (TypeError, "Box holds no complex", lambda: find_point(1j * X, Box(0, 1))),
        (TypeError, "Ball: center is complex", lambda: find_point(X, Ball(1j, 1))),
        (TypeError, "float16.*float32", lambda: find_point(X.astype("float16"), [])),
        (TypeError, "bfloat16.*float32", lambda: find_point(X.astype(jnp.bfloat16), [])),
        (TypeError, "x0 must be", lambda: find_point("one", [])),
        (ValueError, "no entries", lambda: find_point(np.zeros((0, 3)), [])),
        (TypeError, r"sets\[0\].*Projection\(fn\)", lambda: find_point(X, [jnp.abs])),
        (TypeError, "Dykstra.*nearest_point", lambda: find_point(X, [], jaxsip.Dykstra())),
        (TypeError, "not the nearest", lambda: nearest_point(X, [], jaxsip.MassProjection())),
        (TypeError, "instance", lambda: nearest_point(X, [], jaxsip.Dykstra)),
        (
            TypeError,
            "Dykstra needs",
            lambda: nearest_point(X, jaxsip.Sublevel(jnp.sum), jaxsip.Dykstra()),
        ),
        (
            ValueError,
            "two sets",
            lambda: find_point(X, [Box(0, 1)] * 3, jaxsip.ModifiedAlternating()),
        ),
        (ValueError, "window", lambda: jaxsip.MassProjection(-1)),
        (ValueError, "selection", lambda: jaxsip.OuterApproximation(selection="best")),
        (ValueError, "rtol", lambda: find_point(X, [], rtol=-1)),
        (TypeError, "max_steps", lambda: find_point(X, [], max_steps=1.5)),
        (TypeError, "warm_start", lambda: nearest_point(X, [], warm_start=X)),
        (TypeError, "outside", lambda: jax.jit(lambda x: find_point(x, []).check())(X)),
        (
            ValueError,
            "1001 x 1000000.*max_steps",
            lambda: jax.eval_shape(lambda x: find_point(x, [], history=True), HUGE),
        ),
        (
            ValueError,
            "100000 x 100000.*Preimage",
            lambda: jaxsip.Ellipsoid(0, scipy.sparse.eye(10**5)),
        ),
    ],
)
def test_mistakes_name_the_cause(error, message, call):
    with pytest.raises(error, match=message):
        call()
