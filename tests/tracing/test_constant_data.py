"""Work on constant data is done once. A changed number or array is noticed, and costs little."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import Affine, Ball, Box, Ellipsoid, Halfspaces, Polyhedron, nearest_point
from jaxsip._batching import reuse
from jaxsip._tracing.compiler import WIDE_VECTORS, accepted

RNG = np.random.default_rng(0)


def onto_plane(rows, targets, starts):
    return starts - (starts @ rows.T - targets) @ np.linalg.pinv(rows).T


@pytest.mark.parametrize("mapped", [jax.vmap, jaxsip.batch])
@pytest.mark.parametrize("constant", [np.asarray, jnp.asarray])
def test_a_jitted_step_does_not_factorise_a_constant_matrix(mapped, constant):
    weights, starts = RNG.uniform(1, 2, 40), RNG.standard_normal((3, 40))
    turn = np.linalg.qr(RNG.standard_normal((40, 40)))[0]
    form = (turn * weights) @ turn.T

    def step(starts, form):
        def loss(starts):
            found = mapped(lambda x: nearest_point(x, Ellipsoid(0.0, constant(form))).x)(starts)
            return jnp.sum(found[:, 0]), found

        return jax.grad(loss, has_aux=True)(starts)

    folded = jax.jit(lambda starts: step(starts, form)).lower(starts)
    assert "syev" not in folded.as_text()
    if constant is jnp.asarray:
        assert "syev" in jax.jit(step).lower(starts, form).as_text()

    slopes, x = folded.compile()(starts)
    for start, point, slope in zip(starts, x, slopes, strict=True):
        normal = form @ point
        multiplier = np.linalg.norm(start - point) / np.linalg.norm(normal)
        assert_allclose([point @ normal, *(start - point)], [1, *(multiplier * normal)], atol=1e-9)
        inverse = np.linalg.inv(np.eye(40) + multiplier * form)
        along = inverse @ normal
        assert_allclose(slope, inverse[0] - along[0] * along / (normal @ along), atol=1e-9)


def test_what_is_traced_beside_constant_rows_keeps_its_derivative():
    rows, start = RNG.standard_normal((25, 40)), RNG.standard_normal(40)

    def solve(targets):
        return nearest_point(start, [Affine(rows, targets), Box(-50.0, 50.0)]).x

    assert_allclose(jax.jit(jax.jacfwd(solve))(np.ones(25)), np.linalg.pinv(rows), atol=1e-10)


@pytest.fixture
def preparations(monkeypatch):
    """Lists the calls whose work on shared data was not taken from an earlier one."""
    done, cached = [], reuse._result

    def counted(compiled, call):
        result = cached(compiled, call)
        if not any(result is earlier for earlier in done):
            done.append(result)
        return result

    monkeypatch.setattr(reuse, "_result", counted)
    return done


def test_a_batch_reuses_its_shared_work_until_an_array_changes(preparations):
    rows, limits = RNG.standard_normal((3, 8)), np.zeros(3)
    first, second = RNG.standard_normal((2, 6, 8))

    def check(rows, starts, count):
        solve = jaxsip.batch(lambda x: nearest_point(x, [Affine(rows, limits), Box(-9.0, 9.0)]).x)
        assert_allclose(solve(starts), onto_plane(rows, limits, starts), atol=1e-12)
        assert len(preparations) == count

    kept = rows.copy()
    check(rows, first, 1)
    check(rows.copy(), second, 1)
    rows[1, 5] += 1e-3
    check(rows, first, 2)
    limits[2] = 1.0
    check(rows, first, 3)
    limits[2] = 0.0
    check(kept, second, 3)


def test_a_batch_notices_that_other_rows_have_become_equalities(preparations):
    rows, starts = RNG.standard_normal((4, 8)), RNG.standard_normal((6, 8))
    solve = jaxsip.batch(lambda x, low, high: nearest_point(x, Polyhedron(rows, low, high)).x)
    for count, equal in (1, [0, 1]), (1, [0, 1]), (2, [1, 2, 3]):
        targets = RNG.standard_normal((6, 4))
        room = np.where(np.isin(np.arange(4), equal), 0, 1e3)
        found = solve(starts, targets - room, targets + room)
        assert_allclose(found, onto_plane(rows[equal], targets[:, equal], starts), atol=1e-12)
        assert len(preparations) == count


def edited(bound):
    """Solves in every eager way, with one number in a set and in a cost."""
    sets = [Box(0.0, bound), Halfspaces([-1.0, -1.0], -0.1), Ball(0.0, 3 * bound)]
    level = jaxsip.Sublevel(lambda x: jnp.sum(x**2) - 2 * bound**2)
    return [
        nearest_point([1.0, 1.0], sets).x,
        nearest_point([1.0, 1.0], level).x,
        jaxsip.minimize(jaxsip.Linear([-bound, -1.0]), np.zeros(2), sets[:2]).x,
        jaxsip.batch(lambda x: nearest_point(x, sets).x)(np.ones((4, 2)))[0],
    ]


@pytest.mark.slow
def test_a_changed_number_compiles_nothing_in_this_process(compilations):
    edited(0.30)
    with compilations() as compiled:
        assert_allclose(edited(0.35), np.full((4, 2), 0.35))
    assert not compiled


@pytest.mark.slow
def test_nor_does_it_in_the_next_with_a_persistent_cache(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_ENABLE_X64": "1",
    }
    stored = []
    for bound in 0.30, 0.35:
        script = f"from {__name__} import *; assert_allclose(edited({bound}), {bound})"
        subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
        stored.append({path.name for path in tmp_path.iterdir()})
    assert stored[0] and stored[0] == stored[1]


def test_an_option_that_xla_does_not_know_is_left_out():
    assert accepted(("xla_cpu_no_such_option", True), WIDE_VECTORS) == dict([WIDE_VECTORS])
