"""Chooses how the system of `system.py` is solved: directly, unless it is too large for that."""

import functools
from typing import Any

from jaxsip._derivatives import costs, dense, iterative, polyhedral, refinement
from jaxsip._derivatives.context import Context
from jaxsip._derivatives.system import Estimate, Method, Sides, System
from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._qp.linear import Pooled


def choose(terms: ByKind[Term], size: int, context: Context) -> Method:
    if context.cost is not None:
        return Method(functools.partial(costs.refined, context.cost))
    if isinstance(context.linear, Pooled):
        return Method(polyhedral.by_active_set)
    if has_sparse(terms.polyhedral) and not terms.nonpolyhedral:
        return Method(polyhedral.sparsely)
    if is_lone(terms):
        return Method(_by_formula)
    if dense.suits(terms, size):
        return Method(functools.partial(refinement.refined, dense.improver))
    return Method(
        solve=functools.partial(refinement.refined, iterative.improver),
        hull=context.linear.hull,
        free=iterative.free_entries if terms.nonpolyhedral else None,
    )


def _by_formula(system: System, sides: Sides, _: Any) -> tuple[Estimate, bool]:
    """For a lone set, L, H and h are the identity."""
    normal, kept = system.parts(sides.dual - sides.primal)
    return Estimate(kept + sides.primal, normal, sides.fixed), True
