"""No LAPACK call that passes through `batch` or a set gets a stack of matrices, which can hang."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import batch

ROOTS = np.random.default_rng(0).standard_normal((4, 3, 3))
MATRICES = ROOTS @ ROOTS.mT + np.eye(3)


def lapack_calls(fn, *args, platform="cpu"):
    """Returns the lowered text, and the most axes of a first operand beyond one problem's."""
    text = jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()
    calls = re.findall(r"custom_call @lapack_(\w+)\(.*? : \(tensor<((?:\w+?x)*?)(?:f\d|comp)", text)
    extra = [shape.count("x") - (1 if "gtsv" in name else 2) for name, shape in calls]
    return text, max(extra, default=None)


def assert_guarded(ours, plain, *args):
    assert lapack_calls(plain, *args)[1] > 0
    assert lapack_calls(ours, *args)[1] == 0
    found, expected = jax.jit(ours)(*args), jax.jit(plain)(*args)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-9, 1e-11), found, expected)


CALLS = {
    "cholesky": jnp.linalg.cholesky,
    "eig": jnp.linalg.eigvals,
    "eigh": jnp.linalg.eigvalsh,
    "geqp3": lambda a: lax.linalg.qr(a, pivoting=True),
    "geqrf": lambda a: jnp.linalg.qr(a, "raw"),
    "hessenberg": lax.linalg.hessenberg,
    "householder_product": lambda a: lax.linalg.householder_product(a, a[0]),
    "lu": lax.linalg.lu,
    "ormqr": lambda a: lax.linalg.ormqr(a, a[0], a),
    "qr": jnp.linalg.qr,
    "schur": lax.linalg.schur,
    "svd": jnp.linalg.svdvals,
    "triangular_solve": lambda a: lax.linalg.triangular_solve(a, a),
    "tridiagonal": lax.linalg.tridiagonal,
    "tridiagonal_solve": lambda a: lax.linalg.tridiagonal_solve(a[0], a[1], a[2], a),
}


def test_every_factorisation_of_jax():
    known = {value.name for value in vars(lax.linalg).values() if isinstance(value, Primitive)}
    assert known - set(CALLS) <= {
        "lu_pivots_to_permutation",
        "cholesky_update",
        "symmetric_product",
    }

    def every(a):
        return {name: call(a) for name, call in CALLS.items()}

    assert_guarded(batch(every), jax.vmap(every), MATRICES)


def inverse(a):
    return jnp.linalg.solve(a, jnp.eye(3))


@jax.custom_jvp
def only_in_jvp(a):
    return 2 * a


@jax.custom_vjp
def only_in_vjp(a):
    return 2 * a


@jax.custom_batching.custom_vmap
def only_in_vmap(a):
    return 2 * a


only_in_jvp.defjvp(lambda at, by: (only_in_jvp(*at), jnp.linalg.solve(at[0], by[0])))
only_in_vjp.defvjp(lambda a: (2 * a, inverse(a)), lambda kept, by: (jnp.linalg.solve(kept, by),))
only_in_vmap.def_vmap(lambda size, batched, a: (jnp.linalg.inv(a), True))

PLACES = {
    "own stack": lambda a: jnp.linalg.eigvalsh(jnp.stack([a, a @ a])),
    "scan": lambda a: lax.fori_loop(0, 2, lambda _, b: inverse(b) + a, a),
    "cond": lambda a: lax.cond(a[0, 1] > 0, inverse, jnp.linalg.cholesky, a),
    "beside ours": lambda a: lax.cond(a[0, 1] > 0, jaxsip.Box(0.0, 1.0).project, inverse, a),
    "jit with a constant": jax.jit(lambda a: inverse(a + MATRICES[0])),
    "checkpoint": jax.checkpoint(inverse),
    "custom_jvp": only_in_jvp,
    "custom_vjp": only_in_vjp,
    "custom_vjp in jit": jax.jit(only_in_vjp),
}


def total(fn):
    return lambda a: jnp.sum(jnp.sin(fn(a)))


def in_a_set(fn):
    """Maps, with a plain `vmap`, a function that a set has taken in."""

    def through(a):
        return jaxsip.Projection(lambda x: jnp.resize(fn(x), x.shape)).project(a)

    return jax.vmap(through)


@pytest.mark.parametrize("name", PLACES)
def test_derivatives_wherever_the_call_is(name):
    fn = PLACES[name]
    plain = jax.vmap(jax.grad(total(fn)))
    assert_guarded(batch(jax.grad(total(fn))), plain, MATRICES)
    assert_guarded(jax.grad(total(batch(fn, chunk_size=2))), plain, MATRICES)
    resized = jax.vmap(jax.grad(total(lambda a: jnp.resize(fn(a), a.shape))))
    assert_guarded(jax.grad(total(in_a_set(fn))), resized, MATRICES)


def until_small(a):
    return lax.while_loop(lambda b: b[0, 0] > 0.5, lambda b: inverse(b + a), a)


def with_effect(a):
    jax.debug.callback(lambda: None)
    return inverse(a)


@pytest.mark.parametrize("fn", [until_small, only_in_vmap, with_effect])
def test_while_loops_batching_rules_and_what_is_left_to_vmap(fn):
    assert_guarded(batch(fn), jax.vmap(fn), MATRICES)


@pytest.mark.parametrize("around", [jax.vmap, jax.jacfwd, jax.hessian])
def test_transformations_that_come_later(around):
    ours, plain = (around(total(mapping(inverse))) for mapping in (batch, jax.vmap))
    assert_guarded(ours, plain, np.stack([MATRICES] * 2) if around is jax.vmap else MATRICES)


def test_a_stack_along_an_explicit_axis():
    with jax.set_mesh(jax.make_mesh((2,), ("d",), devices=jax.devices()[:2])):
        stack = jax.device_put(MATRICES[None], jax.P(None, "d"))
        found = jax.jit(batch(lambda a: lax.linalg.eigh(a, symmetrize_input=False)[1]))(stack)
    assert jax.typeof(found).sharding.spec == jax.P(None, "d", None)
    assert_allclose(found[0], np.linalg.eigvalsh(MATRICES))


@pytest.mark.parametrize("setting", [jax.disable_jit, lambda: jax.debug_nans(True)])
def test_a_set_in_a_debugging_mode(setting):
    with setting():
        found = jaxsip.Projection(inverse).project(MATRICES[0])
    assert_allclose(found, np.linalg.inv(MATRICES[0]))


def test_a_shared_matrix_and_other_devices_need_no_loop():
    shared = batch(lambda b: jax.scipy.linalg.solve_triangular(MATRICES[0], b))
    assert "while" not in lapack_calls(shared, MATRICES[:, 0])[0]
    assert "while" not in lapack_calls(batch(jnp.linalg.eigh), MATRICES, platform="cuda")[0]


@pytest.mark.slow
def test_a_solve_and_its_gradient_with_every_kind_of_set():
    def loss(a):
        sets = [
            jaxsip.Projection(lambda x: x - jnp.linalg.solve(a, x) / 9),
            jaxsip.Sublevel(lambda x: jnp.linalg.eigvalsh(x)[-1] - 1),
            jaxsip.Preimage(lambda x: jnp.linalg.solve(a, x), jaxsip.NuclearBall(1.0)),
            jaxsip.Ellipsoid(0.0, jnp.kron(a, a)),
            jaxsip.Affine(jnp.kron(a, a)[:2], 1.0),
        ]
        solver, metric = jaxsip.Hybrid(fallback=False), jnp.kron(a, a)
        return jaxsip.nearest_point(a, sets, solver, metric=metric).x.sum()

    assert lapack_calls(jax.vmap(jax.grad(loss)), MATRICES)[1] == 0


SIDE_BY_SIDE = """
import jax, jax.numpy as jnp, jaxsip, numpy as np
from jaxsip import batch, find_point

def floored(x):
    values, vectors = jnp.linalg.eigh(x)
    return (vectors * jnp.maximum(values, 0.1)) @ vectors.T

def pair(x):
    return (floored(x[0]) + jnp.linalg.solve(x[1], x[0])).sum()

x0 = np.random.default_rng(0).standard_normal((512, 2, 24, 24)).astype("float32")
x0 += x0.mT
cones = jaxsip.PSDCone(), jaxsip.Projection(floored)
sets = [jaxsip.At(lambda x, i=i: x[i], cone) for i, cone in enumerate(cones)]
solve = lambda x: find_point(x, sets, jaxsip.MassProjection(fallback=False))
for mapped in (batch(solve, chunk_size=256), jax.jit(jax.vmap(solve))):
    assert np.linalg.eigvalsh(mapped(x0).check().x).min() > -1e-3
outer = jax.jit(jax.grad(lambda x: batch(pair)(x).sum()))
for mapped in (batch(pair), batch(jax.grad(pair)), outer):
    for _ in range(3):
        mapped(x0).block_until_ready()
assert not jax.config.jax_enable_x64
"""


@pytest.mark.slow
def test_factorisations_side_by_side_return():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    run = subprocess.run(
        [sys.executable, "-c", SIDE_BY_SIDE], env=environment, timeout=200, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
