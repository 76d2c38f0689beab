"""The rows and bounds of a QP, with everything that a batch of points can share."""

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, epsilon, norm
from jaxsip._linalg.hull import Hull, factorise
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.gradient import Excess
from jaxsip._tracing.records import record

# A row of which less than eps to this power lies within the equalities is fixed by them.
_FIXED_POWER = 0.7


@record
class Linear:
    """The QP has a multiplier for each of `rows`, and then for each of `bounds`.

    Attributes:
        rows: Unit rows.
        bounds: Bounds that enter as rows, which they must beside eliminated equalities.
        box: Bounds that stay a clip.
        equalities: Those that are eliminated.
        hull: Their factorisation.
        inverse: Takes a change in their values to the shortest step that makes it.
        reduced: The normals of the rows and bounds within the equalities, at unit length.
        gains: What those were multiplied by. A constraint that the equalities fix has zero.
        gram: reduced @ reduced.T, where that is cheaper than its factors.
    """

    rows: Rows | None = None
    bounds: Bounds | None = None
    box: Bounds | None = None
    equalities: Rows | None = None
    hull: Hull | None = None
    inverse: Array | None = None
    reduced: Array | None = None
    gains: Array | None = None
    gram: Array | None = None

    @property
    def row_count(self) -> int:
        return 0 if self.reduced is None else len(self.reduced)

    def along(self, vectors: Array) -> Array:
        return vectors if self.hull is None else self.hull.along(vectors)

    def to_equalities(self, x: Array) -> Array:
        """Returns the step from x to its projection onto the eliminated equalities.

        Each row's error is that of its own entries, so repeating the step refines it.
        """
        if self.equalities is None:
            return jnp.zeros_like(x)
        return (self.equalities.upper - self.equalities.matrix @ x) @ self.inverse

    def steadily_to_equalities(self, x: Array) -> Array | float:
        """Returns the same step with an error that ill-conditioned rows do not make erratic."""
        if self.hull is None or self.equalities is None:
            return 0.0
        basis, transform = self.hull
        return (transform @ self.equalities.upper - basis @ x) @ basis

    def excess(self, x: Array) -> Excess:
        """Returns by how much x passes the limits of the rows and of `bounds`."""
        parts = [] if self.rows is None else [(self.rows.matrix @ x, self.rows)]
        parts += [] if self.bounds is None else [(x, self.bounds)]  # type: ignore[list-item]
        return Excess.joined(
            [Excess(v - c.upper, None if c.lower is None else v - c.lower) for v, c in parts], x
        )


def prepare(
    equalities: Rows | None,
    rows: Rows | None,
    box: Bounds | None,
    gram: bool = False,
    grain: float = 0.0,
) -> Linear:
    """Does the work that does not depend on the point. `grain` is the rounding of the data."""
    reduced = None if rows is None else rows.matrix
    if equalities is None:
        products = reduced @ reduced.T if gram and reduced is not None else None
        return Linear(rows, box=box, reduced=reduced, gram=products)
    hull = factorise(equalities.matrix, grain)
    inverse = hull.transform.T @ hull.basis
    parts = [] if reduced is None else [hull.along(reduced)]
    if box is not None:
        parts.append(jnp.eye(len(box.upper), dtype=inverse.dtype) - hull.basis.T @ hull.basis)
    if not parts:
        return Linear(equalities=equalities, hull=hull, inverse=inverse)
    reduced = jnp.concatenate(parts)
    lengths = norm(reduced)
    gains = divide(1, jnp.where(lengths > max(epsilon(lengths), grain) ** _FIXED_POWER, lengths, 0))
    reduced = gains[:, None] * reduced
    products = reduced @ reduced.T if gram else None
    return Linear(rows, box, None, equalities, hull, inverse, reduced, gains, products)
