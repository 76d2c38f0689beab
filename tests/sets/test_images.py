"""Stacked slices, complex images and maps with a shaped image, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsip
from jaxsip import At, Ball, Box, Each, Halfspaces, Preimage, Simplex, nearest_point
from tests.reference import assert_differentiable, assert_solved, polyhedral_projection

RNG = np.random.default_rng(0)
FAST = jaxsip.Hybrid(fallback=False)
X0 = 2 * RNG.standard_normal((4, 3))


@pytest.mark.slow
def test_transport_marginals():
    supply, demand = np.array([1.0, 2, 3, 4]), np.array([5.0, 3, 2])

    def plan(x0, supply, demand):
        demand = demand * supply.sum() / demand.sum()
        sets = [
            Each(Simplex(total), axis, stacked=True) for axis, total in enumerate([supply, demand])
        ]
        return nearest_point(x0, sets, FAST)

    sums = np.vstack([np.kron(np.eye(4), np.ones(3)), np.kron(np.ones(4), np.eye(3)), np.eye(12)])
    limits = np.r_[supply, demand, np.zeros(12)], np.r_[supply, demand, np.full(12, np.inf)]
    expected = polyhedral_projection(X0.ravel(), sums, *limits)
    assert_solved(plan(X0, supply, demand), expected.reshape(4, 3))
    assert_differentiable(lambda *data: plan(*data).x, X0, supply, demand, step=1e-3)


ROWS, LEVELS = RNG.standard_normal((4, 1, 3)), RNG.uniform(0.1, 0.5, 4)
# Name: the set, from data with or without the leading axis.
VARYING = {
    "bounds": lambda rows, level: Box(-level, np.abs(rows[..., 0, :])),
    "rows": lambda rows, level: Halfspaces(rows, -level),
    "a part": lambda rows, level: At(lambda x: x[1:], Ball(0, level)),
    "a map": lambda rows, level: Preimage(rows, Ball(1, level)),
    "a function": lambda rows, level: jaxsip.Sublevel(lambda x, most: x @ x - most, level),
    "a penalty": lambda rows, level: jaxsip.Soft(Box(0, 0), level),
}


@pytest.mark.parametrize("name", VARYING)
def test_a_stack_is_each_slice_under_its_own_set(name):
    found = nearest_point(X0, Each(VARYING[name](ROWS, LEVELS), stacked=True))
    sets = map(VARYING[name], ROWS, LEVELS)
    assert_solved(found, [nearest_point(x, own).x for x, own in zip(X0, sets, strict=True)])


def test_a_stack_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="leading axis of 4"):
        nearest_point(X0, Each(Simplex([1.0, 2.0]), stacked=True))


def fourier(x):
    return jnp.fft.fft(x, norm="ortho")


SIGNAL, OTHER = RNG.standard_normal((2, 8))
SPECTRUM = np.fft.fft(SIGNAL, norm="ortho")
MODULI = np.abs(SPECTRUM)
SHRUNK = SPECTRUM * np.maximum(1 - 0.5 / MODULI, 0)
# Name: a set of spectra, and the projection of SPECTRUM onto it.
SPECTRA = {
    "Ball": (Ball(fourier(OTHER), np.linalg.norm(SIGNAL - OTHER) / 2), fourier(SIGNAL + OTHER) / 2),
    "L1Ball": (jaxsip.L1Ball(0, np.abs(SHRUNK).sum()), SHRUNK),
    "Each": (Each(Ball(0, 0.5), axis=-1), SPECTRUM - SHRUNK),
    "At": (At(lambda z: z[2:7], Ball(0, 0)), SPECTRUM * [1, 1, 0, 0, 0, 0, 0, 1]),
    "Projection": (jaxsip.Projection(jnp.real), SPECTRUM.real),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_a_complex_image(name):
    inner, spectrum = SPECTRA[name]
    found = nearest_point(SIGNAL, Preimage(fourier, inner))
    assert_solved(found, np.fft.ifft(spectrum, norm="ortho").real)


def test_the_derivative_by_a_complex_center():
    def solve(x0, real, imaginary):
        return nearest_point(x0, Preimage(fourier, Ball(real + 1j * imaginary, 1)), FAST).x

    assert_differentiable(solve, SIGNAL, OTHER / 9, OTHER[::-1] / 9, step=1e-4)


def test_complex_numbers_are_refused_where_they_mean_nothing():
    with pytest.raises(TypeError, match="Box holds no complex"):
        nearest_point(SIGNAL, Preimage(fourier, Box(0, 1)))
    with pytest.raises(TypeError, match="center is complex"):
        nearest_point(SIGNAL, Ball(1j, 1))


def test_a_matrix_inequality_without_a_closure():
    # [[1, x], [x, 1]] and [[1 + y, 0], [0, 1 - y]] add up to a disc.
    slopes = np.stack([[[0.0, 1], [1, 0]], [[1, 0], [0, -1]]], axis=-1)
    disc = Preimage(slopes, jaxsip.PSDCone(), np.eye(2))
    assert_allclose(jax.jit(disc.project)(np.array([3.0, 4.0])), [0.6, 0.8], atol=1e-7)
