"""Hands the duals of the terms back to the user's sets, in the user's units."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._problem.kinds import Duals
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.lowering import Lowered, Source
from jaxsip._problem.problem import Problem
from jaxsip._problem.set_term import is_lone
from jaxsip._sets import lifting
from jaxsip._sets.space import Space


def of_sets(
    problem: Problem, lowered: Lowered, space: Space, x: Array, duals: Duals
) -> tuple[Any, ...]:
    found: dict[int, Any] = {}

    def cleaned(term: Any, dual: Array) -> Array:
        """A set whose projection is inexact leaves rounding where it is slack."""
        if not term.entrywise:
            dual = jnp.where(
                term.block_lengths(lax.stop_gradient(dual)) > problem.rounding(x), dual, 0
            )
        return dual * term.factors if isinstance(term, LevelTerm) else dual

    duals = problem.terms_at(x).map(cleaned, duals)
    # What was clamped off a big-M entry of x0 belongs to the multiplier of the set that stops it.
    rest = problem.big_m.given - problem.start
    if is_lone(problem.terms):
        duals = duals.map(lambda dual: dual + rest)
    elif duals.box is not None:
        duals = dataclasses.replace(duals, box=duals.box + rest)
    pieces = _unmerged(lowered, problem, duals)
    for source in lowered.sources:
        count = len(source.group.owners)
        rows = count if source.product is None else 1
        own = [next(pieces).reshape(rows, -1) * f.reshape(rows, -1) for f in source.factors]
        of_one = functools.partial(_of_one, space, source)
        if rows == 1:
            each = of_one(source.product or source.group.sets, [dual[0] for dual in own])
        else:
            each = jax.vmap(of_one, axis_size=count)(source.group.sets, own)
        for k, owner in enumerate(source.group.owners):
            found[owner] = each if count == 1 else jax.tree.map(operator.itemgetter(k), each)
    return tuple(found[owner] for owner in sorted(found))


def _unmerged(lowered: Lowered, problem: Problem, duals: Duals) -> Iterator[Array]:
    """Yields the dual of each term as it was before the merging."""
    if duals.listed:
        yield from duals.listed
        return
    box: Any = problem.terms.box
    rest: Any = {True: duals.equalities, False: duals.rows}
    boxes, nonpolyhedral = None if box is None else box.by_box(duals.box), iter(duals.nonpolyhedral)
    for term in lowered.unmerged:
        if isinstance(term, RowTerm):
            own, rest[term.equality] = jnp.split(rest[term.equality], [term.size])
        elif isinstance(term, BoundTerm):
            own, boxes = jnp.split(boxes, [len(term.box_owners)])  # type: ignore[arg-type]
        else:
            own = next(nonpolyhedral)
        yield own


def _of_one(space: Space, source: Source, given: Any, duals: list[Array]) -> Any:
    rest, own = iter(duals), []
    for part in lifting.constraints(given._parts(space)):
        if lifting.is_void(part):
            own.append(jnp.zeros(0, space.dtype))
        else:
            own.append(lifting.dual_of(part, rest, split=source.split))
    return given._multipliers(space, iter(own))
