"""Eigenvalues of a semidefinite matrix whose variables have different units.

LAPACK's error is a share of the largest eigenvalue, which can swamp all the small ones. Jacobi's
rotations get each to a share of its own size (Demmel and Veselić), but are far slower. So they run
only where LAPACK's result fails to give back the matrix, entry by entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._tracing.instances import any_instance, one_at_a_time, only_if

# An entry may be off by eps to this power of its own scale: 4e-12 in float64, 9e-6 in float32.
_ERROR_POWER = 0.73
# Or by this many roundings for each row, which a large matrix in like units has too.
_ROUNDINGS_PER_ROW = 4
# Convergence is quadratic, and takes under ten sweeps.
_MAX_SWEEPS = 30


class _Sweep(NamedTuple):
    form: Array
    rows: Array
    moved: Array
    sweeps: Array


def units(matrix: Array) -> Array:
    """Returns the scale of each variable. One that the matrix leaves out gets the largest."""
    diagonal = jnp.diagonal(matrix)
    return jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.max(jnp.abs(diagonal))))


@one_at_a_time
def eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def graded_spectrum(matrix: Array) -> tuple[Array, Array]:
    """Returns the eigenvalues, in no order, and the eigenvectors as columns."""
    values, vectors = eigh(matrix)
    scales = units(matrix)
    error = jnp.abs((vectors * values[None]) @ vectors.T - matrix)
    allowed = max(
        epsilon(matrix) ** _ERROR_POWER, _ROUNDINGS_PER_ROW * len(matrix) * epsilon(matrix)
    )
    swamped = jnp.any(error > allowed * scales[:, None] * scales[None])
    return only_if(swamped, lambda _: _by_rotations(matrix), (values, vectors))


def _by_rotations(matrix: Array) -> tuple[Array, Array]:
    """Rotates entry i with entry i + half, for all i at once, and then changes partners."""
    size = len(matrix)
    half = (size + 1) // 2
    padded = jnp.pad(matrix, (0, 2 * half - size))
    # A round-robin tournament: all but the first move one seat along a ring.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    seats = np.arange(2 * half)
    seats[ring] = np.roll(ring, 1)

    def turn(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        form, rows, moved = carry
        first, second = jnp.split(jnp.diagonal(form), 2)
        coupling = jnp.diagonal(form, half)
        noise = epsilon(form) * jnp.sqrt(jnp.abs(first)) * jnp.sqrt(jnp.abs(second))
        needed = jnp.abs(coupling) > noise
        gap = (second - first) / 2
        tangent = coupling / (gap + jnp.copysign(jnp.hypot(gap, coupling), gap))
        tangent = jnp.where(needed, tangent, 0)[:, None]
        cosine = lax.rsqrt(1 + tangent**2)

        def rotated(block: Array) -> Array:
            top, bottom = block[:half], block[half:]
            return jnp.concatenate(
                [cosine * (top - tangent * bottom), cosine * (bottom + tangent * top)]
            )[seats]

        return rotated(rotated(form).T), rotated(rows), moved | jnp.any(needed)

    def sweep(state: _Sweep) -> _Sweep:
        form, rows, _, count = state
        form, rows, moved = lax.fori_loop(0, 2 * half - 1, turn, (form, rows, jnp.array(False)))
        return _Sweep(form=form, rows=rows, moved=moved, sweeps=count + 1)

    form, rows, _, _ = lax.while_loop(
        lambda state: any_instance(state.moved) & (state.sweeps < _MAX_SWEEPS),
        sweep,
        _Sweep(
            form=padded,
            rows=jnp.eye(2 * half, dtype=matrix.dtype),
            moved=jnp.array(True),
            sweeps=jnp.int32(0),
        ),
    )
    return jnp.diagonal(form)[:size], rows[:size, :size].T
