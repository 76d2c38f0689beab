"""The bounds that a problem implies: its box, and the rows and sets that end as bounds do.

They serve twice. They stop a big-M entry of x0, and they hold the domain of a function.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.sparse import has_sparse, mapped
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import Term
from jaxsip._qp.constraints import Bounds
from jaxsip._tracing.records import record


@record
class ImpliedBounds:
    """What all the terms imply.

    Attributes:
        bounds: The box, and the rows that have one entry. None if there is neither.
        sets: The terms that are known by a projection and may have flat sides.
    """

    bounds: Bounds | None
    sets: tuple[SetTerm, ...]

    @classmethod
    def of(cls, terms: ByKind[Term]) -> "ImpliedBounds":
        boxes = [_single_entries(t) for t in _inequalities(terms)]
        if terms.box is not None:
            boxes.append(Bounds(terms.box.lower, terms.box.upper))  # type: ignore[attr-defined]
        sets = tuple(
            term for term in terms if isinstance(term, SetTerm) and term.geometry.flat_sided
        )
        if not boxes:
            return cls(None, sets)
        lower = jnp.max(jnp.stack([box.lower for box in boxes]), axis=0)
        return cls(Bounds(lower, jnp.min(jnp.stack([box.upper for box in boxes]), axis=0)), sets)

    def held(self, x: Array) -> Array:
        """Projects onto each in turn."""
        for term in self.sets:
            x = term.project(x)
        return x if self.bounds is None else jnp.clip(x, self.bounds.lower, self.bounds.upper)


def implies_bounds(terms: ByKind[Term]) -> bool:
    return bool(_inequalities(terms)) or any(term.geometry.flat_sided for term in terms)


def _inequalities(terms: ByKind[Term]) -> list[RowTerm]:
    return [term for term in terms if isinstance(term, RowTerm) and not term.equality]


def _single_entries(term: RowTerm) -> Bounds:
    filled = mapped(lambda entries: (entries != 0).astype(entries.dtype), term.matrix)
    ones = jnp.ones(term.matrix.shape[1], term.upper.dtype)
    signs = jnp.where((filled @ ones == 1) & term.hard, term.matrix @ ones, 0)
    columns = (filled @ jnp.arange(len(ones), dtype=ones.dtype)).astype(jnp.int32)
    lower = jnp.full_like(term.upper, -jnp.inf) if term.lower is None else term.lower
    least = jnp.where(signs > 0, lower, jnp.where(signs < 0, -term.upper, -jnp.inf))
    most = jnp.where(signs > 0, term.upper, jnp.where(signs < 0, -lower, jnp.inf))
    if not has_sparse(term):
        at = filled > 0
        return Bounds(
            jnp.max(jnp.where(at, least[:, None], -jnp.inf), axis=0),
            jnp.min(jnp.where(at, most[:, None], jnp.inf), axis=0),
        )
    return Bounds((-jnp.inf * ones).at[columns].max(least), (jnp.inf * ones).at[columns].min(most))
