"""Carries a part from the space where its set lives to the space of the whole point."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.sparse import Indices, Matrix, Sparse, as_places, places_of, times
from jaxsip._qp.constraints import Bounds, Rows, clip
from jaxsip._qp.l1_bounds import L1Bounds
from jaxsip._sets.conic import composed
from jaxsip._sets.parts import Bending, Flaws, Level, Part, Projected, Tangents
from jaxsip._sets.slices import Slices

# Lifted rows are mostly zeros. Up to this many entries the exact QP is worth their cost;
# beyond it they are applied as a function.
_MAX_LIFTED_ENTRIES = 1_000_000


def behind_map(part: Part, linear: Partial, offset: Array, matrix: Array | None) -> list[Part]:
    """Restates a part on linear(x) + offset as parts on x. `matrix` is `linear`, if known."""
    match part:
        case Bounds(lower, upper, caps) if matrix is not None:
            return [Rows(matrix, lower - offset, upper - offset, caps=caps)]
        case Rows(rows, lower, upper, equality, caps):
            shift = rows @ offset
            if matrix is None or isinstance(rows, Sparse):
                return behind_map(as_projected(part), linear, offset, None)
            lower = None if lower is None else lower - shift
            return [Rows(rows @ matrix, lower, upper - shift, equality, caps)]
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
                    linear=composed(part.linear, linear),
                    matrix=matrix if part.linear is None else None,
                    limits=moved[0],
                    l1_bounds=part.l1_bounds and part.l1_bounds.relative_to(shift),
                    conic=part.conic and part.conic.behind(Partial(jnp.add, shift), None),
                    apex=moved[1],
                    offset=shift if part.offset is None else part.offset + shift,
                )
            ]
        case Level(function):
            shifted = composed(Partial(jnp.add, offset), linear)
            return [dataclasses.replace(part, function=composed(function, shifted))]
    return [part]


def on_entries(part: Any, indices: Any, size: int) -> Any:
    """Restates a part on x[indices] as a part on x."""
    take = Partial(_take, indices)

    def widened(values: Array | None) -> Array | None:
        return None if values is None else _widen(values[None], indices, size)[0]

    match part:
        case Bounds(lower, upper, caps):
            free = jnp.full(size, jnp.inf, lower.dtype)
            return Bounds(
                (-free).at[indices].set(lower), free.at[indices].set(upper), widened(caps)
            )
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
            l1_bounds = part.l1_bounds and L1Bounds(
                _widen(part.l1_bounds.centers, indices, size),
                _widen(part.l1_bounds.covered, indices, size),
                part.l1_bounds.radii,
            )
            return Projected(
                Partial(_project_entries, part.project, indices),
                size,
                tangents=part.tangents and Partial(tangents, part.tangents, indices),
                bending=part.bending and Partial(_bending_on_entries, part.bending, indices),
                linear_form=() if _any_projected(linear_form) else linear_form,
                builtin=part.builtin,
                flat_sided=part.flat_sided,
                limits=part.limits and on_entries(part.limits, indices, size),
                blocks=_blocks_among(indices[None], part),
                conic=part.conic and part.conic.behind(take, take),
                l1_bounds=l1_bounds,
                apex=widened(part.apex),
                powers=widened(part.powers),
                caps=widened(part.caps),
            )
        case Projected():
            known = isinstance(part.matrix, Sparse) and isinstance(indices, np.ndarray)
            wide = _widen(part.matrix, indices, size) if known else None
            return dataclasses.replace(part, linear=composed(part.linear, take), matrix=wide)
        case Level(function):
            return dataclasses.replace(part, function=composed(function, take))
    return part


def on_slices(part: Part, slices: Slices) -> Part:
    """Restates a part on one slice as a part that holds for every slice of x."""
    count, size = slices.count, slices.space.size

    def in_place(tree: Any) -> Any:
        return jax.tree.map(lambda values: slices.join(slices.each(values)), tree)

    def in_turn(tree: Any) -> Any:
        return jax.tree.map(lambda values: slices.each(values).ravel(), tree)

    def of_slices(fn: Partial) -> Partial:
        return composed(Partial(slices.call, fn), Partial(slices.split))

    match part:
        case Bounds():
            return in_place(part)
        case Rows(Sparse() as matrix):
            rows = matrix.rows.array[None] + len(matrix) * np.arange(count)[:, None]
            columns, shape = slices.places()[:, matrix.columns.array], (count * len(matrix), size)
            repeated = Sparse.of(in_turn(matrix.values), rows.ravel(), columns.ravel(), shape)
            return dataclasses.replace(in_turn(part), matrix=repeated)
        case Rows(matrix) if count * matrix.shape[-2] * size > _MAX_LIFTED_ENTRIES:
            restate = jax.vmap(as_projected) if slices.stacked else as_projected
            return on_slices(restate(part), slices)
        case Rows(matrix):
            same = jnp.eye(count, dtype=matrix.dtype)[:, None, :, None]
            blocks = (same * slices.each(matrix)[:, :, None]).reshape(-1, count, size // count)
            return dataclasses.replace(in_turn(part), matrix=jax.vmap(slices.join)(blocks))
        case Projected():
            known = not slices.stacked or part.blocks is None or isinstance(part.blocks, Indices)
            part = part if known else dataclasses.replace(part, blocks=None, apex=None)
            arranged, places, linear = in_place, slices.places(), None
            split, join = Partial(slices.split), Partial(slices.join)
            if part.linear is not None:
                arranged, places = in_turn, np.arange(count * part.size).reshape(count, -1)
                split, join = _reshaping(count, -1), _reshaping(-1)
                linear = composed(join, of_slices(part.linear))
            conic = part.conic and part.conic.repeated(count, slices.stacked)
            in_order = composed(_reshaping(-1), split)
            return Projected(
                composed(join, composed(Partial(slices.call, part.project), split)),
                places.size,
                linear,
                builtin=part.builtin,
                flat_sided=part.flat_sided and linear is None,
                bounded=part.bounded,
                limits=arranged(part.limits),
                blocks=_blocks_among(places, part),
                conic=conic and conic.behind(in_order, in_order),
                apex=arranged(part.apex),
                powers=arranged(part.powers),
                offset=arranged(part.offset),
                caps=arranged(part.caps),
            )
        case Level(function, outputs, differentiable, caps):
            return Level(
                composed(_reshaping(-1), of_slices(function)),
                count * outputs,
                differentiable,
                in_turn(caps),
            )
    return jax.tree.map(jnp.any, part)


def as_projected(part: Bounds | Rows) -> Projected:
    """Restates bounds or rows by their projection, a clip."""
    matrix = part.matrix if isinstance(part, Rows) else None
    lower = jnp.full_like(part.upper, -jnp.inf) if part.lower is None else part.lower
    return Projected(
        Partial(clip, part.lower, part.upper),
        len(part.upper),
        None if matrix is None else Partial(times, matrix),
        flat_sided=part.caps is None,
        limits=Bounds(lower, part.upper),
        matrix=matrix,
        caps=part.caps,
    )


def constraints(parts: list[Part]) -> list[Any]:
    return [part for part in parts if not isinstance(part, Flaws)]


def is_void(part: Any) -> bool:
    return not (len(part.upper) if isinstance(part, Rows | Bounds) else part.size)


def in_place(part: Part) -> bool:
    """Says whether a part's dual is shaped like the point."""
    return isinstance(part, Bounds) or (isinstance(part, Projected) and part.linear is None)


def dual_of(part: Part, duals: Iterator[Array], *, split: bool) -> Array:
    """Takes a part's dual, or makes it from those of the linear form it was `split` into."""
    if not (split and isinstance(part, Projected) and part.linear_form):
        return next(duals)
    on_x = [next(duals) if in_place(p) else next(duals) @ p.matrix for p in part.linear_form]  # type: ignore[union-attr]
    return functools.reduce(jnp.add, on_x)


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
    return dataclasses.replace(
        part, tangents=None, bending=None, linear_form=(), spherical=False, bounded=False
    )


def _reshaping(*shape: int) -> Partial:
    return Partial(operator.methodcaller("reshape", shape))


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


def _bending_on_entries(bending: Partial, indices: Array, x: Array) -> Bending:
    def widened(rows: Array) -> Array:
        return _widen(jnp.atleast_2d(rows), indices, x.size).reshape(*rows.shape[:-1], x.size)

    normal, matrix = bending(_take(indices, x))
    return Bending(widened(normal), widened(widened(matrix).T if matrix.ndim > 1 else matrix))


def _tangents_on_entries(size: int, tangents: Partial, indices: Array, x: Array) -> Tangents:
    inner = tangents(_take(indices, x))
    return inner._replace(normals=_widen(inner.normals, indices, size))
