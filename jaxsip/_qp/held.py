"""Projects onto constraints that are held as equalities, which is the derivative of a projection.

It builds the active-set method's basis again, which costs less than to store one for each instance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg import queue
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.basis import Basis
from jaxsip._qp.active_set import Ending, Result, noise_of
from jaxsip._qp.pool import Limits, Normals
from jaxsip._tracing.kernel import get, in_one_kernel, put, repeated, scattered, total


class _State(NamedTuple):
    """`point` is the shortest that meets the constraints so far, and equals -C' multipliers."""

    basis: Basis
    waiting: Array
    numbers: Array
    point: Array
    multipliers: Array
    # Of the last vector, as from `Basis.split`.
    parts: Array


def project(
    normals: Normals,
    limits: Limits,
    point: Array,
    multipliers: Array,
    ranks: Array,
    data_precision: float,
) -> Result:
    """Holds each constraint at its upper limit, if that is finite, from zero `multipliers`.

    Those of higher rank go first, and one that depends on earlier ones is left out.
    """
    if len(multipliers):
        ranks = jnp.where(jnp.isfinite(limits.upper), jnp.maximum(ranks, epsilon(point) ** 2), 0)
        noise = noise_of(point, data_precision)
        rows = Basis.room(min(len(point), len(ranks)), point)
        point, multipliers = _project(rows, normals, limits.upper, point, ranks, noise)
    return Result(
        point=point,
        multipliers=multipliers,
        ending=jnp.int32(Ending.SOLVED),
        steps=jnp.int32(0),
        drift=0 * point[0],
    )


@in_one_kernel
def _project(
    rows: Array, normals: Normals, values: Array, target: Array, ranks: Array, noise: Array
) -> tuple[Array, tuple[Array, Array]]:
    size, count = len(target), len(values)
    waiting = queue.of(ranks)
    held = total(lax.add, (waiting > 0).astype(jnp.int32))

    def take(turn: Array, state: _State) -> _State:
        """Adds the next constraint. The last turn splits the target instead."""
        basis, (number, _) = state.basis, queue.first(state.waiting)
        vector = jnp.where(turn < held, normals.one(number, count), target)
        parts, square, load = normals.split(basis, state.numbers, vector, count, turn == held)
        adds = (turn < held) & (square > noise**2 * (1 + load)) & (basis.rank < normals.dimensions)
        value = total(lax.add, vector * state.point)
        length = jnp.where(adds, (value - get(values, number)) / square, 0)
        slot = lax.iota(np.int32, len(state.numbers)) == basis.rank
        return _State(
            basis=basis.with_normal(parts, square, size + basis.rank, adds),
            waiting=put(state.waiting, number, jnp.int32(0)),
            numbers=jnp.where(slot & adds, number, state.numbers),
            point=state.point - length * parts[:size],
            multipliers=jnp.where(slot, length, state.multipliers + length * parts[size:]),
            parts=parts,
        )

    blank = jnp.zeros(rows.shape[1] - size, target.dtype)
    numbers = jnp.full(len(blank), -1, jnp.int32)
    state = _State(
        basis=Basis.empty(rows),
        waiting=waiting,
        numbers=numbers,
        point=0 * target,
        multipliers=blank,
        parts=0 * rows[0],
    )
    basis, _, numbers, point, multipliers, parts = repeated(held + 1, take, state)
    # At a vertex nothing is free, and a large penalty would magnify what rounding leaves.
    point += jnp.where(basis.rank < normals.dimensions, parts[:size], 0)
    multipliers = scattered(jnp.zeros_like(values), numbers, multipliers - parts[size:], basis.rank)
    return basis.emptied()[0], (point, multipliers)
