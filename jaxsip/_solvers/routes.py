"""The table of routes, from which `find_point`, `nearest_point` and `minimize` choose by default.

`ROUTES`, at the end, pairs each kind of problem with its route, and the first row that applies is
taken. Each condition says why its method suits that kind. `docs/method.md` has the same table.
"""

from collections.abc import Callable

from jaxsip._derivatives import unrolled
from jaxsip._linalg import schur
from jaxsip._linalg.sparse import has_sparse
from jaxsip._problem.set_term import is_lone
from jaxsip._qp.saddle import too_much_fill
from jaxsip._sets.reading import better_dense, check_dense
from jaxsip._solvers import linear_forms
from jaxsip._solvers.route import Route, RowFormat
from jaxsip._solvers.structure import Structure
from jaxsip._stages.active_set.proximal import Proximal
from jaxsip._stages.active_set.refinement import Refinement
from jaxsip._stages.active_set.stage import ActiveSet
from jaxsip._stages.direct import Direct
from jaxsip._stages.directions import DenseFactor, LinearSolver, SparseFactor
from jaxsip._stages.interior import InteriorPoint
from jaxsip._stages.mass_projection import Cutting
from jaxsip._stages.momentum import Momentum
from jaxsip._stages.newton import Newton
from jaxsip._stages.outer import Outer
from jaxsip._stages.stage import Stage
from jaxsip._stages.sweep.l1 import L1Sweep, is_l1_ball
from jaxsip._stages.sweep.stage import Sweep

# This many rows are few. Even if they are dense, they leave a sparse factorisation sparse, and a QP
# on them is small.
_FEW_ROWS = 50
# The sweep needs dense rows, and is much faster than Newton's method. So beside non-polyhedral
# sets, sparse rows are made dense up to this many entries, which take 32 MB.
_MAX_DENSIFIED_ENTRIES = 4_000_000
# A dense matrix with the order of x is factorised up to this many variables. That takes a second.
_MAX_DENSE_SIZE = 2000
# Newton's method factorises at every step, so it usually does that only up to this many variables.
_MAX_HESSIAN_SIZE = 1000
# It also forms the Jacobian of all the terms, which may have this many entries.
_MAX_JACOBIAN_ENTRIES = 8_000_000
# Up to this many free dimensions, the active-set method is the fastest however few the rows.
_FEW_DIMENSIONS = 24
# Beyond this many, each of its steps reads so much that methods which share their products over a
# batch, or take a fixed number of steps, are faster.
_MANY_DIMENSIONS = 400
# The active-set method holds n numbers for each constraint that can be active, and reads them all
# at every step. This limit on their total is reached by a box in 2,000 dimensions.
_MAX_ACTIVE_ENTRIES = 4_000_000
# The active-set method takes several steps for each soft row that is missed, where Newton's method
# takes about seventy in all. Beyond this many soft rows, that makes up for its dearer steps.
_MAX_SOFT_ROWS = 1000
# A factorisation of the interior-point method may take this many updates, which is some seconds.
_MAX_INTERIOR_WORK = 2_000_000_000
# Below this many variables, the active-set method is the fastest however sparse the rows are.
_LEAST_SPARSE_SIZE = 50
# Above it, a sparse factorisation wins if its updates are at most this share of n^3. A full Hessian
# alone takes a sixth.
_SPARSE_SHARE = 0.1
# From this many second-order cones, the one cut that the sweep makes for them all is too little.
_MANY_CONES = 8
# Cones count as small up to this width.
_WIDEST_CONE = 10
# Equalities tie the cones together if there is one for every so many variables.
_VARIABLES_PER_TYING_EQUALITY = 3
# The QP takes up to this many 1-norm balls exactly, at a cost that grows as their square.
_MAX_L1_BALLS = 4
# Beside more rows than one for every so many variables, too few entries stay free for that to pay.
_VARIABLES_PER_ROW_BESIDE_L1 = 4
# At a kink up to n + 1 cuts may be active. A bundle holds this many more than n, so that a new cut
# need not displace an active one.
_SPARE_CUTS = 4
# It holds at most this many, since the bundle method seldom settles on a kink of more sides.
_MAX_KINK_WINDOW = 128
# The default window of Algorithm 5.1 is the longest that keeps this many cuts. A few sets need the
# memory, to stand in for the normals that each has at a corner. Many sets already fill the QP,
# whose cost grows as the square of the cuts.
_DEFAULT_CUTS = 8
# Algorithm 5.1 hands over to its fallback after this many steps that do not halve the violation.
_CUTTING_PATIENCE = 20
# Rows and bounds are exact in its QP, so with nothing else a second try is all that can help.
_POLYHEDRAL_CUTTING_PATIENCE = 2


def choose(structure: Structure) -> Route:
    """Returns the route of the first row of the table that applies."""
    return next(build(structure) for applies, build in ROUTES if applies(structure))


# The kinds of problem.


def is_one_projection(structure: Structure) -> bool:
    """A projection onto one set that has a formula for it, or onto bounds alone."""
    return structure.projects and is_lone(structure.terms)


def is_large_sparse_polyhedron(structure: Structure) -> bool:
    """A quadratic over many sparse rows. Some twenty sparse factorisations solve it."""
    return _is_qp(structure) and not structure.soft and _keeps_rows_sparse(structure)


def is_large_dense_linear_program(structure: Structure) -> bool:
    """A cost that is flat in most directions, as an LP's or a wide fit's is, over many variables.

    The answer is all but a vertex, to which the active-set method would take several steps for each
    of the n variables, each reading more than n^2 numbers. The interior-point method takes some
    twenty factorisations, whose order is the lesser of the rows and the variables.
    """
    if structure.projects or structure.soft or structure.has_large_sparse_rows:
        return False
    cost, size = structure.model, structure.variables
    diagonal = (cost.matrix is None or cost.matrix.ndim == 1) and not cost.is_tall_and_dense
    rows = structure.rows + (0 if cost.rows is None else len(cost.rows))
    factorises = diagonal and schur.fits((rows, size)) and not has_sparse(cost)
    flat = cost.matrix is None or cost.rows is not None or size > _MAX_DENSE_SIZE
    return _is_qp(structure) and size > _MANY_DIMENSIONS and flat and factorises


def suits_active_set(structure: Structure) -> bool:
    """A quadratic over a dense polyhedron of moderate size, which this method solves exactly.

    For a projection, the dimensions that the equalities leave free must be at most

        min(max(VARIABLES_PER_ROW * rows, _FEW_DIMENSIONS), _MANY_DIMENSIONS).

    The method takes a pivot for each active bound. Where bounds far outnumber the rows, the sweep
    is three times faster, because it treats them as one clip.
    """
    if not structure.projects:
        small = structure.variables <= _MAX_DENSE_SIZE and not _keeps_rows_sparse(structure)
        return _is_qp(structure) and small and not _has_many_soft_rows(structure)
    most = max(linear_forms.VARIABLES_PER_ROW * structure.rows, _FEW_DIMENSIONS)
    few_dimensions = structure.variables - structure.equalities <= min(most, _MANY_DIMENSIONS)
    return structure.rows > 0 and few_dimensions and _fits_active_set(structure)


def wants_any_point(structure: Structure) -> bool:
    """Any other problem of `find_point`, for which Pang's algorithm converges superlinearly."""
    return not structure.objective.optimises


def is_cone_program(structure: Structure) -> bool:
    """A cost over built-in sets, unless its factorisation would take too long."""
    layout = None if structure.projects else structure.layout
    return layout is not None and layout.work <= _MAX_INTERIOR_WORK


def is_small_sparse_program(structure: Structure) -> bool:
    """A cost over a polyhedron with a sparse pattern, which the active-set method could not use.

    An LP in float32 is left to that method, which is nearly as fast and stalls less often.
    """
    size = structure.variables
    if structure.x0.dtype == "float32" and not structure.model.has_hessian:
        return False
    if structure.projects or not structure.is_given_sparse or size < _LEAST_SPARSE_SIZE:
        return False
    layout = structure.layout
    return layout is not None and layout.is_sparse and layout.work <= _SPARSE_SHARE * size**3


def needs_newton(structure: Structure) -> bool:
    """What the methods below cannot take: a cost, large sparse rows, or most soft sets."""
    soft_sets = any(term.soft for term in structure.terms.nonpolyhedral)
    if not structure.projects or soft_sets:
        return True
    return _keeps_rows_sparse(structure) or _has_many_soft_rows(structure)


def has_many_cones_tied_by_equalities(structure: Structure) -> bool:
    """Many small second-order cones tied by dense equalities, such as a control problem's dynamics.

    Hundreds of constraints become active and inactive on the way, and the interior-point method
    crosses them in a dozen steps.
    """
    sets, size = structure.terms.nonpolyhedral, structure.variables
    tied = structure.equalities < size <= _VARIABLES_PER_TYING_EQUALITY * structure.equalities
    # The sweep knows the curvature of smooth sets, and is then the faster.
    nonsmooth = not all(term.geometry.smooth for term in sets)
    if not (tied and nonsmooth) or (layout := structure.layout) is None:
        return False
    cones = [block.shape for block in layout.blocks if block.members]
    many = sum(shape.cones for shape in cones) >= _MANY_CONES
    return (
        many
        and all(shape.width <= _WIDEST_CONE for shape in cones)
        and layout.work <= _MAX_INTERIOR_WORK
    )


def is_large_behind_linear_maps(structure: Structure) -> bool:
    """An x too large to factorise, such as an image, with sets behind linear maps.

    Gradient steps on the duals hold only a few vectors, and are hundreds of times faster there than
    the sweep.
    """
    mapped = any(term.map is not None for term in structure.terms.nonpolyhedral)
    projectable = all(term.linear for term in structure.terms) and not structure.soft
    return mapped and projectable and structure.variables > _MAX_HESSIAN_SIZE


def has_few_l1_balls_and_rows(structure: Structure) -> bool:
    """A few 1-norm balls beside a few rows. Taking them into the QP is eight times faster."""
    balls = sum(term.pieces for term in structure.terms.nonpolyhedral if is_l1_ball(term))
    alone = structure.nonpolyhedral == 1 and not (structure.rows or structure.has_bounds)
    most_rows = max(structure.variables / _VARIABLES_PER_ROW_BESIDE_L1, _MAX_L1_BALLS)
    few_rows = structure.rows <= min(most_rows, _FEW_ROWS)
    return 0 < balls <= _MAX_L1_BALLS and few_rows and not (alone or structure.soft)


def is_any_other_projection(structure: Structure) -> bool:
    return True


def _is_qp(structure: Structure) -> bool:
    return structure.objective.is_quadratic and not structure.nonpolyhedral


def _has_many_soft_rows(structure: Structure) -> bool:
    rows = structure.terms.rows
    return rows is not None and rows.soft and rows.size > _MAX_SOFT_ROWS


def _fits_hessian(structure: Structure) -> bool:
    """Says whether Newton's Hessian can be formed and factorised, which no conditioning slows."""
    size = structure.variables
    return size <= _MAX_HESSIAN_SIZE and size * structure.duals <= _MAX_JACOBIAN_ENTRIES


def _fits_active_set(structure: Structure) -> bool:
    size = structure.variables
    small = min(size, structure.duals) * size <= _MAX_ACTIVE_ENTRIES
    dense = not structure.has_large_sparse_rows
    return _is_qp(structure) and small and dense and not _has_many_soft_rows(structure)


def _keeps_rows_sparse(structure: Structure) -> bool:
    """Says whether the problem is solved by sparse factorisations.

    A projection is, if its rows are large and sparse, unless the sweep can afford them dense. A
    cost is too, unless it has a dense Hessian. A cost over very many variables with few rows also
    counts as sparse, since no method for costs is cheaper there.
    """
    size, rows, sparse = structure.variables, structure.rows, structure.has_large_sparse_rows
    if structure.projects:
        too_large = rows * size > _MAX_DENSIFIED_ENTRIES and rows > _FEW_ROWS
        return sparse and (too_large or not structure.nonpolyhedral)
    if structure.model.has_dense_matrix:
        return False
    wide = rows <= _FEW_ROWS and not better_dense(1, size)
    has_interior_point = _is_qp(structure) and not structure.soft
    return sparse or (wide and (has_interior_point or not _fits_hessian(structure)))


# The routes.


def direct(structure: Structure) -> Route:
    return Route((Direct(),), linear_form=linear_forms.nothing)


def interior_point(structure: Structure) -> Route:
    """A projection keeps the form that Newton's method gives its rows, for the derivative.

    Beside cones that method is also its fallback. In float32 the last digits of a nearest point
    can be out of reach unless the equalities are eliminated, as they are there.
    """
    if (layout := structure.layout) is None:
        if structure.has_large_sparse_rows:
            raise too_much_fill((structure.rows, structure.variables))
        return newton(structure)
    stages = (InteriorPoint(layout, structure.warm),)
    if structure.projects:
        route = newton(structure)
        return route._replace(stages=stages + (route.stages if structure.nonpolyhedral else ()))
    # A factor also lets the judge confirm a fit whose columns are nearly parallel.
    is_dense_fit = structure.model.rows is not None and structure.model.has_dense_matrix
    return Route(
        stages,
        linear_form=linear_forms.nothing,
        factorises_hessian=(is_dense_fit or not layout.is_sparse) and _fits_hessian(structure),
        layout=layout,
    )


def active_set(structure: Structure) -> Route:
    return Route(
        (ActiveSet(Refinement() if structure.projects else Proximal(), warm=structure.warm),),
        rows=RowFormat.AS_GIVEN,
        linear_form=linear_forms.for_active_set,
        factorises_hessian=True,
    )


def mass_projection(structure: Structure) -> Route:
    window = _window(structure)
    patience = _CUTTING_PATIENCE if structure.nonpolyhedral else _POLYHEDRAL_CUTTING_PATIENCE
    stages = Cutting(window, patience, differentiate=None), _fallback(structure)
    return Route(stages, _newton_rows(structure))


def papers_mass_projection(structure: Structure) -> Route:
    """Algorithm 5.1 with nothing added, for `fallback=False` and for `unroll=True`."""
    differentiate = unrolled.rule(structure.unroll)
    return Route((Cutting(_window(structure), patience=None, differentiate=differentiate),))


def newton(structure: Structure) -> Route:
    solver, rows = _linear_solver(structure), _newton_rows(structure)
    has_sparse_rows = structure.rows and (
        rows is RowFormat.SPARSE or (rows is RowFormat.AS_GIVEN and structure.has_large_sparse_rows)
    )
    linear_form = linear_forms.for_cuts if structure.projects else linear_forms.for_equalities
    if not structure.objective.is_quadratic:
        # The jump onto eliminated equalities could leave the cost's domain.
        linear_form = linear_forms.nothing
    return Route(
        (Newton(solver), *(() if has_sparse_rows else _fallback_for_kinks(structure))),
        rows=rows,
        linear_form=linear_form,
        factorises_hessian=isinstance(solver, DenseFactor),
        linear_solver=solver,
    )


def dual_gradient(structure: Structure) -> Route:
    return Route((Momentum(), _fallback(structure)))


def l1_sweep(structure: Structure) -> Route:
    return Route((L1Sweep(), _fallback(structure), *_fallback_for_kinks(structure)))


def sweep(structure: Structure) -> Route:
    return Route((Sweep(), _fallback(structure), *_fallback_for_kinks(structure)))


def _window(structure: Structure) -> int:
    window = structure.window
    if window is None:
        window = max(_DEFAULT_CUTS // max(structure.nonpolyhedral, 1) - 1, 0)
    cuts = (window + 1) * structure.nonpolyhedral
    check_dense(cuts, structure.variables, "MassProjection", "Use a shorter window.")
    return window


def _fallback(structure: Structure) -> Stage:
    """Returns the slower and more reliable stage, which can also certify infeasibility.

    The interior-point method would be no surer here than Newton's, and takes longer to compile.
    """
    if _fits_active_set(structure):
        return ActiveSet(Refinement(), warm=True)
    return Newton(_linear_solver(structure))


def _fallback_for_kinks(structure: Structure) -> tuple[Stage, ...]:
    """Newton's method sees one gradient at a time, so only a bundle of cuts settles on a kink."""
    window = min(structure.variables + _SPARE_CUTS, _MAX_KINK_WINDOW)
    cuts = structure.rows + (structure.has_bounds + structure.nonpolyhedral) * (window + 2)
    fits = cuts * structure.variables <= _MAX_ACTIVE_ENTRIES and not structure.soft
    has_kinks = any(term.geometry.has_kinks for term in structure.terms)
    return (Outer(window, "all"),) if has_kinks and fits else ()


def _linear_solver(structure: Structure) -> LinearSolver:
    """A tall dense cost is factorised at a larger size, since its products cost nearly as much."""
    if _keeps_rows_sparse(structure):
        return SparseFactor()
    tall = structure.model.is_tall_and_dense and structure.variables <= _MAX_DENSE_SIZE
    return DenseFactor() if _fits_hessian(structure) or tall else LinearSolver()


def _newton_rows(structure: Structure) -> RowFormat:
    """A cost makes a few dense rows sparse, or takes any as they are if it is matrix-free."""
    if _keeps_rows_sparse(structure):
        return RowFormat.AS_GIVEN if structure.projects else RowFormat.SPARSE
    factorises = isinstance(_linear_solver(structure), DenseFactor)
    return RowFormat.DENSE if structure.projects or factorises else RowFormat.AS_GIVEN


ROUTES: tuple[tuple[Callable[[Structure], bool], Callable[[Structure], Route]], ...] = (
    (is_one_projection, direct),
    (is_large_sparse_polyhedron, interior_point),
    (is_large_dense_linear_program, interior_point),
    (is_small_sparse_program, interior_point),
    (suits_active_set, active_set),
    (wants_any_point, mass_projection),
    (is_cone_program, interior_point),
    (needs_newton, newton),
    (has_many_cones_tied_by_equalities, interior_point),
    (is_large_behind_linear_maps, dual_gradient),
    (has_few_l1_balls_and_rows, l1_sweep),
    (is_any_other_projection, sweep),
)
