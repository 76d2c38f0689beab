"""The L D L' factorisation of a very sparse matrix on a CPU: one entry at a time, row by row.

XLA compiles a loop whose body touches under 1,024 bytes into one kernel, with no cost to launch
each operation. Two rules keep these loops in that form. They hold few operations, all on scalars.
And an array is read only after it was written, so each value to store is worked out a turn ahead;
otherwise XLA copies the whole array at every turn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import take
from jaxsip._linalg.ordering import Front


class Pattern(NamedTuple):
    """The entries of L below the diagonal, by columns, with nodes numbered as they are eliminated.

    Attributes:
        order: The node that is eliminated at each turn.
        rows: Of each entry.
        columns: Of each entry.
        edges: Where each edge of the matrix lies among the entries.
    """

    order: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    edges: np.ndarray


class Factor(NamedTuple):
    entries: Array
    pivots: Array


class _Visit(NamedTuple):
    """The state before a turn. `value` is the coming entry of L D, and `entry` that of L."""

    turn: Array
    entries: Array
    pivots: Array
    work: Array
    value: Array
    entry: Array
    pivot: Array


def pattern(size: int, edges: np.ndarray, fronts: list[Front]) -> Pattern:
    order = np.array([node for front in fronts for node in front.pivots])
    turn = np.argsort(order)
    below = [f.pivots[k + 1 :] + f.boundary for f in fronts for k in range(len(f.pivots))]
    columns = np.repeat(np.arange(size), [len(nodes) for nodes in below])
    codes = np.sort(columns * size + turn[np.array([n for nodes in below for n in nodes], int)])
    ends = np.sort(turn[edges], axis=1)
    places = np.searchsorted(codes, ends[:, 0] * size + ends[:, 1])
    return Pattern(*(table.astype(np.int32) for table in (order, codes % size, columns, places)))


def factorise(plan: Pattern, diagonal: Array, edges: Array, floors: Array) -> Factor:
    """See `ldl.factorise`. Each row of L solves a triangular system in the rows above it."""
    places = np.argsort(plan.rows, kind="stable").astype(np.int32)
    rows, columns = plan.rows[places], plan.columns[places]
    starts = np.searchsorted(plan.columns, columns).astype(np.int32)
    blank = jnp.zeros(len(places), edges.dtype)
    given = blank.at[np.argsort(places)[plan.edges]].set(edges, unique_indices=True)
    floors = take(floors, plan.order)

    def before(turn: Array, entries: Array, pivots: Array, work: Array) -> _Visit:
        column = _get(columns, turn)
        value = _get(work, column) + _get(given, turn)
        entry = value / _floored(_get(pivots, column), _get(floors, column))
        pivot = _get(pivots, _get(rows, turn)) - entry * value
        return _Visit(turn, entries, pivots, work, value, entry, pivot)

    def visit(state: _Visit) -> _Visit:
        turn, place = state.turn, _get(places, state.turn)
        entries = _set(state.entries, place, state.entry)
        pivots = _set(state.pivots, _get(rows, turn), state.pivot)
        work = _set(state.work, _get(columns, turn), jnp.zeros_like(state.value))

        def updated(work: Array, k: Array) -> Array:
            return _get(work, _get(plan.rows, k)) - _get(entries, k) * state.value

        work = _in_place(work, plan.rows, updated, _get(starts, turn), place)
        return before(turn + 1, entries, pivots, work)

    state = before(jnp.int32(0), blank, take(diagonal, plan.order), jnp.zeros_like(diagonal))
    state = lax.while_loop(lambda state: state.turn < len(places), visit, state)
    return Factor(state.entries, _floored(state.pivots, floors))


def solve(plan: Pattern, factor: Factor, right: Array) -> Array:
    def substitute(vector: Array, targets: Any, sources: Any, entries: Array) -> Array:
        def updated(vector: Array, k: Array) -> Array:
            known = _get(vector, _get(sources, k))
            return _get(vector, _get(targets, k)) - _get(entries, k) * known

        return _in_place(vector, targets, updated, jnp.int32(0), jnp.int32(len(entries)))

    vector = substitute(take(right, plan.order), plan.rows, plan.columns, factor.entries)
    backward = plan.columns[::-1], plan.rows[::-1], factor.entries[::-1]
    return take(substitute(vector / factor.pivots, *backward), np.argsort(plan.order))


def _in_place(
    vector: Array, places: Any, updated: Callable[[Array, Array], Array], start: Array, stop: Array
) -> Array:
    """Sets vector[places[k]] to updated(vector, k), for each k from `start` up to `stop`."""

    def store(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, vector, value = state
        vector = _set(vector, _get(places, k), value)
        return k + 1, vector, updated(vector, k + 1)

    return lax.while_loop(lambda s: s[0] < stop, store, (start, vector, updated(vector, start)))[1]


def _floored(pivot: Array, floor: Array) -> Array:
    return lax.select(pivot / floor > 1, pivot, floor)


def _get(array: Any, index: Array) -> Array:
    """Reads the last entry for an index past the end."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _set(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
