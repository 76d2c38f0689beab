"""Reads the user's list of sets. This runs at every call, outside `jit`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip._linalg.sparse import Indices, has_sparse
from jaxsip._sets.base import ConvexSet, bound_within, require_set
from jaxsip._sets.combinators import At, Preimage
from jaxsip._sets.linear import following_patterns
from jaxsip._sets.space import Space
from jaxsip._tracing.records import record, static

# From this many sets of one kind and shape, they are stacked and traced once, which keeps the wait
# for compilation from growing with their number.
_STACK_FROM = 5
# A solver that visits the sets in order treats a stack as one simultaneous step, which changes its
# iterates. So it stacks only from this many.
_STACK_IN_ORDER_FROM = 17


@record
class Group:
    """One bound set, or several of one kind with their leaves stacked.

    If those are `At` separate entries of x, `places` lists the entries of each, one set a row.
    They can then be solved as their product, with one dual vector as long as x in place of many.
    """

    sets: ConvexSet
    owners: tuple[int, ...] = static()
    places: Indices | None = static(None)


def listed(sets: Any) -> list[ConvexSet]:
    if isinstance(sets, ConvexSet):
        return [sets]
    if not isinstance(sets, Sequence | Iterator) or isinstance(sets, str):
        raise TypeError(f"sets must be a jaxsip set or a sequence of them, not {sets!r}.")
    return [require_set(given, f"sets[{index}]") for index, given in enumerate(sets)]


def gather(sets: Any, space: Space, *, in_order: bool, costed: bool = False) -> tuple[Group, ...]:
    """Checks the list, traces the user's functions and stacks like sets."""
    sets = following_patterns(listed(sets))
    if costed and sum(isinstance(own, Preimage) for own in sets) < _STACK_FROM:
        # The interior-point method follows the pattern, so a dense copy would only be overhead.
        # Many such maps are still better stacked.
        sets = [own._by_entries() if isinstance(own, Preimage) else own for own in sets]
    kinds: dict[Any, list[tuple[int, ConvexSet]]] = {}
    traces: dict[Any, Any] = {}
    for index, given in enumerate(sets):
        bound = named(index, functools.partial(bound_within, given, traces=traces), space)
        leaves, tree = jax.tree.flatten(bound)
        kinds.setdefault((tree, tuple(map(np.shape, leaves))), []).append((index, bound))
    groups = []
    for members in kinds.values():
        owners, alike = zip(*members, strict=True)
        if len(members) >= (_STACK_IN_ORDER_FROM if in_order else _STACK_FROM) and not has_sparse(
            alike[0]
        ):
            stack = jax.tree.map(_stack, *alike)
            groups.append(Group(stack, owners, None if in_order else _separate_places(stack)))
        else:
            groups.extend(Group(bound, (index,)) for index, bound in members)
    return tuple(sorted(groups, key=lambda group: group.owners[0]))


def _separate_places(stack: ConvexSet) -> Indices | None:
    places = stack._indices if isinstance(stack, At) else None
    separate = isinstance(places, np.ndarray) and len(np.unique(places)) == places.size
    return Indices(places) if separate else None


def named(index: int, method: Any, space: Space, argument: str = "sets") -> Any:
    """Calls a set's method, adding the set's place in the list to its complaints."""
    try:
        return method(space)
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"In {argument}[{index}], {error}") from error


def _stack(*leaves: Any) -> Any:
    on_host = not any(isinstance(leaf, jax.Array) for leaf in leaves)
    return np.stack(leaves) if on_host else jnp.stack(leaves)
