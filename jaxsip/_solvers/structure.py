"""All that the choice of a route depends on. It is known at trace time, and holds no values."""

import dataclasses
import functools
from collections.abc import Callable

from jax import Array

from jaxsip._linalg.sparse import has_sparse
from jaxsip._objectives.base import Objective
from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.conic_rows import has_rows
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Term
from jaxsip._sets.reading import better_dense


@dataclasses.dataclass(frozen=True)
class Structure:
    """The kinds and sizes of a problem's parts.

    Attributes:
        objective: Only its kind and its shapes are read.
        terms: Likewise.
        x0: Likewise.
        set_count: The number of the user's sets.
        warm: Whether there is a warm start.
        unroll: Whether the steps are to be differentiated.
        lay_out: Finds the `layout`, if the interior-point method may be chosen.
        is_given_sparse: Whether any of the user's matrices is known to be sparse.
        window: The window that the user has chosen for Algorithm 5.1, if any.
    """

    objective: Objective
    terms: ByKind[Term]
    x0: Array
    set_count: int = 1
    warm: bool = False
    unroll: bool = False
    window: int | None = None
    lay_out: Callable[[], Layout | None] | None = None
    is_given_sparse: bool = False

    @functools.cached_property
    def layout(self) -> Layout | None:
        """That of the interior-point method, or None if it cannot take this problem."""
        fits = all(map(has_rows, self.terms)) and len(self.terms)
        return self.lay_out() if self.lay_out and fits else None

    @property
    def projects(self) -> bool:
        """Whether the objective is the distance to x0, as it also is for `find_point`."""
        return self.objective.unit_hessian

    @property
    def model(self) -> QuadraticFunction:
        """A quadratic with the shape of the objective's Hessian."""
        return self.objective.quadratic_model(self.x0, self.x0)

    @property
    def variables(self) -> int:
        return self.x0.size

    @property
    def equalities(self) -> int:
        """The number of rows that are known at trace time to be equalities."""
        return 0 if self.terms.equalities is None else self.terms.equalities.size

    @property
    def inequalities(self) -> int:
        """The number of other rows."""
        return 0 if self.terms.rows is None else self.terms.rows.size

    @property
    def rows(self) -> int:
        return self.equalities + self.inequalities

    @property
    def has_bounds(self) -> bool:
        return self.terms.box is not None

    @property
    def nonpolyhedral(self) -> int:
        """The number of cuts that the sets beside rows and bounds make at one point."""
        return sum(term.pieces for term in self.terms.nonpolyhedral)

    @property
    def duals(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def soft(self) -> bool:
        return any(term.soft for term in self.terms)

    @property
    def has_large_sparse_rows(self) -> bool:
        """Whether any rows are sparse, and too many to be faster as dense ones."""
        return has_sparse(self.terms.polyhedral) and not better_dense(self.rows, self.variables)
