"""Other solvers' users write infinity as 1e20 or more. Such a limit still holds where it binds."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from experiments.workloads import landing
from jaxsip import Ball, Box, Hybrid, Polyhedron, Preimage, Status, nearest_point
from tests.reference import assert_solved, both_precisions, polyhedral_projection

RNG = np.random.default_rng(0)
ROWS = {
    "dense": RNG.standard_normal((18, 12)),
    "sparse": scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(419, 420)).tocsr(),
}
SOLVER = Hybrid(fallback=False)


def huge(dtype):
    return 1e20, 1e30, float(np.finfo(dtype).max)


def limits(count, far, near=0.3):
    """Some have both ends far away, some one, and some neither."""
    places = np.arange(count)
    return np.where(places % 3, -near, -far), np.where(places % 2, near, far)


def solve(x0, rows, of_rows, of_box):
    return nearest_point(x0, [Polyhedron(rows, *of_rows), Box(*of_box)], SOLVER)


@both_precisions
@pytest.mark.parametrize("kind", ROWS)
@pytest.mark.slow
def test_a_huge_limit_that_does_not_bind_acts_as_an_infinite_one(kind, dtype):
    rows = ROWS[kind]
    count, size = rows.shape
    x0 = 3 * np.cos(np.arange(size) ** 2).astype(dtype)
    written = np.vstack([scipy.sparse.csr_array(rows).toarray(), np.eye(size)])
    ends = map(np.append, limits(count, np.inf), limits(size, np.inf, 0.5))
    answer = polyhedral_projection(x0.astype(float), written, *ends)
    for far in huge(dtype):
        for scale in 1.0, 1e-4, 1e4:
            found = solve(x0, scale * rows, limits(count, far, 0.3 * scale), limits(size, far, 0.5))
            assert_solved(found, answer)


@both_precisions
@pytest.mark.parametrize("kind", ROWS)
def test_a_huge_limit_that_binds_is_not_ignored(kind, dtype):
    count, size = ROWS[kind].shape
    rows = np.eye(count, size)
    if kind == "sparse":
        # The same rows, in a pattern that is compiled already.
        rows = ROWS[kind].copy()
        rows.data = np.maximum(-rows.data, 0)
    free, x0 = limits(size, np.inf, np.inf), np.full(size, 3, dtype)

    # Rows as large as their limits hold a point of ordinary size.
    found = solve(x0, 1e20 * rows, limits(count, 1e20, 1e20), free)
    assert_solved(found, np.where(np.arange(size) < count, 1, 3))

    # Squares of these answers overflow in float32, where the solve must fail instead.
    wide, beyond = limits(count, 1e30, 1e30), (np.full(size, 1e20), np.full(size, 1e30))
    for found in (
        solve(1e20 * x0, rows, wide, limits(size, 1e20, 1e20)),
        solve(x0, rows, wide, beyond),
    ):
        if dtype == "float64":
            assert_solved(found, np.full(size, 1e20))
        else:
            assert found.status == Status.INVALID_INPUT
    assert not solve(x0, rows, limits(count, 1e20, 1e20), (2 * beyond[0], beyond[1])).converged
    assert_allclose(Box(-1e20, 1e20).project(1e25 * x0), 1e20)


def test_a_huge_limit_does_not_loosen_the_tolerance():
    rows, x0 = ROWS["dense"], 3e4 * np.cos(np.arange(12, dtype="float32") ** 2)

    def image(x):
        return rows @ x

    free, far = (
        nearest_point(x0, [Preimage(image, Box(*limits(18, end))), Ball(0.0, 0.5)], SOLVER).check()
        for end in (np.inf, 1e20)
    )
    assert_allclose(far.x, free.x, atol=1e-6)


@pytest.mark.slow
def test_a_huge_limit_does_not_spoil_the_start_among_cones():
    descent = landing(batch=1)
    x0, sets = descent.x0[0].astype("float32"), descent.sets(descent.shared, descent.instance(0))
    free, *others = (
        nearest_point(x0, [*sets, Box(-far, far)], SOLVER) for far in (np.inf, *huge("float32"))
    )
    for found in others:
        assert_solved(found, free.check().x)
        assert found.steps == free.steps


@pytest.mark.slow
def test_a_huge_limit_has_no_barrier():
    @jax.jit
    @jax.grad
    def slope(x0, lower):
        return nearest_point(x0[None], Box(lower, 1.0), SOLVER, smoothing=3.0).x[0]

    # x - 3 + 3 / (1 - x) = 0 at x = 0, where its derivative is 4.
    for far in huge("float32"):
        assert_allclose(slope(np.float32(3), -far), 1 / 4, atol=1e-3)
