"""The L D L' factorisation of a very sparse matrix on a CPU: one entry at a time, row by row.

The loops are fast only as one kernel, so gathers and scatters stay outside them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import take
from jaxsip._linalg.ordering import Front
from jaxsip._tracing.kernel import get, in_one_kernel, put, repeated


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


class _Visits(NamedTuple):
    """For each entry of L, by rows: its place, and that of the first entry of its column."""

    places: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class _Turn(NamedTuple):
    """`value` is the coming entry of L D, read a turn ahead so that XLA does not copy `work`."""

    factor: Factor
    work: Array
    value: Array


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
    visits = _Visits(
        places=places,
        starts=np.searchsorted(plan.columns, columns).astype(np.int32),
        rows=rows,
        columns=columns,
    )
    blank = jnp.zeros(len(places), edges.dtype)
    given = blank.at[np.argsort(places)[plan.edges]].set(edges, unique_indices=True)
    ordered = take(diagonal, plan.order), take(floors, plan.order)
    return _factorise((), visits, plan.rows, given, *ordered)


@in_one_kernel
def _factorise(
    scratch: Any, visits: _Visits, rows: Array, given: Array, diagonal: Array, floors: Array
) -> tuple[Any, Factor]:
    def visit(turn: Array, state: _Turn) -> _Turn:
        place, start, row, column = (get(table, turn) for table in visits)
        (entries, pivots), work, value = state
        entry = value / _floored(get(pivots, column), get(floors, column))
        entries = put(entries, place, entry)
        pivots = _lowered(pivots, row, entry * value)

        def update(k: Array, work: Array) -> Array:
            return _lowered(work, get(rows, k), get(entries, k) * value)

        work = lax.fori_loop(start, place, update, put(work, column, jnp.zeros_like(value)))
        coming = get(work, get(visits.columns, turn + 1)) + get(given, turn + 1)
        return _Turn(Factor(entries, pivots), work, coming)

    first = _Turn(Factor(jnp.zeros_like(given), diagonal), jnp.zeros_like(diagonal), given[0])
    entries, pivots = repeated(len(given), visit, first).factor
    return scratch, Factor(entries, _floored(pivots, floors))


def solve(plan: Pattern, factor: Factor, right: Array) -> Array:
    ordered = _solve((), plan.rows, plan.columns, factor, take(right, plan.order))
    return take(ordered, np.argsort(plan.order))


@in_one_kernel
def _solve(
    scratch: Any, rows: Array, columns: Array, factor: Factor, right: Array
) -> tuple[Any, Array]:
    def substitute(targets: Array, sources: Array, k: Array, vector: Array) -> Array:
        known = get(vector, get(sources, k))
        return _lowered(vector, get(targets, k), get(factor.entries, k) * known)

    count = len(rows)
    forward = repeated(count, lambda k, v: substitute(rows, columns, k, v), right) / factor.pivots
    return scratch, repeated(
        count, lambda k, v: substitute(columns, rows, count - 1 - k, v), forward
    )


def _lowered(vector: Array, place: Array, amount: Array) -> Array:
    return put(vector, place, get(vector, place) - amount)


def _floored(pivot: Array, floor: Array) -> Array:
    return lax.select(pivot / floor > 1, pivot, floor)
