"""The constraints that the active-set method chooses among: rows first, and then bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.basis import Basis, combination, weighted_sum
from jaxsip._linalg.sparse import Matrix, dense
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._tracing.kernel import either, get, reduced

# Cancellation has spoilt what is left of a unit normal when its square is below eps to this power.
_CANCELLED_POWER = 0.2


class Limits(NamedTuple):
    """lower <= C x <= upper, with `caps` on the multipliers if any row is soft."""

    lower: Array
    upper: Array
    caps: Array | None = None

    def minus(self, values: Array) -> "Limits":
        return Limits(self.lower - values, self.upper - values, self.caps)

    def facing(self, multipliers: Array) -> tuple[Array, Array]:
        """Returns the values between which each multiplier has no reason to change."""
        below = jnp.where(multipliers > 0, self.upper, self.lower)
        above = jnp.where(multipliers < 0, self.lower, self.upper)
        if self.caps is None:
            return below, above
        return (
            jnp.where(multipliers <= -self.caps, -jnp.inf, below),
            jnp.where(multipliers >= self.caps, jnp.inf, above),
        )

    def admissible(self, multipliers: Array) -> Array:
        """Returns the multipliers within their caps, and zero where their limit is infinite."""
        if self.caps is not None:
            multipliers = jnp.clip(multipliers, -self.caps, self.caps)
        active = jnp.where(multipliers > 0, self.upper, self.lower)
        return jnp.where(jnp.isfinite(active) & jnp.isfinite(multipliers), multipliers, 0)

    @property
    def equal(self) -> Array:
        """Says which constraints are hard equalities."""
        return (self.lower == self.upper) & (self.caps is None or jnp.isinf(self.caps))


class Normals(NamedTuple):
    """Dense rows of length one or zero, for use on one instance.

    Of `count` constraints, those beyond the rows are bounds on the entries of the point.

    Attributes:
        columns: The rows transposed, if only the first `width` entries of the point are in use.
    """

    rows: Array
    columns: Array | None = None
    width: Any = None

    def values(self, point: Array, count: int) -> Array:
        if self.columns is not None:
            return combination(point, self.columns, lax.min(self.width, np.int32(len(point))))
        parts = [self.rows @ point] if len(self.rows) else []
        return jnp.concatenate(parts + [point] * (count > len(self.rows)))

    def one(self, number: Array, count: int) -> Array:
        rows, size = self.rows.shape
        if count == rows:
            return get(self.rows, number)
        axis = (lax.iota(np.int32, size) == number - rows).astype(self.rows.dtype)
        return jnp.where(number < rows, get(self.rows, number), axis) if rows else axis

    @property
    def dimensions(self) -> Any:
        return self.rows.shape[1] if self.width is None else self.width

    def split(
        self, basis: Basis, numbers: Array, vector: Array, count: int, careful: Any
    ) -> tuple[Array, Array, Array]:
        """Splits a vector by the basis of these constraints, and adds the two parts' squares."""
        size = len(vector)

        def with_squares(parts: Array) -> tuple[Array, Array, Array]:
            inside = lax.iota(np.int32, len(parts)) < size
            square, load = reduced(
                *((lax.add, jnp.where(f, parts**2, 0)) for f in (inside, ~inside))
            )
            return parts, square, load

        def refined(parts: Array) -> tuple[Array, Array, Array]:
            """Measures the rest against the normals themselves, which the basis drifts from."""
            weights = parts[size:]
            rest = weighted_sum(
                weights, lambda slot: self.one(get(numbers, slot), count), basis.most, vector
            )
            return with_squares(basis.split(rest, jnp.concatenate([rest, weights])))

        found = with_squares(basis.split(vector))
        inaccurate = (found[1] < epsilon(vector) ** _CANCELLED_POWER) | careful
        return either(inaccurate, lambda: refined(found[0]), lambda: found)


class Pool(NamedTuple):
    """C is these matrices, one above another, and then the identity if there are bounds."""

    matrices: tuple[Matrix, ...]
    limits: Limits

    @classmethod
    def of(cls, rows: list[Rows], box: Bounds | None) -> "Pool":
        parts: list[Any] = [*rows, box] if box else rows

        def joined(field: str, absent: float) -> Array:
            given = ((getattr(part, field), part.upper) for part in parts)
            return jnp.concatenate([jnp.full_like(u, absent) if v is None else v for v, u in given])

        caps = joined("caps", np.inf) if any(part.caps is not None for part in parts) else None
        limits = Limits(joined("lower", -np.inf), joined("upper", np.inf), caps)
        return cls(tuple(part.matrix for part in rows), limits)

    @property
    def row_count(self) -> int:
        return sum(map(len, self.matrices))

    @property
    def has_bounds(self) -> bool:
        return len(self.limits.upper) > self.row_count

    def normals(self, like: Array) -> Normals:
        return Normals(jnp.concatenate([like[None][:0], *map(dense, self.matrices)]))

    def values(self, x: Array) -> Array:
        return jnp.concatenate([matrix @ x for matrix in self.matrices] + [x] * self.has_bounds)

    def adjoint(self, multipliers: Array) -> Array:
        *parts, of_bounds = jnp.split(multipliers, np.cumsum([*map(len, self.matrices)], dtype=int))
        normals_of_rows = [part @ matrix for part, matrix in zip(parts, self.matrices, strict=True)]
        first, *rest = normals_of_rows + [of_bounds] * self.has_bounds
        return sum(rest, first)

    def absolute(self) -> "Pool":
        return self._replace(matrices=jax.tree.map(jnp.abs, self.matrices))
