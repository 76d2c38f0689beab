"""Factorises a problem's rows and bounds in the way that its route needs. A batch shares this."""

from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.polyhedron import clipped_form, eliminated_form, pool_of
from jaxsip._problem.problem import Problem
from jaxsip._qp.linear import Clipped, PolyhedralForm, Pooled
from jaxsip._qp.subspace import Subspace
from jaxsip._qp.whitened import Whitened
from jaxsip._solvers.structure import Structure

# Eliminating equalities turns bounds into dense rows. That pays only if there is already a row for
# every so many variables. With fewer, it takes 2.4 times as long as leaving the bounds a clip.
VARIABLES_PER_ROW = 8
# Beyond this many variables, those dense rows cost more than they save in any case.
_MAX_ELIMINATED_SIZE = 2000
# The rows' Gram matrix is formed up to this order, at which it takes 128 MB.
_MAX_GRAM_ROWS = 4000
# The active-set method eliminates equalities that number this share of the variables. Fewer save it
# less than a third of the time, and add half to the wait for compilation.
_ELIMINATED_SHARE = 0.2


def is_worth_eliminating(structure: Structure) -> bool:
    """Says whether dense equalities should be eliminated, given what that does to any bounds."""
    many_rows = structure.rows * VARIABLES_PER_ROW >= structure.variables
    return not structure.has_bounds or (many_rows and structure.variables <= _MAX_ELIMINATED_SIZE)


def nothing(problem: Problem) -> PolyhedralForm:
    return Clipped()


def for_cuts(problem: Problem) -> PolyhedralForm:
    """Prepares the QP on cuts, with a Gram matrix if that is at most twice the size of the rows."""
    structure = _structure(problem)
    if structure.has_large_sparse_rows or not is_worth_eliminating(structure):
        return clipped_form(problem.terms)
    rows = structure.inequalities + structure.has_bounds * structure.variables
    gram = rows <= min(2 * structure.variables, _MAX_GRAM_ROWS)
    return eliminated_form(problem.terms, problem.tolerances.data_precision, gram)


def for_equalities(problem: Problem) -> PolyhedralForm:
    """Eliminates dense equalities, and leaves all else to the stage."""
    equalities = problem.terms.equalities
    if equalities is None or has_sparse(equalities):
        return Clipped()
    return eliminated_form(ByKind(equalities), problem.tolerances.data_precision)


def for_active_set(problem: Problem) -> PolyhedralForm:
    """Restates the constraints on variables in which the Hessian is nearly the identity.

    Equalities are then eliminated if there may be many. Rows with two limits may all be equalities.
    """
    structure, pool = _structure(problem), pool_of(problem.terms)
    factor = structure.model.factor
    whitened = Whitened.of(pool, factor and factor.basis)
    two_sided = isinstance(problem.terms.rows, RowTerm) and problem.terms.rows.lower is not None
    many = two_sided or structure.equalities >= _ELIMINATED_SHARE * structure.variables
    subspace = None
    if many and is_worth_eliminating(structure) and not structure.has_large_sparse_rows:
        subspace = Subspace.of(
            pool._replace(matrices=whitened.matrices),
            size=structure.variables,
            leading=structure.equalities,
            by_value=two_sided,
            data_precision=problem.tolerances.data_precision,
        )
    return Pooled(subspace, None if structure.projects else whitened)


def _structure(problem: Problem) -> Structure:
    return Structure(problem.objective, problem.terms, problem.start)
