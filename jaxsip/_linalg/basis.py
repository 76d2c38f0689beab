"""An orthonormal basis of some normals, which come and go one at a time.

The normals N sit in slots. Each row of the basis holds a unit vector and then the weights on the
slots that make it, so the rows are [Q | T] with Q = T N. A new normal adds one row. For one to
leave, a reflection gathers its weights in the last row, which is then dropped.

Rows that are not in use are zero. A CPU visits only the others, so its work follows their number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._tracing.kernel import either, get, put, reduced, repeated
from jaxsip._tracing.platforms import on_cpu

T = TypeVar("T")

# A CPU takes this many rows at a turn, since each turn waits for the last one's sum.
BLOCK = 4


class Basis(NamedTuple):
    """`rank` rows are in use, and `most` have been."""

    rows: Array
    rank: Array
    most: Array

    @staticmethod
    def room(slots: int, like: Array) -> Array:
        """Returns zero rows, with a spare one for a full basis to write zeros to."""
        shape = in_whole_blocks(slots + 1), len(like) + in_whole_blocks(slots)
        return jnp.zeros(shape, like.dtype)

    @classmethod
    def empty(cls, rows: Array) -> "Basis":
        return cls(rows, jnp.int32(0), jnp.int32(0))

    def split(self, vector: Array, start: Array | None = None) -> Array:
        """Returns what is left of a vector outside the span, and then minus its weights.

        The result is added to `start`, which is otherwise the vector and then zeros.
        """
        size = len(vector)
        if start is None:
            start = lax.pad(vector, np.zeros((), vector.dtype), [(0, self.rows.shape[1] - size, 0)])
        if not on_cpu():
            return start - (self.rows[:, :size] @ vector) @ self.rows

        def remove(places: list[Array], total: Array) -> Array:
            rows = [get(self.rows, place) for place in places]
            shares = reduced(*((lax.add, row[:size] * vector) for row in rows))
            return total - _weighted(shares, rows)

        return _by_blocks(self.rank, remove, start)

    def with_normal(self, parts: Array, square: Array, column: Any, adds: Array) -> "Basis":
        """Puts the weights of a normal in this column, given its split and its rest's square."""
        row = jnp.where(lax.iota(np.int32, len(parts)) == column, 1, parts) * lax.rsqrt(square)
        rank = self.rank + adds.astype(jnp.int32)
        rows = put(self.rows, self.rank, jnp.where(adds, row, 0))
        return Basis(rows, rank, lax.max(self.most, rank))

    def without(self, column: Array, drops: Array) -> "Basis":
        """Takes away the normal whose weights are in this column, if it `drops`."""
        last, places = self.rank - 1, lax.iota(np.int32, len(self.rows))

        def reflection() -> tuple[Array, Array]:
            weights = lax.dynamic_index_in_dim(self.rows, column, axis=1, keepdims=False)
            square, final = reduced(
                (lax.add, weights**2), (lax.add, jnp.where(places == last, weights, 0))
            )
            length = jnp.where(final < 0, -1, 1) * jnp.sqrt(square)
            axis = jnp.where(places == last, weights + length, weights)
            return axis / (square + length * final), combination(axis, self.rows, self.rank)

        blank = jnp.zeros_like(self.rows[:, 0]), jnp.zeros_like(self.rows[0])
        shares, image = either(drops, reflection, lambda: blank)
        kept = lax.iota(np.int32, len(image)) != column

        def reflected(place: Array, row: Array) -> Array:
            return jnp.where(kept & (place < last), row - get(shares, place) * image, 0)

        rows = rewritten(self.rows, jnp.where(drops, self.rank, 0), reflected)
        return Basis(rows, self.rank - drops.astype(jnp.int32), self.most)

    def emptied(self) -> tuple[Array, Array]:
        """Returns the rows as `empty` takes them, and the squared length that each column had."""
        if not on_cpu():
            return self.rows, jnp.sum(self.rows**2, axis=0)

        def clear(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = put(carry[0], place, jnp.zeros_like(carry[1]))
            return rows, carry[1] + get(rows, place + 1) ** 2

        return repeated(self.most, clear, (self.rows, self.rows[0] ** 2))


def in_whole_blocks(count: int) -> int:
    return -(-count // BLOCK) * BLOCK


def combination(weights: Array, rows: Array, count: Array) -> Array:
    """Returns weights @ rows, where the rows from `count` on are zero and fill whole blocks."""
    if not on_cpu():
        return weights @ rows

    return weighted_sum(weights, functools.partial(get, rows), count, jnp.zeros_like(rows[0]))


def weighted_sum(
    weights: Array, vector: Callable[[Array], Array], count: Array, start: Array
) -> Array:
    """Adds weights[k] * vector(k) to `start` for each k, in whole blocks up to `count`."""
    if not on_cpu():
        return start + weights @ jax.vmap(vector)(lax.iota(np.int32, len(weights)))

    def add(places: list[Array], total: Array) -> Array:
        return total + _weighted([get(weights, k) for k in places], list(map(vector, places)))

    return _by_blocks(count, add, start)


def rewritten(rows: Array, count: Array, change: Callable[[Array, Array], Array]) -> Array:
    """Replaces each of the first `count` rows by change(its place, it)."""
    if not on_cpu():
        places = lax.iota(np.int32, len(rows))
        return jnp.where((places < count)[:, None], jax.vmap(change)(places, rows), rows)

    def write(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # XLA copies an array that is read before it is written, so each row is read a turn ahead.
        rows = put(carry[0], place, change(place, carry[1]))
        return rows, get(rows, place + 1)

    return repeated(count, write, (rows, rows[0]))[0]


def _by_blocks(count: Array, visit: Callable[[list[Array], T], T], state: T) -> T:
    def turn(index: Array, state: T) -> T:
        return visit([BLOCK * index + k for k in range(BLOCK)], state)

    return repeated(lax.div(count + (BLOCK - 1), np.int32(BLOCK)), turn, state)


def _weighted(weights: Any, rows: list[Array]) -> Array:
    first, second, third, fourth = map(lax.mul, weights, rows)
    return (first + second) + (third + fourth)
