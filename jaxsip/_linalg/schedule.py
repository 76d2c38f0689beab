"""Lays out a sparse factorisation as a few loops over batches of small dense fronts.

Fronts are padded to one of a few shapes, and the shapes run from small to large. So the compiled
program is about as long for any matrix, and only its tables of indices grow. This runs in Python.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsip._linalg.ordering import Front, TooMuchFill

# Fronts are padded to these shapes, of pivots and boundary nodes, so that all of one shape are one
# batched operation.
_SHAPES = ((1, 2), (1, 5), (4, 10), (8, 20), (16, 40), (16, 80), (32, 160), (64, 320), (64, 640))
# A front beyond the largest shape takes this many pivots at a time, enough for fast dense products.
_LARGEST_PIVOTS = 256
# A step of a loop costs as much as updating this many entries.
_STEP_COST = 4000
# A shape is left out if its fronts waste fewer entries than this in the next, to compile less.
_SHAPE_COST = 20_000


class Phase(NamedTuple):
    """One loop. Its arrays have an axis of steps and one of fronts; a padded node is the last.

    Attributes:
        pivots: The nodes that each front eliminates.
        boundary: The nodes that it updates.
        targets: Where the lower triangle of that update lies in the storage.
        start: Where the fronts' columns begin in the storage, as (pivots + boundary, pivots).
    """

    pivots: np.ndarray
    boundary: np.ndarray
    targets: np.ndarray
    start: int


class Schedule(NamedTuple):
    """The phases, the length of the storage, and the places there of the matrix's entries."""

    phases: tuple[Phase, ...]
    storage: int
    diagonal: np.ndarray
    edges: np.ndarray


def schedule(size: int, edges: np.ndarray, fronts: list[Front], limit: int) -> Schedule:
    shapes = _shapes(fronts)
    pieces, kinds, levels = _levelled(size, _merged(size, fronts, shapes), shapes)
    tables, entries = [], 0
    for kind, (width, height) in enumerate(shapes):
        chosen = np.flatnonzero(kinds == kind)
        if len(chosen):
            slots, shape = _slots(levels[chosen], _cost(width, height))
            entries += shape[0] * shape[1] * _cost(width, height)
            if entries > limit:
                raise TooMuchFill(entries)
            pivots = _table([pieces[i].pivots for i in chosen], slots, (*shape, width), size)
            boundary = _table([pieces[i].boundary for i in chosen], slots, (*shape, height), size)
            tables.append((pivots, boundary))
    storage = _Storage(size, tables)
    phases = []
    for (pivots, boundary), start in zip(tables, storage.starts, strict=False):
        rows, columns = np.tril_indices(boundary.shape[-1])
        targets = np.stack([storage.places(step[:, rows], step[:, columns]) for step in boundary])
        phases.append(Phase(pivots, boundary, targets, start))
    nodes = np.arange(size)
    return Schedule(
        phases=tuple(phases),
        storage=storage.spare + 1,
        diagonal=storage.places(nodes, nodes),
        edges=storage.places(*edges.T),
    )


def _cost(width: int, height: int) -> int:
    return height * (height + 1) // 2 + width * (width + height)


def _shapes(fronts: list[Front]) -> list[tuple[int, int]]:
    sizes = np.array([len(front.pivots) + len(front.boundary) for front in fronts])
    ladder = [shape for shape in _SHAPES if sum(shape) < sizes.max()]
    width = _SHAPES[len(ladder)][0] if len(ladder) < len(_SHAPES) else _LARGEST_PIVOTS
    tallest = max(len(front.boundary) for front in fronts)
    ladder.append((width, max(int(sizes.max()) - width, tallest, 1)))
    kept, below = [], 0
    for shape, following in itertools.pairwise(ladder):
        count = np.count_nonzero((sizes > below) & (sizes <= sum(shape)))
        if count * (_cost(*following) - _cost(*shape)) > _SHAPE_COST:
            kept.append(shape)
            below = sum(shape)
    return [*kept, ladder[-1]]


def _kind(front: Front, shapes: list[tuple[int, int]], least: int) -> int:
    """Returns the first shape in which the front fits, when cut into pieces of its width."""
    for kind in range(least, len(shapes)):
        width, height = shapes[kind]
        if max(len(front.pivots) - width, 0) + len(front.boundary) <= height:
            return kind
    return len(shapes) - 1


def _merged(size: int, fronts: list[Front], shapes: list[tuple[int, int]]) -> list[Front]:
    """Moves a front's pivots into the padding of its parent, where they cost nothing."""
    owners = [0] * size
    for index, front in enumerate(fronts):
        for node in front.pivots:
            owners[node] = index
    merged, kept = list(fronts), []
    for index in range(len(fronts)):
        front = merged[index]
        if front.boundary:
            place = min(owners[node] for node in front.boundary)
            parent = merged[place]
            if len(parent.pivots) + len(front.pivots) <= shapes[_kind(parent, shapes, 0)][0]:
                merged[place] = Front(front.pivots + parent.pivots, parent.boundary)
                continue
        kept.append(front)
    return kept


def _levelled(
    size: int, fronts: list[Front], shapes: list[tuple[int, int]]
) -> tuple[list[Front], np.ndarray, np.ndarray]:
    """Cuts fronts to their shape, and gives each piece a turn after all those that update it."""
    ready = [(0, 0)] * size
    pieces, turns = [], []
    for front in fronts:
        least, level = max(ready[node] for node in front.pivots)
        kind = _kind(front, shapes, least)
        level, width = level if kind == least else 0, shapes[kind][0]
        for first in range(0, len(front.pivots), width):
            pivots, rest = front.pivots[first : first + width], front.pivots[first + width :]
            pieces.append(Front(pivots, rest + front.boundary))
            turns.append((kind, level))
            level += 1
        for node in front.boundary:
            ready[node] = max(ready[node], (kind, level))
    kinds, levels = np.array(turns).T
    return pieces, kinds, levels


def _slots(levels: np.ndarray, cost: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Packs levels into steps of equal batches. Returns each front's slot, and (steps, batch)."""
    counts = np.bincount(levels)
    batches = np.unique(np.geomspace(1, counts.max(), 40).round().astype(int))
    steps = -(-counts[None] // batches[:, None])
    best = np.argmin(steps.sum(axis=1) * (_STEP_COST + batches * cost))
    firsts = batches[best] * (np.cumsum(steps[best]) - steps[best]) - (np.cumsum(counts) - counts)
    slots = np.argsort(np.argsort(levels, kind="stable")) + firsts[levels]
    return slots, (int(steps[best].sum()), int(batches[best]))


def _table(
    lists: list[list[int]], slots: np.ndarray, shape: tuple[int, ...], pad: int
) -> np.ndarray:
    table = np.full((shape[0] * shape[1], shape[2]), pad, np.int32)
    lengths = np.array([len(nodes) for nodes in lists])
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    table[np.repeat(slots, lengths), within] = [node for nodes in lists for node in nodes]
    return table.reshape(shape)


class _Storage:
    """Finds entries. Each lies in the column of whichever of its two nodes is eliminated first."""

    def __init__(self, size: int, tables: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self.size, self.starts = size, [0]
        self.turn, self.front, self.column = np.zeros((3, size + 1), np.int64)
        keys, offsets, fronts, turns = [], [], 0, 0
        for pivots, boundary in tables:
            width = pivots.shape[-1]
            nodes = np.concatenate([pivots, boundary], axis=-1).reshape(pivots.size // width, -1)
            numbers = fronts + np.arange(len(nodes))
            self.turn[pivots.ravel()] = turns + np.arange(pivots.size)
            self.front[pivots.ravel()] = np.repeat(numbers, width)
            self.column[pivots.ravel()] = np.arange(pivots.size) % width
            real = nodes < size
            keys.append((numbers[:, None] * size + nodes)[real])
            offsets.append(self.starts[-1] + width * np.flatnonzero(real))
            self.starts.append(self.starts[-1] + nodes.size * width)
            fronts, turns = fronts + len(nodes), turns + pivots.size
        order = np.argsort(np.concatenate(keys))
        self.keys, self.offsets = np.concatenate(keys)[order], np.concatenate(offsets)[order]
        # Padding adds its zeros here.
        self.spare = self.starts[-1]

    def places(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        result = np.full(one.shape, self.spare, np.int32)
        real = (one < self.size) & (other < self.size)
        one, other = one[real], other[real]
        column = np.where(self.turn[one] < self.turn[other], one, other)
        found = np.searchsorted(self.keys, self.front[column] * self.size + (one + other - column))
        result[real] = self.offsets[found] + self.column[column]
        return result
