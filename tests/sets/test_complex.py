"""Complex points, against NumPy's own complex arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxsip
from jaxsip import Affine, At, Ball, Box, Status, nearest_point

RNG = np.random.default_rng(0)


def random(*shape):
    return RNG.standard_normal(shape) + 1j * RNG.standard_normal(shape)


X, WIDE, A, B, Z = random(4, 4), random(3, 5), random(2, 5), random(2), random(5)


def shrunk(values, total):
    return np.maximum(values - brentq(lambda t: np.maximum(values - t, 0).sum() - total, -9, 9), 0)


def by_eigenvalues(matrix, change):
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    return vectors * change(values) @ vectors.conj().T


def by_singular_values(matrix, change):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * change(values) @ right


DIRECT = {
    "l1": (jaxsip.L1Ball(0, 2.0), WIDE, lambda z: z / abs(z) * shrunk(abs(z), 2)),
    "psd": (jaxsip.PSDCone(0.1), X, lambda z: by_eigenvalues(z, lambda v: np.maximum(v, 0.1))),
    "spectral": (
        jaxsip.SpectralBall(2.0),
        WIDE,
        lambda z: by_singular_values(z, lambda v: np.minimum(v, 2)),
    ),
    "nuclear": (
        jaxsip.NuclearBall(3.0),
        WIDE.T,
        lambda z: by_singular_values(z, lambda v: shrunk(v, 3)),
    ),
    "rows": (jaxsip.Each(Ball(0, 1.0)), WIDE, lambda z: z / np.linalg.norm(z, axis=1)[:, None]),
}


@pytest.mark.parametrize("name", DIRECT)
def test_a_direct_projection_and_its_derivative(name):
    given, z, exact = DIRECT[name]
    way = np.exp(1j * np.arange(z.size)).reshape(z.shape)
    found, change = jax.jit(lambda z: jax.jvp(given.project, (z,), (way,)))(z)
    assert_allclose(found, exact(z), atol=1e-9)
    assert_allclose(change, (exact(z + 1e-5 * way) - exact(z - 1e-5 * way)) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("far", [1e4, 1e9])
def test_a_far_start_keeps_the_digits_of_the_1_norm_ball(far):
    center = np.array([0.1j, 0.3, -0.2])
    x0 = (far * np.array([3 + 4j, 1j, -2])).astype("complex64")
    found = nearest_point(x0, jaxsip.L1Ball(center, 1.0)).check().x
    assert_allclose(found[0], center[0] + 0.6 + 0.8j, atol=1e-5)
    assert (found[1:] == center[1:].astype("complex64")).all()


@pytest.mark.parametrize(
    "given",
    [Box(0, 1), jaxsip.Simplex(), jaxsip.Halfspaces(A.real, 0), At(lambda z: z[:2], Box(0, 1))],
)
def test_a_set_that_needs_an_order_is_refused(given):
    for call in given.project, lambda z: nearest_point(z, given):
        with pytest.raises(TypeError, match="holds no complex"):
            call(Z)


def test_at_does_not_take_a_conjugate_for_a_pick():
    with pytest.raises(ValueError, match="without computing"):
        nearest_point(Z, At(jnp.conj, Ball(1j, 1.0)))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [("complex128", 1e-6), ("complex64", 1e-3)])
def test_the_nearest_density_matrix_and_its_gradient(dtype, error):
    def loss(z):
        found = nearest_point(z, [jaxsip.PSDCone(), Affine(np.eye(4).ravel(), 1.0)])
        return jnp.real(found.x[0, 1] * (1 + 2j)), found

    def exact(z):
        return by_eigenvalues(z, lambda values: shrunk(values, 1))

    gradient, found = jax.grad(loss, has_aux=True)((X / 4).astype(dtype))
    assert found.converged and found.x.dtype == dtype
    assert_allclose(found.x, exact(X / 4), atol=error)
    slope = (exact(X / 4 + 1e-5 * X.T) - exact(X / 4 - 1e-5 * X.T))[0, 1] / 2e-5
    # JAX's gradient is the conjugate of the steepest ascent.
    assert_allclose(np.sum(gradient * X.T).real, (slope * (1 + 2j)).real, atol=100 * error)


@pytest.mark.slow
def test_equalities_under_a_metric_with_their_multipliers():
    root = random(5, 5)
    metric = root @ root.conj().T + np.eye(5)
    for given, matrix in (metric, metric), (np.arange(1.0, 6), np.diag(np.arange(1.0, 6))):
        found = nearest_point(Z, Affine(A, B), metric=given, multipliers=True).check()
        assert_allclose(A @ found.x, B, atol=1e-9)
        assert_allclose(A.conj().T @ found.multipliers[0], matrix @ (Z - found.x), atol=1e-8)


@pytest.mark.slow
def test_a_certificate_and_a_soft_row_go_by_moduli():
    found = nearest_point(Z, [Affine(A, 100 * B), Ball(0, 1.0)])
    proof = found.certificate
    assert found.status == Status.INFEASIBLE and abs(proof.normals.sum(0)).max() < 1e-12
    assert_allclose(proof.normals[0], A.conj().T @ proof.multipliers, atol=1e-12)
    assert np.vdot(proof.multipliers, 100 * B).real + np.linalg.norm(proof.normals[1]) < 0
    soft = nearest_point([3 + 4j], jaxsip.Soft(Affine([1.0], 0.0), 2.0)).check()
    assert_allclose(soft.x, [1.8 + 2.4j], atol=1e-7)


@pytest.mark.slow
def test_real_leaves_stay_real_beside_complex_ones():
    x0 = {"gain": np.array([3.0, -4.0]), "taps": np.array([3j, 0])}
    sets = [At(lambda p: p["gain"], Box(-np.inf, 0.0)), jaxsip.L1Ball(0, 3.0)]
    found = nearest_point(x0, sets).check().x
    assert found["gain"].dtype == float
    assert_allclose([*found["gain"], *found["taps"]], [0, -2, 1j, 0], atol=1e-7)
    step = jaxsip.constrain(sets)
    updates, _ = step.update(jax.tree.map(np.zeros_like, x0), step.init(x0), x0)
    assert_allclose(optax.apply_updates(x0, updates)["taps"], found["taps"], atol=1e-7)


@pytest.mark.slow
def test_the_users_sets_and_maps():
    capped = jaxsip.Projection(lambda z: z / jnp.maximum(jnp.abs(z), 1))
    assert_allclose(nearest_point(Z, capped).check().x, Z / np.maximum(abs(Z), 1), atol=1e-9)
    disc = jaxsip.Sublevel(lambda z: jnp.vdot(z, z).real - 1)
    for given in disc, jaxsip.Preimage(np.fft.fft(np.eye(5)), Ball(0, 5**0.5)):
        assert_allclose(nearest_point(Z, given).check().x, Z / np.linalg.norm(Z), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 450])
def test_a_ridge_fit(size):
    rows = scipy.sparse.diags_array([random(size), random(size - 1)], offsets=[0, 1])
    targets, matrix = random(size), rows.toarray()
    costs = [jaxsip.LeastSquares(rows, targets), jaxsip.Quadratic(0.5)]
    found = jaxsip.minimize(costs, 0 * targets, []).check()
    normal = matrix.conj().T @ matrix + 0.5 * np.eye(size)
    assert_allclose(found.x, np.linalg.solve(normal, matrix.conj().T @ targets), atol=1e-7)
