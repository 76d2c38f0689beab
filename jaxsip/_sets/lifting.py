"""Carries a part from the space where its set lives to the space of the whole point."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.sparse import Matrix, Sparse, as_places, places_of, times
from jaxsip._qp.constraints import Bounds, Rows, clip
from jaxsip._sets.parts import Level, Part, Projected, Tangents
from jaxsip._sets.space import Space

# Lifted rows are mostly zeros. Up to this many entries the exact QP is worth their cost;
# beyond it they are applied as a function.
_MAX_LIFTED_ENTRIES = 1_000_000


def behind_map(part: Part, linear: Partial, offset: Array, matrix: Array | None) -> list[Part]:
    """Restates a part on linear(x) + offset as parts on x. `matrix` is `linear`, if known."""
    match part:
        case Bounds(lower, upper) if matrix is not None:
            return [Rows(matrix, lower - offset, upper - offset)]
        case Rows(rows, lower, upper, equality):
            shift = rows @ offset
            if matrix is None or isinstance(rows, Sparse):
                return behind_map(as_projected(part), linear, offset, None)
            lower = None if lower is None else lower - shift
            return [Rows(rows @ matrix, lower, upper - shift, equality)]
        case Bounds():
            return behind_map(as_projected(part), linear, offset, None)
        case Projected(linear_form=(_, *_)) if matrix is not None:
            return [p for row in part.linear_form for p in behind_map(row, linear, offset, matrix)]
        case Projected():
            shift = offset if part.linear is None else part.linear(offset)
            moved = jax.tree.map(lambda place: place - shift, (part.limits, part.apex))
            return [
                dataclasses.replace(
                    _projection_only(part),
                    project=Partial(project_shifted, part.project, shift),
                    linear=_after(part.linear, linear),
                    matrix=matrix if part.linear is None else None,
                    limits=moved[0],
                    cones=part.cones and _after(part.cones, Partial(jnp.add, shift)),
                    apex=moved[1],
                )
            ]
        case Level(function, size):
            return [Level(_after(function, _after(Partial(jnp.add, offset), linear)), size)]
    return [part]


def on_entries(part: Any, indices: Any, size: int) -> Any:
    """Restates a part on x[indices] as a part on x."""
    take = Partial(_take, indices)
    match part:
        case Bounds(lower, upper):
            free = jnp.full(size, jnp.inf, lower.dtype)
            return Bounds((-free).at[indices].set(lower), free.at[indices].set(upper))
        case Rows(Sparse() as matrix) if isinstance(indices, np.ndarray):
            return dataclasses.replace(part, matrix=_widen(matrix, indices, size))
        case Rows(Sparse()):
            return on_entries(as_projected(part), indices, size)
        case Rows() if len(part.matrix) * size > max(_MAX_LIFTED_ENTRIES, 4 * part.matrix.size):
            return on_entries(as_projected(part), indices, size)
        case Rows():
            return dataclasses.replace(part, matrix=_widen(part.matrix, indices, size))
        case Projected(linear=None):
            tangents = functools.partial(_tangents_on_entries, size)
            linear_form = tuple(on_entries(row, indices, size) for row in part.linear_form)
            return Projected(
                Partial(_project_entries, part.project, indices),
                size,
                tangents=part.tangents and Partial(tangents, part.tangents, indices),
                linear_form=() if _any_projected(linear_form) else linear_form,
                trusted=part.trusted,
                walled=part.walled,
                limits=part.limits and on_entries(part.limits, indices, size),
                blocks=_blocks_among(indices[None], part),
                cones=part.cones and _after(part.cones, take),
                apex=None if part.apex is None else _widen(part.apex[None], indices, size)[0],
            )
        case Projected():
            known = isinstance(part.matrix, Sparse) and isinstance(indices, np.ndarray)
            matrix = _widen(part.matrix, indices, size) if known else None
            return dataclasses.replace(part, linear=_after(part.linear, take), matrix=matrix)
        case Level(function, count):
            return Level(_after(function, take), count)
    return part


@dataclasses.dataclass(frozen=True)
class Slices:
    """Rearranges a flat point as a matrix with one slice a row, and back."""

    space: Space
    axis: int

    @property
    def count(self) -> int:
        return self.space.shapes[0][self.axis]

    def split(self, x: Array) -> Array:
        leaves = (jnp.moveaxis(leaf, self.axis, 0) for leaf in self.space.split(x))
        return jnp.concatenate([leaf.reshape(self.count, -1) for leaf in leaves], axis=1)

    def places(self) -> np.ndarray:
        """Returns the index in x of each entry of each slice."""
        leaves = self.space.split(np.arange(self.space.size))
        return np.hstack([np.moveaxis(a, self.axis, 0).reshape(self.count, -1) for a in leaves])

    def join(self, rows: Array) -> Array:
        shapes = [np.delete(shape, self.axis) for shape in self.space.shapes]
        ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
        return self.space.flatten(
            [
                jnp.moveaxis(block.reshape(self.count, *shape), 0, self.axis)
                for block, shape in zip(jnp.split(rows, ends[:-1], axis=1), shapes, strict=True)
            ]
        )

    def repeat(self, values: Array) -> Array:
        """Returns the point with these values in every slice."""
        return self.join(jnp.tile(values, (self.count, 1)))

    def map(self, fn: Callable[[Array], Array], x: Array) -> Array:
        return jax.vmap(fn)(self.split(x)).ravel()

    def project(self, fn: Callable[[Array], Array], x: Array) -> Array:
        return self.join(jax.vmap(fn)(self.split(x)))


def on_slices(part: Part, slices: Slices) -> Part:
    """Restates a part on one slice as a part that holds for every slice of x."""
    count, size = slices.count, slices.space.size
    match part:
        case Bounds():
            return jax.tree.map(slices.repeat, part)
        case Rows(Sparse() as matrix, lower, upper, equality):
            rows = matrix.rows.array[None] + len(matrix) * np.arange(count)[:, None]
            columns = slices.places()[:, matrix.columns.array]
            values, shape = jnp.tile(matrix.values, count), (count * len(matrix), size)
            lower = None if lower is None else jnp.tile(lower, count)
            repeated = Sparse.of(values, rows.ravel(), columns.ravel(), shape)
            return Rows(repeated, lower, jnp.tile(upper, count), equality)
        case Rows() if count * len(part.matrix) * size > _MAX_LIFTED_ENTRIES:
            return on_slices(as_projected(part), slices)
        case Rows(matrix, lower, upper, equality):
            blocks = jnp.kron(jnp.eye(count, dtype=matrix.dtype), matrix)
            lifted = jax.vmap(slices.join)(blocks.reshape(len(blocks), count, size // count))
            lower = None if lower is None else jnp.tile(lower, count)
            return Rows(lifted, lower, jnp.tile(upper, count), equality)
        case Projected(linear=None):
            project = Partial(slices.project, part.project)
            limits, apex = jax.tree.map(slices.repeat, (part.limits, part.apex))
            return dataclasses.replace(
                _projection_only(part),
                project=project,
                size=size,
                extent=None,
                limits=limits,
                blocks=_blocks_among(slices.places(), part),
                cones=part.cones and _after(_of_rows(part.cones), Partial(slices.split)),
                apex=apex,
            )
        case Projected():
            limits, apex = jax.tree.map(lambda a: jnp.tile(a, count), (part.limits, part.apex))
            return Projected(
                Partial(functools.partial(_project_pieces, count), part.project),
                count * part.size,
                linear=Partial(slices.map, part.linear),
                trusted=part.trusted,
                limits=limits,
                blocks=_blocks_among(np.arange(count * part.size).reshape(count, -1), part),
                cones=part.cones
                and _after(
                    _of_rows(part.cones), Partial(operator.methodcaller("reshape", count, -1))
                ),
                apex=apex,
            )
        case Level(function, outputs):
            return Level(Partial(slices.map, function), count * outputs)
    return part


def as_projected(part: Bounds | Rows) -> Projected:
    """Restates bounds or rows by their projection, a clip."""
    matrix = part.matrix if isinstance(part, Rows) else None
    lower = jnp.full_like(part.upper, -jnp.inf) if part.lower is None else part.lower
    return Projected(
        Partial(clip, part.lower, part.upper),
        len(part.upper),
        None if matrix is None else Partial(times, matrix),
        walled=True,
        limits=Bounds(lower, part.upper),
        matrix=matrix,
    )


def _blocks_among(places: Any, part: Projected) -> Any:
    """Returns the blocks of copies of a part, given the places of each copy as a row."""
    if part.blocks is None:
        return as_places(places)
    inner = places_of(part.blocks)
    places = places if isinstance(inner, np.ndarray) else jnp.asarray(places)
    return as_places(places[:, inner].reshape(-1, inner.shape[1]))


def _any_projected(parts: tuple[Part, ...]) -> bool:
    return any(isinstance(part, Projected) for part in parts)


def _projection_only(part: Projected) -> Projected:
    return dataclasses.replace(part, tangents=None, linear_form=(), spherical=False)


def _after(outer: Partial | None, inner: Partial) -> Partial:
    return inner if outer is None else Partial(_compose, outer, inner)


def _of_rows(cones: Partial) -> Partial:
    return Partial(_stacked_cones, cones)


def _stacked_cones(cones: Partial, rows: Array) -> Array:
    each = jax.vmap(cones)(rows)
    return each.reshape(-1, each.shape[-1])


def _compose(outer: Partial, inner: Partial, x: Array) -> Array:
    return outer(inner(x))


def project_shifted(project: Partial, shift: Array, z: Array) -> Array:
    moved = z + shift
    # Adding the correction leaves a point of the set exactly where it is.
    return z + (project(moved) - moved)


def _take(indices: Array, x: Array) -> Array:
    return x.at[indices].get(unique_indices=True)


def _widen(rows: Matrix, indices: Any, size: int) -> Matrix:
    if isinstance(rows, Sparse):
        columns = indices[rows.columns.array]
        return Sparse.of(rows.values, rows.rows.array, columns, (len(rows), size))
    return jnp.zeros((len(rows), size), rows.dtype).at[:, indices].set(rows, unique_indices=True)


def _project_entries(project: Partial, indices: Array, x: Array) -> Array:
    return x.at[indices].set(project(_take(indices, x)), unique_indices=True)


def _tangents_on_entries(size: int, tangents: Partial, indices: Array, x: Array) -> Tangents:
    inner = tangents(_take(indices, x))
    return inner._replace(normals=_widen(inner.normals, indices, size))


def _project_pieces(count: int, project: Partial, z: Array) -> Array:
    return jax.vmap(project)(z.reshape(count, -1)).ravel()
