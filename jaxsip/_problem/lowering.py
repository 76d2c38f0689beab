"""Turns the user's list of sets into terms."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import largest
from jaxsip._linalg.sparse import Sparse, grouped
from jaxsip._problem import equilibration
from jaxsip._problem.capabilities import Geometry, Interval, LinearMap, Members
from jaxsip._problem.gathering import Group, named
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import BoundTerm, RowTerm, merge_rows
from jaxsip._problem.metric import Metric
from jaxsip._problem.scaling import Scaled, unit_map, unit_rows
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import Term
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.conic import ENDLESS
from jaxsip._sets.lifting import as_projected, constraints, is_void
from jaxsip._sets.parts import Flaws, Level, Part, Projected
from jaxsip._sets.reading import data_precision
from jaxsip._sets.space import Space
from jaxsip._tracing.constants import unfolded

# Up to this many soft bounds become dense rows, which the active-set method takes exactly. More
# would need too large an identity matrix, and become a set with a projection.
_MAX_SOFT_BOUNDS = 1000


class Source(NamedTuple):
    """Where some terms came from.

    Attributes:
        group: The sets.
        factors: What the dual of each of their terms is multiplied by to be the user's.
        split: Whether a set with a linear form was taken apart into that.
        product: The sets as one, if their terms are those of that.
    """

    group: Group
    factors: list[Array]
    split: bool
    product: ConvexSet | None = None


class Lowered(NamedTuple):
    """The terms of a problem, and what is wrong with it before any solving.

    Attributes:
        terms: What the solver works on.
        restated: Sets that `terms` holds as bounds and rows, for measuring distances to them.
        empty: For each set, whether it is empty by itself.
        invalid: Whether any set holds a value that makes no sense.
        unmerged: The terms before they were merged, in the order of `sources`.
        spare: The number of duals for which `Solution.memory` has room although these terms lack
            them, so that solutions pickled by earlier releases still fit. They are the rows of a
            linear form that is not used, and those that a product of sets saves.
    """

    terms: ByKind[Term]
    restated: tuple[Term, ...]
    empty: Array
    invalid: Array
    unmerged: list[Term]
    sources: list[Source]
    spare: int


def lower(
    groups: tuple[Group, ...],
    space: Space,
    *,
    in_order: bool,
    metric: Metric | None = None,
    costed: bool = False,
    scales: Array | None = None,
) -> Lowered:
    """Returns the terms.

    Args:
        groups: From `gather`.
        space: Where the sets live.
        in_order: Whether to keep one term per part, in the user's order, or to merge them by kind.
        metric: If it is given, the terms are on its variables.
        costed: Whether the terms are for a cost, to which a set's own projection is no answer.
        scales: If they are given, the terms are on x / scales. See `equilibration.py`.
    """
    empty = jnp.zeros(sum(len(group.owners) for group in groups), bool)
    invalid = jnp.array(False) if metric is None else metric.invalid
    terms: list[Term] = []
    restated: list[Term] = []
    sources, spare = [], 0
    # A lone set's own projection beats its linear form.
    split = not in_order and (len(empty) > 1 or metric is not None or costed)
    for group in groups:
        sets, has_nan = _without_nan(unfolded(group.sets))
        invalid |= has_nan

        sources.append(Source(dataclasses.replace(group, sets=sets), [], split))
        parts = _parts(sources[-1], space, in_order, metric, scales)
        if group.places is not None and _acts_in_place(sets, space):
            # Only the stack can tell which of the sets has a flaw.
            whole = Group(sets._product(group.places), group.owners[:1])  # type: ignore[attr-defined]
            sources[-1] = sources[-1]._replace(product=whole.sets)
            parts = [part for part in parts if isinstance(part, Flaws)]
            joint = _parts(Source(whole, [], split), space, in_order, metric, scales)
            parts += [part for part in joint if not isinstance(part, Flaws)]
            # A solution keeps the room that the stack's duals took in earlier releases.
            spare += (len(group.owners) - 1) * space.size
        for part in parts:
            if isinstance(part, Flaws):
                invalid |= jnp.any(part.invalid)
                own = jnp.broadcast_to(part.empty, len(group.owners)).astype(space.dtype)
                empty |= grouped(own[:, None], np.array(group.owners), len(empty))[:, 0] > 0
            elif isinstance(part, Projected):
                restated.append(_term(part, None, group, space))
            else:
                scaled, factors = part
                if sources[-1].product is None or group.places is None:
                    terms.append(_term(scaled.part, scaled.factors, group, space))
                else:
                    term: Any = _term(scaled.part, scaled.factors, whole, space)
                    terms.append(
                        dataclasses.replace(term, members=Members(group.owners, group.places))
                    )
                sources[-1].factors.append(factors)
                if not in_order and isinstance(scaled.part, Projected):
                    spare += sum(
                        len(p.upper) for p in scaled.part.linear_form if isinstance(p, Rows)
                    )
    terms = _numbered(terms)
    kinds = ByKind(listed=tuple(terms)) if in_order else _merged(terms)
    return Lowered(
        terms=kinds,
        restated=tuple(restated),
        empty=empty,
        invalid=invalid,
        unmerged=terms,
        sources=sources,
        spare=spare,
    )


def _acts_in_place(stack: ConvexSet, space: Space) -> bool:
    """Says whether each set of a stack is one projection of x, with no linear form."""
    match constraints(jax.eval_shape(jax.vmap(lambda one: one._parts(space)), stack)):
        case [Projected(linear=None, linear_form=())]:
            return True
    return False


def _without_nan(sets: ConvexSet) -> tuple[ConvexSet, Array]:
    """Replaces NaN, which would reach the gradient of whatever the batch shares."""
    if sets._lists_rows and (matrix := vars(sets)["A"]) is not None:
        # Such a set checks its own matrix, which is cleaned as its rows are scaled.
        cleaned, found = _without_nan(sets._replace(A=None))
        return cleaned._replace(A=matrix), found
    leaves, tree = jax.tree.flatten(sets)
    found = jnp.array(False)
    for index, leaf in enumerate(leaves):
        if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            found |= jnp.any(jnp.isnan(leaf))
            leaves[index] = jnp.where(jnp.isnan(leaf), 0, leaf)
    return jax.tree.unflatten(tree, leaves), found


def _parts(
    source: Source, space: Space, in_order: bool, metric: Metric | None, scales: Array | None
) -> list[Any]:
    """Returns flaws, sets to restate, and pairs of a scaled part and its dual's factors."""

    group = source.group

    def describe(one: ConvexSet) -> list[Any]:
        found: list[Any] = []
        for given in named(group.owners[0], one._parts, space):
            split = isinstance(given, Projected) and given.linear_form and source.split
            found += [given] if split and metric is None else []
            for part in given.linear_form if split else [given]:
                part, units = (part, space.cast(1)) if metric is None else metric.restated(part)
                part = part if scales is None else equilibration.behind_scales(part, scales)
                for own in _scaled(part, space, in_order, data_precision(one)):
                    if isinstance(own, Scaled) and scales is not None:
                        own = equilibration.on_scaled(own, scales)
                    found.append(own if isinstance(own, Flaws) else (own, units * own.factors))
        return found

    count = len(group.owners)
    return describe(group.sets) if count == 1 else jax.vmap(describe, axis_size=count)(group.sets)


def _scaled(part: Part, space: Space, in_order: bool, rounding: float) -> list[Any]:
    if isinstance(part, Flaws):
        return [part]
    if is_void(part):
        return []
    match part:
        case Bounds(lower, upper, Array() as caps) if len(caps) <= _MAX_SOFT_BOUNDS:
            identity = jnp.eye(len(caps), dtype=caps.dtype)
            return unit_rows(Rows(identity, lower, upper, caps=caps), rounding)
        case Rows():
            return unit_rows(part, rounding)
        case Bounds() if in_order or part.caps is not None:
            part = as_projected(part)
        case Projected(linear=Partial()):
            return [unit_map(part, space)]
    return [Scaled(part, space.cast(1))]


def _term(part: Any, factors: Any, group: Group, space: Space) -> Term:
    owners, caps = group.owners, None if part.caps is None else part.caps.ravel()
    match part:
        case Rows(matrix, lower, upper, equality):
            row_owners = tuple(np.repeat(owners, matrix.shape[-2]).tolist())
            listed = (0 if group.sets._lists_rows else -1,) * len(row_owners)
            lower = None if lower is None else lower.ravel()
            matrix = matrix.reshape(-1, matrix.shape[-1]) if matrix.ndim > 2 else matrix
            return RowTerm(
                matrix=matrix,
                lower=lower,
                upper=upper.ravel(),
                factors=factors.ravel(),
                owners=row_owners,
                serials=(),
                positions=listed,
                equality=equality,
                caps=caps,
            )
        case Bounds(lower, upper):
            return _box(lower.reshape(len(owners), -1), upper.reshape(len(owners), -1), owners)
        case Level(function, size, differentiable):
            return LevelTerm.of(
                function,
                magnitude=_magnitude(function, space),
                owners=tuple(np.repeat(owners, size).tolist()),
                stacked=len(owners),
                has_kinks=not differentiable,
                penalties=caps,
            )
    return _set_term(part, owners, caps, space)


def _set_term(
    part: Projected, owners: tuple[int, ...], caps: Array | None, space: Space
) -> SetTerm:
    """The arrays of a stack of several sets have a leading axis, which most capabilities lack."""
    single, in_place = len(owners) == 1, part.linear is None
    linear_map, limits = None, None
    if part.linear is not None:
        linear_map = LinearMap(
            function=part.linear,
            matrix=part.matrix if single and isinstance(part.matrix, Sparse) else None,
            offset=None if part.offset is None else part.offset.ravel(),
        )
    if part.limits is not None:
        limits = Interval(part.limits.lower.ravel(), part.limits.upper.ravel())
    return SetTerm(
        projection=part.project,
        linearise=part.tangents,
        bending=part.bending,
        width=part.size,
        owners=owners,
        builtin=part.builtin,
        magnitude=_magnitude(part.project, space),
        caps=caps,
        geometry=Geometry(
            smooth=part.tangents is not None,
            spherical=part.spherical,
            flat_sided=part.flat_sided and in_place and single,
            bounded=part.bounded,
            scalar_constraints=not in_place and (limits is not None or not part.builtin),
        ),
        map=linear_map,
        limits=limits,
        blocks=part.blocks if single else None,
        extent=part.extent if in_place else None,
        conic=part.conic
        if single
        else part.conic and part.conic.repeated(len(owners), stacked=True),
        l1_bounds=jax.tree.map(lambda rows: rows if single else rows[:, 0], part.l1_bounds),
    )


def _magnitude(function: Partial, space: Space) -> Array:
    leaves = jax.tree.leaves(lax.stop_gradient(function))
    data = (
        space.cast(leaf) for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    )
    sizes = (jnp.where(jnp.abs(leaf) < ENDLESS, jnp.abs(leaf), 0) for leaf in data)
    return largest(sizes, space.cast(0))


def _box(lowers: Array, uppers: Array, owners: tuple[int, ...]) -> BoundTerm:
    lower, upper = lowers[0], uppers[0]
    if len(owners) > 1:
        lower, upper = jnp.max(lowers, axis=0), jnp.min(uppers, axis=0)
    return BoundTerm(lower=lower, upper=upper, lowers=lowers, uppers=uppers, box_owners=owners)


def _numbered(terms: list[Term]) -> list[Term]:
    """Numbers all the rows as they come, and the listed ones in the order of their sets."""
    listed = [t for t in terms if isinstance(t, RowTerm) and t.positions[0] >= 0]
    order = np.argsort([owner for term in listed for owner in term.owners], kind="stable")
    places, serials = iter(np.argsort(order).tolist()), itertools.count()

    def number(term: RowTerm) -> RowTerm:
        return dataclasses.replace(
            term,
            serials=tuple(next(serials) for _ in term.owners),
            positions=tuple(-1 if place < 0 else next(places) for place in term.positions),
        )

    return [number(term) if isinstance(term, RowTerm) else term for term in terms]


def _merged(terms: list[Term]) -> ByKind[Term]:
    equalities = [term for term in terms if isinstance(term, RowTerm) and term.equality]
    rows = [term for term in terms if isinstance(term, RowTerm) and not term.equality]
    boxes = [term for term in terms if isinstance(term, BoundTerm)]
    return ByKind(
        equalities=merge_rows(equalities) if equalities else None,
        rows=merge_rows(rows) if rows else None,
        box=_merge_boxes(boxes) if boxes else None,
        nonpolyhedral=tuple(term for term in terms if not isinstance(term, RowTerm | BoundTerm)),
    )


def _merge_boxes(boxes: list[BoundTerm]) -> BoundTerm:
    lowers = jnp.concatenate([box.lowers for box in boxes])
    uppers = jnp.concatenate([box.uppers for box in boxes])
    return _box(lowers, uppers, sum((box.box_owners for box in boxes), ()))
