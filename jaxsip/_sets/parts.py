"""What a set offers a solver. Every part is a pytree and speaks of flat vectors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.sparse import Matrix
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._qp.l1_bounds import L1Bounds
from jaxsip._sets.conic import ConicForm
from jaxsip._tracing.records import record, static


class Tangents(NamedTuple):
    """Halfspaces normal . (z - x) + excess <= 0 that contain a set, taken at a point x."""

    normals: Array  # (cuts, n); unit or zero
    excess: Array  # (cuts,); negative inside
    curvature: Array  # (cuts,); typical for the level surface through x


class Bending(NamedTuple):
    """The derivative of the projection onto a smooth set.

    Outside the set it removes the normal, and along the boundary is the inverse of I + `matrix`.
    Inside, the matrix is zero.
    """

    normal: Array  # (n,); unit
    matrix: Array  # (n, n), or (n,) for a diagonal


@record
class Projected:
    """linear(x) lies in a set known by its projection.

    Attributes:
        project: The projection, on vectors of length `size`.
        size: The length of linear(x).
        linear: A linear function; None is the identity.
        tangents: For a smooth boundary, x -> `Tangents`. Cheaper than projecting, and it knows
            the curvature.
        bending: For such a set, x -> `Bending`.
        linear_form: The same set as bounds and rows, which the QP takes exactly.
        spherical: Whether the curvature is the same in every direction.
        builtin: False for a user's projection, which may turn out not to be convex.
        flat_sided: Whether the set may end as bounds do, as at zero. Such a side stops a big-M
            entry of x0, and may bound a function's domain.
        bounded: Whether x can go only so far within it.
        limits: Those of the projection, if that is a clip.
        extent: A bound on the norms of the set's members, where one is known.
        matrix: `linear` as a matrix, where that is known.
        blocks: Where the set is a product, the places in linear(x) of each factor, one a row. Other
            entries are free. `Indices` if they are known at trace time.
        conic: The conic form on linear(x). Every built-in set has this or `limits`.
        l1_bounds: The set as a bound on a 1-norm of linear(x), if it is one.
        apex: For blocks that are semidefinite or power cones, where those have their tips.
        powers: For power cones, the exponent of each entry. That of the third is minus one.
        offset: What `project` adds to linear(x), and whose rounding it therefore has.
        caps: For a soft set, the penalty on the distance to each entry's block.
    """

    project: Partial
    size: int = static()
    linear: Partial | None = None
    tangents: Partial | None = None
    bending: Partial | None = None
    linear_form: tuple[Bounds | Rows, ...] = ()
    spherical: bool = static(False)
    builtin: bool = static(True)
    flat_sided: bool = static(False)
    bounded: bool = static(False)
    limits: Bounds | None = None
    extent: Array | None = None
    matrix: Matrix | None = None
    blocks: Any = None
    conic: ConicForm | None = None
    l1_bounds: L1Bounds | None = None
    apex: Array | None = None
    powers: Array | None = None
    offset: Array | None = None
    caps: Array | None = None


@record
class Level:
    """function(x) <= 0, for a convex function with `size` outputs, or else penalised by `caps`.

    Unless it is known to be `differentiable`, it may have kinks.
    """

    function: Partial
    size: int = static()
    differentiable: bool = static()
    caps: Array | None = None


@record
class Flaws:
    """What the values of a set's parameters say before any solving."""

    empty: Array | bool = False
    invalid: Array | bool = False


Part = Bounds | Rows | Projected | Level | Flaws


def not_finite(*arrays: Array) -> Array:
    """Says whether any entry is infinite or NaN."""
    return jnp.any(jnp.stack([jnp.any(~jnp.isfinite(array)) for array in jax.tree.leaves(arrays)]))


def interval(lower: Array, upper: Array, data_precision: float) -> tuple[Array, Array]:
    """Returns the lower ends, and whether any interval is empty.

    Ends that cross only by the rounding `data_precision` of their own coarser dtype are made equal.
    """
    if data_precision > jnp.finfo(lower.dtype).eps:
        touching = (lower > upper) & (lower - upper < data_precision * jnp.abs(upper))
        lower = jnp.where(touching, upper, lower)
    return lower, jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
