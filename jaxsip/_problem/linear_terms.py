"""The terms that the QP takes exactly: rows and bounds."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._linalg.sparse import Matrix, Sparse, rows_times, sparse, stacked
from jaxsip._problem.capabilities import Geometry, Interval
from jaxsip._problem.terms import (
    NOISE_ROUNDINGS,
    ActiveConstraints,
    Cuts,
    Term,
    Violations,
    find_active,
    on_support,
)
from jaxsip._qp.constraints import Rows, clip
from jaxsip._tracing.records import record, static


@record
class RowTerm(Term):
    """lower <= matrix x <= upper, with unit or zero rows.

    Attributes:
        factors: What the user's rows were multiplied by.
        serials: Each row's place among all the rows of the problem, before they were merged.
        positions: Each row's place among the rows that the user listed, or -1.
    """

    matrix: Matrix
    lower: Array | None
    upper: Array
    factors: Array
    owners: tuple[int, ...] = static()
    serials: tuple[int, ...] = static()
    positions: tuple[int, ...] = static()
    equality: bool = static()
    caps: Array | None = None

    geometry = Geometry(scalar_constraints=True)

    @classmethod
    def of_halfspaces(cls, normals: Matrix, offsets: Array) -> "RowTerm":
        """Returns rows that belong to none of the user's sets."""
        nobody = (-1,) * len(offsets)
        return cls(
            matrix=normals,
            lower=None,
            upper=offsets,
            factors=jnp.ones_like(offsets),
            owners=nobody,
            serials=nobody,
            positions=nobody,
            equality=False,
        )

    @property
    def limits(self) -> Interval:  # type: ignore[override]
        return Interval(self.lower, self.upper)

    def sparse_jacobian(self, like: Array) -> Sparse:
        return sparse(self.matrix)

    @property
    def hard(self) -> Array | bool:
        return True if self.caps is None else jnp.isinf(self.caps)

    def as_rows(self) -> Rows:
        return Rows(self.matrix, self.lower, self.upper, caps=self.caps)

    def apply(self, x: Array) -> Array:
        return self.matrix @ x

    def project(self, values: Array) -> Array:
        return self.upper if self.equality else clip(self.lower, self.upper, values)

    def adjoint(self, x: Array, dual: Array) -> Array:
        return dual @ self.matrix

    def normals(self, x: Array, dual: Array) -> Array:
        return rows_times(dual, self.matrix)

    def cuts(self, x: Array) -> Cuts:
        """Returns only the deepest, so that sparse rows are not written out."""
        values = self.apply(x)
        removed = values - self.project(values)
        deepest = jnp.arange(self.size) == jnp.argmax(jnp.abs(removed))
        normal = self.adjoint(x, jnp.where(deepest, jnp.sign(removed), 0))
        cut = Cuts(normal[None], jnp.max(jnp.abs(removed))[None])
        return cut.only(
            cut.excess > NOISE_ROUNDINGS * epsilon(x) * (jnp.abs(cut.normals) @ jnp.abs(x))
        )

    def scales(self, sizes: Array, normals: Array | None = None) -> Array:
        return abs(self.matrix) @ sizes

    def violations(self, x: Array, sizes: Array) -> Violations:
        values = self.apply(x)
        return Violations(jnp.abs(values - self.project(values)), self.scales(sizes))

    def active_constraints(self, x: Array, sizes: Array) -> ActiveConstraints:
        values = self.apply(x)
        above, below = values - self.upper, -jnp.inf if self.lower is None else self.lower - values
        if self.soft:
            above, below = (jnp.where(self.hard, side, -jnp.inf) for side in (above, below))
        return find_active(above, below, self.scales(sizes), lambda y: self.adjoint(x, y))


@record
class BoundTerm(Term):
    """lower <= x <= upper: the intersection of the boxes stacked in `lowers` and `uppers`."""

    lower: Array
    upper: Array
    lowers: Array
    uppers: Array
    box_owners: tuple[int, ...] = static()

    geometry = Geometry(flat_sided=True)

    @property
    def limits(self) -> Interval:  # type: ignore[override]
        return Interval(self.lower, self.upper)

    @property
    def is_identity(self) -> bool:
        return True

    @property
    def owners(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.box_owners[:1]

    @property
    def size(self) -> int:
        return len(self.upper)

    def apply(self, x: Array) -> Array:
        return x

    def project(self, values: Array) -> Array:
        return clip(self.lower, self.upper, values)

    def normals(self, x: Array, dual: Array) -> Array:
        return dual[None]

    def by_box(self, dual: Array) -> Array:
        """Gives each entry's multiplier to the box with the tightest bound there."""
        tightest = jnp.where(dual > 0, jnp.argmin(self.uppers, 0), jnp.argmax(self.lowers, 0))
        return jnp.where(jnp.arange(len(self.box_owners))[:, None] == tightest[None], dual[None], 0)

    def scales(self, sizes: Array, normals: Array) -> Array:
        return on_support(sizes, normals)

    def violations(self, x: Array, sizes: Array) -> Violations:
        removed = x[None] - clip(self.lowers, self.uppers, x[None])
        return Violations(norm(removed), self.scales(sizes, removed))


def merge_rows(terms: Sequence[RowTerm]) -> RowTerm:
    """Returns one term with all the rows, in order."""
    lowers = [jnp.full_like(t.upper, -jnp.inf) if t.lower is None else t.lower for t in terms]
    caps = [jnp.full_like(t.upper, jnp.inf) if t.caps is None else t.caps for t in terms]
    return RowTerm(
        matrix=stacked([term.matrix for term in terms]),
        lower=None if all(term.lower is None for term in terms) else jnp.concatenate(lowers),
        upper=jnp.concatenate([term.upper for term in terms]),
        factors=jnp.concatenate([term.factors for term in terms]),
        owners=tuple(owner for term in terms for owner in term.owners),
        serials=tuple(serial for term in terms for serial in term.serials),
        positions=tuple(position for term in terms for position in term.positions),
        equality=all(term.equality for term in terms),
        caps=jnp.concatenate(caps) if any(term.soft for term in terms) else None,
    )
