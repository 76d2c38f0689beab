"""What a set offers a solver. Every part is a pytree and speaks of flat vectors."""

import dataclasses
from typing import Any, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial


def static(default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `record` that is known at trace time."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def record(cls: Any) -> Any:
    """Makes a class an immutable pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


class Tangents(NamedTuple):
    """Halfspaces normal . (z - x) + excess <= 0 that contain a set, taken at a point x."""

    normals: Array  # (cuts, n); unit or zero
    excess: Array  # (cuts,); negative inside
    curvature: Array  # (cuts,); typical for the level surface through x


@record
class Bounds:
    """lower <= x <= upper."""

    lower: Array
    upper: Array


@record
class Rows:
    """lower <= matrix x <= upper. `lower` is None when no row has one."""

    matrix: Array
    lower: Array | None
    upper: Array
    equality: bool = static(False)


@record
class Projected:
    """linear(x) lies in a set known by its projection.

    Attributes:
        project: The projection, on vectors of length `size`.
        size: The length of linear(x).
        linear: A linear function; None is the identity.
        tangents: For a smooth boundary, x -> `Tangents`. Cheaper than projecting, and it knows
            the curvature.
        linear_form: The same set as bounds and rows, which the QP takes exactly.
        spherical: Whether the curvature is the same in every direction.
        trusted: False for a user's projection, which may turn out not to be convex.
        extent: A bound on the norms of the set's members, where one is known.
    """

    project: Partial
    size: int = static()
    linear: Partial | None = None
    tangents: Partial | None = None
    linear_form: tuple[Bounds | Rows, ...] = ()
    spherical: bool = static(False)
    trusted: bool = static(True)
    extent: Array | None = None


@record
class Level:
    """function(x) <= 0, for a convex function with `size` outputs."""

    function: Partial
    size: int = static()


@record
class Flaws:
    """What the values of a set's parameters say before any solving."""

    empty: Array | bool = False
    invalid: Array | bool = False


Part = Bounds | Rows | Projected | Level | Flaws


def not_finite(*arrays: Array) -> Array:
    """Says whether any entry is infinite or NaN."""
    return jnp.any(jnp.stack([jnp.any(~jnp.isfinite(array)) for array in arrays]))


def crossed(lower: Array, upper: Array) -> Array:
    """Says whether any interval is empty."""
    return jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def clip(lower: Array | None, upper: Array, values: Array) -> Array:
    """Clips so that, at a tie, the bound takes the whole derivative."""
    values = jnp.where(values >= upper, upper, values)
    return values if lower is None else jnp.where(values <= lower, lower, values)
