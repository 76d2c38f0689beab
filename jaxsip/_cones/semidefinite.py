"""Symmetric or Hermitian semidefinite matrices, with the scaling of Nesterov and Todd.

A cone has every entry of its matrix, by rows, and a complex entry is two numbers. So being
Hermitian is part of the constraint. The slacks always are, and the skew part of the multipliers is
free, as the multiplier of an equality is.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._cones.base import WELL_INSIDE, Cone, Pair, Recovery, Scaling, depth_at
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._tracing.instances import one_at_a_time, select
from jaxsip._tracing.records import record, static


@record
class Semidefinite(Cone):
    order: int = static()
    complex: bool = static()

    is_orthogonal = True

    def distinct_entries(self) -> np.ndarray:
        places = np.arange(self.order**2 * (1 + self.complex)).reshape(self.order, self.order, -1)
        return np.minimum(places, places.swapaxes(0, 1)).ravel()

    def centre(self, like: Array) -> Array:
        entries = np.eye(self.order)[:, :, None] * np.eye(1 + self.complex)[0]
        return jnp.asarray(entries.reshape(-1, *[1] * (like.ndim - 1)), like.dtype)

    def start_within(self, slacks: Array) -> Pair:
        matrix = _hermitian(self.matrices(slacks))
        values, vectors = _eigh(matrix)
        inverse = (vectors / values[..., None, :].astype(vectors.dtype)) @ _adjoint(vectors)
        kept = Pair(self.entries(matrix), self.entries(_hermitian(inverse)))
        return select(values[None, ..., 0] > WELL_INSIDE, kept, self.start(slacks))

    def scaling(self, pair: Pair) -> "_Congruence":
        return _Congruence(self, pair)

    def split(self, difference: Array) -> Pair:
        return self.split_and_inside(difference)[0]

    def split_and_inside(self, difference: Array) -> tuple[Pair, Pair]:
        matrix = self.matrices(difference)
        values, vectors = _eigh(_hermitian(matrix))
        depth = depth_at(jnp.max(jnp.abs(values), axis=-1, keepdims=True), values[..., :1] > 0)
        nudge = depth**2 / (jnp.abs(values) + depth)
        positive, negative = jnp.maximum(values, 0), jnp.maximum(-values, 0)

        def rebuilt(own: Array) -> Array:
            return self.entries(
                _hermitian((vectors * own[..., None, :].astype(vectors.dtype)) @ _adjoint(vectors))
            )

        skew = self.entries(matrix - _hermitian(matrix))
        exact = Pair(rebuilt(positive), rebuilt(negative) - skew)
        return exact, Pair(rebuilt(positive + nudge), rebuilt(negative + nudge))

    def matrices(self, entries: Array) -> Array:
        """Returns the matrices, along the last two axes."""
        parts = entries.reshape(self.order, self.order, 1 + self.complex, *entries.shape[1:])
        matrix = lax.complex(parts[:, :, 0], parts[:, :, 1]) if self.complex else parts[:, :, 0]
        return jnp.moveaxis(matrix, (0, 1), (-2, -1))

    def entries(self, matrices: Array) -> Array:
        """Undoes `matrices`."""
        matrix = jnp.moveaxis(matrices, (-2, -1), (0, 1))
        parts = jnp.stack([matrix.real, matrix.imag], axis=2) if self.complex else matrix
        return parts.reshape(-1, *matrices.shape[:-2])


class _Congruence(Scaling):
    """H multiplies by W from both sides, where W = R R' and R' Z R = inv(R) S inv(R)' is diagonal.

    T turns a matrix to the eigenvectors of W, and then folds it: its Hermitian part goes into one
    triangle, and its skew part, which has no softness, into the other.
    """

    def __init__(self, cone: Semidefinite, pair: Pair) -> None:
        self.cone, self.slacks = cone, pair.slacks
        slacks, multipliers = (_hermitian(cone.matrices(own)) for own in pair)
        self.scaled, self.root, self.inverse, self.basis, values = _factorised(slacks, multipliers)
        products = values[..., :, None] * values[..., None, :]
        lower = np.tri(cone.order, dtype=bool).reshape(
            (1,) * (products.ndim - 2) + products.shape[-2:]
        )
        real, imaginary = jnp.where(lower, products, 0), jnp.where(lower, 0, products)
        self.softness = cone.entries(lax.complex(real, imaginary) if cone.complex else real)

    def mixed(self, rows: Array) -> Array:
        return self.cone.entries(_folded(_sandwich(_adjoint(self.basis), self.cone.matrices(rows))))

    def unmixed(self, multipliers: Array) -> Array:
        return self.cone.entries(_sandwich(self.basis, _folded(self.cone.matrices(multipliers))))

    def correction(self, product: Array, predicted: Pair) -> Array:
        cone, scaled = self.cone, self.scaled
        slacks, multipliers = self._in_scaled_space(predicted)
        centring = cone.matrices(product * cone.centre(predicted.slacks))
        means = (scaled[..., :, None] + scaled[..., None, :]) / 2
        excess = (_hermitian(slacks @ multipliers) - centring) / means.astype(slacks.dtype)
        return cone.entries(_sandwich(self.root, excess))

    def right_side(
        self, residual: Array, weight: Array, correction: Array
    ) -> tuple[Array, Recovery]:
        cone, aim = self.cone, weight * self.slacks + correction

        def recovered(dual: Array, _: Array) -> Pair:
            change = cone.matrices(self.unmixed(self.softness * dual) - aim)
            return Pair(cone.entries(_hermitian(change)), -self.unmixed(dual))

        return self.mixed(residual - aim), recovered

    def decrease(self, change: Pair) -> Array:
        roots = lax.rsqrt(self.scaled)
        units = (roots[..., :, None] * roots[..., None, :]).astype(self.root.dtype)
        return -_least_eigenvalue(units[None] * jnp.stack(self._in_scaled_space(change)))

    def _in_scaled_space(self, change: Pair) -> tuple[Array, Array]:
        slacks, multipliers = (_hermitian(self.cone.matrices(own)) for own in change)
        return _sandwich(self.inverse, slacks), _sandwich(_adjoint(self.root), multipliers)


@one_at_a_time
def _factorised(slacks: Array, multipliers: Array) -> tuple[Array, ...]:
    """Returns the diagonal R' Z R, R, its inverse, and the eigenvectors and eigenvalues of W."""
    of_slacks, of_multipliers = jnp.linalg.cholesky(jnp.stack([slacks, multipliers]))
    product = _adjoint(of_multipliers) @ of_slacks
    # Near the central path these eigenvalues are all alike, so squaring loses none of their digits.
    squares, right = jnp.linalg.eigh(_finite(_adjoint(product) @ product), symmetrize_input=False)
    scaled = jnp.sqrt(squares)
    roots = lax.rsqrt(scaled)[..., None, :].astype(slacks.dtype)
    root = of_slacks @ right * roots
    inverse = _adjoint(of_multipliers @ (product @ right) * roots**3)
    values, basis = jnp.linalg.eigh(_finite(root @ _adjoint(root)), symmetrize_input=False)
    return scaled, root, inverse, basis, jnp.maximum(values, epsilon(values) * values[..., -1:])


@one_at_a_time
def _eigh(matrices: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(_finite(matrices), symmetrize_input=False))


@one_at_a_time
def _least_eigenvalue(matrices: Array) -> Array:
    return jnp.linalg.eigvalsh(_finite(matrices))[..., 0]


def _finite(matrices: Array) -> Array:
    """LAPACK may loop for ever on NaN, or print a complaint. The step is NaN in any case."""
    return jnp.where(jnp.isfinite(matrices), matrices, 0)


def _adjoint(matrices: Array) -> Array:
    return matrices.mT.conj()


def _hermitian(matrices: Array) -> Array:
    return (matrices + _adjoint(matrices)) / 2


def _sandwich(outer: Array, matrices: Array) -> Array:
    # The zeros give each instance its own copy of a matrix that the batch shares. XLA's GPU
    # compiler would otherwise merge the batch into one thin product, and fail to find tiles for it.
    return outer @ (matrices + 0 * outer) @ _adjoint(outer)


def _folded(matrices: Array) -> Array:
    """Puts the sum of two mirrored entries below the diagonal, and their difference above it.

    This is orthogonal, and its own inverse.
    """
    rows, columns = (
        lax.broadcasted_iota(np.int32, matrices.shape, matrices.ndim - k) for k in (2, 1)
    )
    joined = (matrices.mT + jnp.where(rows > columns, matrices, -matrices)) * math.sqrt(0.5)
    return jnp.where(rows == columns, matrices, joined)
