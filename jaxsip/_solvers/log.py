"""Reports the route of each solve that is traced, on the logger `jaxsip` at level INFO."""

import logging

from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure

_LOGGER = logging.getLogger("jaxsip")


def report(structure: Structure, route: Route) -> None:
    method, *fallback = [stage.name for stage in route.stages] or ["none"]
    _LOGGER.info(
        "%s in %s: %s. Method: %s. Fallback: %s.",
        _entry_point(structure),
        structure.x0.dtype,
        ", ".join(_sizes(structure)),
        method,
        ", then ".join(fallback) or "none",
    )


def _entry_point(structure: Structure) -> str:
    if not structure.objective.optimises:
        return "find_point"
    return "nearest_point" if structure.projects else "minimize"


def _sizes(structure: Structure) -> list[str]:
    """Counts term by term, since a solver that keeps the user's order does not merge them."""
    sizes = _counted(structure.variables, "variable")
    rows = [term for term in structure.terms if isinstance(term, RowTerm)]
    for kind, is_equality in ("equality", True), ("inequality", False):
        own = [term for term in rows if term.equality == is_equality]
        sparse = "sparse " if has_sparse(own) else ""
        sizes += _counted(sum(term.size for term in own), f"{sparse}{kind} row")
    others = [term for term in structure.terms if not isinstance(term, RowTerm | BoundTerm)]
    owners = {owner for term in others for owner in (term.members or term).owners}
    return sizes + ["bounds"] * structure.has_bounds + _counted(len(owners), "other set")


def _counted(count: int, noun: str) -> list[str]:
    return [f"{count:,} {noun}{'s' * (count > 1)}"] if count else []
