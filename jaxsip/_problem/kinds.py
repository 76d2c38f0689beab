"""One value for each term of a problem, by the kind of the term."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxsip._tracing.records import record

T = TypeVar("T")
U = TypeVar("U")


@record
class ByKind(Generic[T]):
    """Holds the terms of a problem, or their duals. A kind that the problem lacks is None.

    Iterating gives the values that are present, in the order of the attributes.

    Attributes:
        equalities: All the rows that are known at trace time to be equalities.
        rows: All the other rows.
        box: All the bounds.
        nonpolyhedral: Each of the remaining terms.
        listed: For a solver that visits the sets in the user's order, every term, unmerged.
    """

    equalities: T | None = None
    rows: T | None = None
    box: T | None = None
    nonpolyhedral: tuple[T, ...] = ()
    listed: tuple[T, ...] = ()

    @property
    def polyhedral(self) -> tuple[T, ...]:
        return tuple(value for value in (self.equalities, self.rows, self.box) if value is not None)

    def __iter__(self) -> Iterator[T]:
        return iter(self.polyhedral + self.nonpolyhedral + self.listed)

    def __len__(self) -> int:
        return len(self.polyhedral + self.nonpolyhedral + self.listed)

    def like(self, values: Iterable[U]) -> "ByKind[U]":
        """Arranges values, given in the order of iteration, as these are."""
        rest = iter(values)
        merged = self.equalities, self.rows, self.box
        equalities, rows, box = (None if mine is None else next(rest) for mine in merged)
        nonpolyhedral = tuple(next(rest) for _ in self.nonpolyhedral)
        return ByKind(
            equalities=equalities,
            rows=rows,
            box=box,
            nonpolyhedral=nonpolyhedral,
            listed=tuple(rest),
        )

    def plus(self, nonpolyhedral: T) -> "ByKind[T]":
        return dataclasses.replace(self, nonpolyhedral=(*self.nonpolyhedral, nonpolyhedral))

    def map(self, fn: Callable[..., U], *others: Iterable[Any]) -> "ByKind[U]":
        return self.like([fn(*values) for values in zip(self, *others, strict=True)])


Duals = ByKind[Array]


def joined(duals: Iterable[Array], like: Array) -> Array:
    """Returns the duals as one vector."""
    return jnp.concatenate([like[:0], *duals])


def split(terms: ByKind[Any], vector: Array) -> Duals:
    """Undoes `joined`."""
    duals, start = [], 0
    for term in terms:
        duals.append(vector[start : start + term.size])
        start += term.size
    return terms.like(duals)
