"""Splits sets on a tree of parameters into separate problems, by the leaves that they read."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var

from jaxsip._problem.gathering import listed
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.combinators import At, Preimage
from jaxsip._sets.functions import Sublevel


class Subproblem(NamedTuple):
    """Sets on the point that `tree` makes of the leaves at `places`."""

    places: tuple[int, ...]
    tree: Any
    sets: list[ConvexSet]

    def point(self, leaves: Sequence[Any]) -> Any:
        return self.tree.unflatten(leaves[place] for place in self.places)


class _Reading(NamedTuple):
    """The leaves that a set reads. `picked` is their tree, if it is `At` those leaves whole."""

    set: ConvexSet
    places: tuple[int, ...]
    picked: Any = None


def separate(sets: Any, params: Any) -> list[Subproblem]:
    groups: list[list[_Reading]] = []
    for reading in (_reading(one, params) for one in listed(sets)):
        shares = [any(set(r.places) & set(reading.places) for r in group) for group in groups]
        joined = [r for group, flag in zip(groups, shares, strict=True) if flag for r in group]
        groups = [group for group, flag in zip(groups, shares, strict=True) if not flag]
        groups.append([*joined, reading])
    return [_subproblem(group, params) for group in groups]


def _reading(given: ConvexSet, params: Any) -> _Reading:
    everything = _Reading(given, tuple(range(len(jax.tree.leaves(params)))))
    if (field := _reader(given)) is None:
        return everything
    rest = given.params if isinstance(given, Sublevel) else ()
    closed, outputs = jax.make_jaxpr(lambda x: getattr(given, field)(x, *rest), return_shape=True)(
        params
    )
    jaxpr = closed.jaxpr
    numbers = {id(var): place for place, var in enumerate(jaxpr.invars)}
    whole = tuple(numbers.get(id(var), -1) for var in jaxpr.outvars)
    if isinstance(given, At) and whole and -1 not in whole and len(set(whole)) == len(whole):
        return _Reading(given, whole, jax.tree.structure(outputs))
    places = tuple(sorted(numbers[key] for key in _used(jaxpr) & numbers.keys()))
    return _Reading(given, places) if places else everything


def _reader(given: ConvexSet) -> str | None:
    """Returns the attribute that holds the function through which a set sees x."""
    if isinstance(given, Preimage) and callable(given.linear):
        return "_function"
    return "where" if isinstance(given, At) else "fn" if isinstance(given, Sublevel) else None


def _used(jaxpr: Jaxpr) -> set[int]:
    used = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if used.intersection(map(id, eqn.outvars)):
            used.update(id(var) for var in eqn.invars if isinstance(var, Var))
    return used


def _subproblem(group: list[_Reading], params: Any) -> Subproblem:
    first, (leaves, tree) = group[0], jax.tree.flatten(params)
    if first.picked is not None and all(reading[1:] == first[1:] for reading in group):
        return Subproblem(first.places, first.picked, [vars(r.set)["set"] for r in group])
    places = tuple(sorted({place for reading in group for place in reading.places}))
    if len(places) == len(leaves):
        return Subproblem(places, tree, [reading.set for reading in group])
    blanks = [np.broadcast_to(np.float32(0), np.shape(leaf)) for leaf in leaves]

    def on_places(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(own: list[Any], *rest: Any) -> Any:
            given = dict(zip(places, own, strict=True))
            return function(
                jax.tree.unflatten(tree, [given.get(*pair) for pair in enumerate(blanks)]), *rest
            )

        return call

    sets = []
    for given, _, _ in group:
        field: Any = _reader(given)
        sets.append(given._replace(**{field: on_places(getattr(given, field))}))
    return Subproblem(places, jax.tree.structure(list(places)), sets)
