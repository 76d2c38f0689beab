"""The flat walls of a problem: its bounds, and the sets that end as bounds do.

Walls serve twice. They absorb a mask in x0, and they hold the domain of a function.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._problem.kinds import ByKind
from jaxsip._problem.terms import RowTerm, SetTerm, Term
from jaxsip._qp.constraints import Bounds
from jaxsip._tracing.records import record


@record
class Walls:
    """Attributes:
    bounds: The box, and the rows that have one entry. None if there is neither.
    sets: The terms that are known by a projection and may have walls.
    """

    bounds: Bounds | None
    sets: tuple[SetTerm, ...]

    @classmethod
    def of(cls, terms: ByKind[Term]) -> "Walls | None":
        boxes = [_single_entries(t) for t in terms if isinstance(t, RowTerm) and not t.equality]
        if terms.box is not None:
            boxes.append(Bounds(terms.box.lower, terms.box.upper))  # type: ignore[attr-defined]
        sets = tuple(term for term in terms if isinstance(term, SetTerm) and term.walled)
        if not boxes:
            return cls(None, sets) if sets else None
        lower = jnp.max(jnp.stack([box.lower for box in boxes]), axis=0)
        return cls(Bounds(lower, jnp.min(jnp.stack([box.upper for box in boxes]), axis=0)), sets)

    def held(self, x: Array) -> Array:
        """Projects onto each in turn."""
        for term in self.sets:
            x = term.project(x)
        return x if self.bounds is None else jnp.clip(x, self.bounds.lower, self.bounds.upper)


def _single_entries(term: RowTerm) -> Bounds:
    single = (jnp.count_nonzero(term.matrix, axis=1) == 1)[:, None]
    rising, falling = single & (term.matrix > 0), single & (term.matrix < 0)
    upper = term.upper[:, None]
    lower = jnp.full_like(upper, -jnp.inf) if term.lower is None else term.lower[:, None]
    return Bounds(
        jnp.max(jnp.where(rising, lower, jnp.where(falling, -upper, -jnp.inf)), axis=0),
        jnp.min(jnp.where(rising, upper, jnp.where(falling, -lower, jnp.inf)), axis=0),
    )
