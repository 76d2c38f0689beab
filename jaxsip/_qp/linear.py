"""The rows and bounds of a problem, in the forms that the QP methods work in."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.hull import Hull
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.gradient import Excess
from jaxsip._qp.l1_bounds import L1Bounds
from jaxsip._qp.subspace import Subspace
from jaxsip._qp.whitened import Whitened
from jaxsip._tracing.records import record


class Multipliers(NamedTuple):
    """By kind, with None for a kind that is absent."""

    equalities: Any
    rows: Any
    box: Any


class PolyhedralForm:
    """The rows and bounds, preprocessed for a QP solver.

    The QP has a multiplier for each of `row_count` rows C, which have unit length within the
    eliminated equalities.
    """

    # Rows as given, and bounds and 1-norms that the QP takes entry by entry.
    rows: Rows | None = None
    box: Bounds | None = None
    l1_bounds: L1Bounds | None = None
    # Of the declared equalities, if they are eliminated.
    hull: Hull | None = None
    # What the rows of C were multiplied by. One that the equalities fix has zero.
    gains: Array | None = None
    # For the active-set method; see `Pooled`.
    subspace: Subspace | None = None
    whitened: Whitened | None = None

    @property
    def meets_equalities(self) -> bool:
        """Whether every step lands on the declared equalities."""
        return self.hull is not None

    @property
    def row_count(self) -> int:
        return 0

    def weakened(self, factor: Array) -> Self:
        """Divides the penalties of the soft rows."""
        if self.rows is None or self.rows.caps is None:
            return self
        rows = dataclasses.replace(self.rows, caps=self.rows.caps / factor)
        return dataclasses.replace(self, rows=rows)  # type: ignore[type-var]

    def along(self, vectors: Array) -> Array:
        """Removes from vectors what would change an eliminated equality."""
        return vectors

    def to_equalities(self, x: Array, *, steadily: bool = False) -> Array:
        """Returns the step from x to its projection onto the eliminated equalities.

        Each row's error is that of its own entries, so repeating the step refines it. `steadily`
        gives that up for an error that ill-conditioned rows do not make erratic.
        """
        return jnp.zeros_like(x)

    def to_hull(self, x: Array, met: Array | bool = False) -> Array:
        """Returns that step for the declared equalities that are not `met` already."""
        return jnp.zeros_like(x)

    def values(self, step: Array) -> Array:
        """Multiplies by C."""
        raise NotImplementedError

    def combined(self, weights: Array) -> Array:
        """Multiplies by C'."""
        raise NotImplementedError

    def coupled(self, weights: Array) -> Array:
        """Multiplies by C C'."""
        return self.values(self.combined(weights))

    def excess(self, x: Array) -> Excess:
        """Returns by how much x passes the limits of C, without the gains."""
        return Excess.joined([], x)

    def packed(self, duals: Multipliers) -> list[Array]:
        """Returns the parts of the QP's multipliers."""
        return [own for own in duals[:2] if own is not None]

    def unpacked(
        self, multipliers: Array, clipped: Any, rest: Array, equalities: int
    ) -> Multipliers:
        """Undoes `packed`. Eliminated equalities make up `rest`, x0 - x less the others' A' y."""
        return Multipliers(multipliers[:equalities], multipliers[equalities:], clipped)


@record
class Clipped(PolyhedralForm):
    """Nothing is eliminated, so that the bounds stay a clip. The equalities lead the rows."""

    rows: Rows | None = None
    box: Bounds | None = None
    l1_bounds: L1Bounds | None = None

    @property
    def row_count(self) -> int:
        return 0 if self.rows is None else len(self.rows.upper)

    def values(self, step: Array) -> Array:
        return step[:0] if self.rows is None else self.rows.matrix @ step

    def combined(self, weights: Array) -> Array:
        return weights @ self.rows.matrix  # type: ignore[union-attr]

    def excess(self, x: Array) -> Excess:
        return Excess.joined([] if self.rows is None else [Excess.of(self.values(x), self.rows)], x)


@record
class Pooled(PolyhedralForm):
    """The active-set method reads the terms themselves, within a `subspace` where there is one."""

    subspace: Subspace | None = None
    # Under a cost, the subspace is one of these variables.
    whitened: Whitened | None = None

    @property
    def meets_equalities(self) -> bool:
        return True
