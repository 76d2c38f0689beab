"""Lays out a problem's rows for the interior-point method, and chooses its linear algebra.

This runs at trace time, on patterns. The rows come term by term, in their *natural* order. The
layout sorts them into blocks, so that all the cones of one kind are compiled once.
"""

import contextlib
import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsip._cones.base import Cone
from jaxsip._interior import sparse_system
from jaxsip._interior.program import Shape
from jaxsip._linalg import quasidefinite, schur
from jaxsip._linalg.ordering import TooMuchFill, updates
from jaxsip._linalg.sparse import Indices, Sparse
from jaxsip._problem.conic_outline import Outline, Restatement, arranged, listed, outline_of
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Term
from jaxsip._tracing import sparsity

# A dense factorisation does this many operations while a sparse one does one update.
_DENSE_SPEED = 20
# Its calls to LAPACK, one instance at a time, cost as much as this many updates on top of that.
_DENSE_OVERHEAD = 100_000
# The cones that need no LAPACK mix at most this many rows.
_SMALL_CONE = 3
# A sparse factorisation is considered up to this many entries in its fronts, which are quick to
# list.
_LEAST_FILL = 2_000_000
# Beyond that, it is considered up to this share of the dense one's work.
_FILL_SHARE = 0.03
# Cones whose widths are within this factor of each other share a block, if they can be padded.
_PADDING = 4


class Block(NamedTuple):
    """`members` are the places of its cones among those of all the terms. Limits have None."""

    shape: Shape
    members: tuple[int, ...] | None


@dataclasses.dataclass(frozen=True)
class Layout:
    """The arrangement. Its sparse matrices have no values.

    Attributes:
        size: The number of variables, with the auxiliary ones.
        patterns: That of each term's rows, and then of a fit's. None stands for a full matrix.
        hessian: That of the objective's matrix off its diagonal, if the factorisation is sparse.
        blocks: See `Block`.
        order: For each row of the blocks, its natural place, or -1 for padding.
        single: For a dense factorisation, how many rows from the first have one entry. Else None.
        owners: See `Program`.
        two_sided: Whether any row may have two limits that differ.
        work: That of one factorisation, in updates.
    """

    size: int
    patterns: tuple[Sparse | None, ...]
    hessian: Sparse | None
    blocks: tuple[Block, ...]
    order: Indices
    single: int | None
    owners: int
    two_sided: bool
    work: int

    @property
    def is_sparse(self) -> bool:
        return self.single is None

    @property
    def has_diagonal_hessian(self) -> bool:
        """Whether the objective has a matrix, which is known to be zero off its diagonal."""
        return self.hessian is not None and not self.hessian.rows.array.size


def layout_of(
    terms: ByKind[Term], cost: QuadraticFunction, restate: Restatement, data: Any, hints: Any
) -> Layout | None:
    """Returns the layout with the least work, or None if no factorisation fits in memory.

    Args:
        terms: The constraints.
        cost: The objective.
        restate: Makes those two again from `data`, so that its hints can be followed to them.
        data: The user's sets and costs.
        hints: See `sparsity.follow`.
    """
    try:
        outline = outline_of(terms, cost, restate, data, hints)
    except sparsity.TooDense:
        return None
    dense = _dense_layout(outline)
    limit = quasidefinite.MAX_FILL
    if dense is not None:
        limit = min(max(int(_FILL_SHARE * dense.work), _LEAST_FILL), limit)
    with contextlib.suppress(TooMuchFill):
        sparse = _sparse_layout(outline, limit)
        if dense is None or sparse.work <= dense.work:
            return sparse
    return dense


def _blocks(
    outline: Outline, limited: np.ndarray, owners: list[int]
) -> tuple[list[Block], np.ndarray]:
    """Returns the blocks and their rows. Those that own their variables come first, then limits."""

    def kind(index: int) -> Any:
        cone, rows = outline.cones[index]
        width = (
            np.ceil(np.emath.logn(_PADDING, rows.shape[1]) - 1e-9)
            if cone.can_be_padded
            else rows.shape[1]
        )
        return index not in owners, str(jax.tree.structure(cone)), width

    blocks, orders = [], []
    for _, group in itertools.groupby(sorted(range(len(outline.cones)), key=kind), kind):
        members = tuple(group)
        cone, each = outline.cones[members[0]].cone, [outline.cones[k].rows for k in members]
        width = max(rows.shape[1] for rows in each)
        padded = [
            np.pad(rows, [(0, 0), (0, width - rows.shape[1])], constant_values=-1) for rows in each
        ]
        orders.append(np.concatenate(padded).T.ravel())
        blocks.append(
            Block(Shape(width, sum(map(len, each)), cone.mixed_rows(width), cone.has_link), members)
        )
    if len(limited) or not blocks:
        place = sum(block.members[0] in owners for block in blocks if block.members)
        orders.insert(place, limited if len(limited) else np.full(1, -1))
        blocks.insert(place, Block(Shape(1, len(orders[place]), 0, False), None))
    return blocks, np.concatenate(orders)


def _sparse_layout(outline: Outline, limit: int) -> Layout:
    size = outline.cost.linear.size
    if (
        outline.entries + (size**2 if outline.has_full_hessian and outline.hessian is None else 0)
        > limit
    ):
        raise TooMuchFill(outline.entries)
    blocks, order = _blocks(outline, outline.limited, [])
    matrix, _ = arranged(
        outline.patterns, outline.shapes, np.append(order, outline.fit_rows), outline.size
    )
    hessian = None
    if outline.has_full_hessian:
        rows, columns = listed(outline.hessian, (size, size))
        hessian = Sparse.of(
            None, rows[rows != columns], columns[rows != columns], (outline.size,) * 2
        )
    pattern = sparse_system.Pattern(matrix, hessian, tuple(block.shape for block in blocks))
    if pattern.products > limit:
        raise TooMuchFill(pattern.products)
    return Layout(
        size=outline.size,
        patterns=tuple(outline.patterns),
        hessian=hessian,
        blocks=tuple(blocks),
        order=Indices(order),
        single=None,
        owners=0,
        two_sided=outline.two_sided,
        work=updates(sparse_system.fronts_of(pattern, limit)) + pattern.products,
    )


def _dense_layout(outline: Outline) -> Layout | None:
    only = _only_columns(outline)
    owners, taken = [], np.zeros(outline.size + 1, bool)
    for index, (cone, rows) in enumerate(outline.cones):
        if not outline.cost.has_hessian and _owns(cone, only[rows]) and not taken[only[rows]].any():
            owners.append(index)
            taken[only[rows]] = True
    is_bound = (only[outline.limited] >= 0) & ~taken[only[outline.limited]]
    limited = np.append(outline.limited[is_bound], outline.limited[~is_bound])
    blocks, order = _blocks(outline, limited, owners)

    owned = sum(outline.cones[index].rows.size for index in owners)
    single = owned + int(is_bound.sum())
    links = sum(block.shape.cones for block in blocks if block.shape.has_link)
    shape = (
        len(order) + len(outline.fit_rows) - single,
        outline.size - int(taken.sum()) + owned + links,
    )
    side = shape[1] if outline.has_full_hessian else min(shape)
    if not schur.fits((side, sum(shape) - side)):
        return None
    return Layout(
        size=outline.size,
        patterns=tuple(outline.patterns),
        hessian=None,
        blocks=tuple(blocks),
        order=Indices(order),
        single=single,
        owners=sum(block.members[0] in owners for block in blocks if block.members),
        two_sided=outline.two_sided,
        work=2 * sum(shape) * side**2 // _DENSE_SPEED + shape[0] * shape[1] + _overhead(blocks),
    )


def _overhead(blocks: list[Block]) -> int:
    """A semidefinite cone calls LAPACK for each instance under either factorisation."""
    return _DENSE_OVERHEAD * all(block.shape.mixed_rows <= _SMALL_CONE for block in blocks)


def _only_columns(outline: Outline) -> np.ndarray:
    """Returns, for each natural row, the variable that it reads if that is just one, or -1."""
    found = []
    for pattern, (count, _) in zip(outline.patterns, outline.shapes, strict=True):
        only = np.full(count, -1)
        if pattern is not None:
            only[pattern.rows.array] = pattern.columns.array
            only[np.bincount(pattern.rows.array, minlength=count) != 1] = -1
        found.append(only)
    return np.concatenate(found)


def _owns(cone: Cone, columns: np.ndarray) -> bool:
    """Says whether the entries of these cones are variables, each of which is in one place only."""
    if not cone.is_orthogonal or np.any(columns < 0):
        return False
    places = cone.distinct_entries()[None] + columns.shape[1] * np.arange(len(columns))[:, None]
    return (
        len(np.unique(columns))
        == np.unique(np.stack([columns.ravel(), places.ravel()]), axis=1).shape[1]
    )
