"""The compiled part of `minimize`. It runs the solve of `pipeline.py` with a cost."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip import _costs
from jaxsip._derivatives import solved as derivative
from jaxsip._derivatives.costs import WithCost
from jaxsip._linalg.arithmetic import epsilon, largest
from jaxsip._linalg.sparse import zero_row
from jaxsip._objectives import weighting
from jaxsip._problem import equilibration, multipliers, warm_start
from jaxsip._problem.big_m import BigM
from jaxsip._problem.domain import with_domains
from jaxsip._problem.gathering import Group
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.linear_terms import RowTerm
from jaxsip._problem.lowering import Lowered, lower
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._sets.reading import data_precision
from jaxsip._sets.space import Space
from jaxsip._solution import Certificate, Solution, Status
from jaxsip._solvers import minimizer, pipeline
from jaxsip._solvers.minimizer import Minimizer, Route
from jaxsip._solvers.pipeline import Arrays, Options
from jaxsip._stages.stage import Progress
from jaxsip._tracing.constants import unfolded
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.whole import as_a_whole


@functools.partial(jax.jit, static_argnums=3)
def solve(point: Any, groups: tuple[Group, ...], arrays: Arrays, options: Options) -> Solution:
    with exact_products():
        return as_a_whole(functools.partial(_solve, options), point, groups, arrays)


def _solve(options: Options, point: Any, groups: tuple[Group, ...], arrays: Arrays) -> Solution:
    space = Space.of(point)
    wide = space.widened()
    lowered = given = lower(groups, wide, in_order=False, costed=True)
    start, invalid = pipeline.checked(lowered, space, lax.stop_gradient(point), arrays)
    cost, flawed = _costs.summed(unfolded(arrays.cost), wide).cleaned()
    warm = warm_start.flattened(space, lax.stop_gradient(arrays.warm))
    scales = equilibration.scales_for(cost, [*given.terms, *given.restated])
    if scales is not None:
        lowered = lower(groups, wide, in_order=False, costed=True, scales=scales)
        start, cost = start / scales, cost.on_scaled(scales)
        looser = equilibration.understatement(lowered.terms, given.terms, scales)
        arrays = arrays._replace(atol=wide.cast(arrays.atol) / looser)
    route = Route.of(lowered.terms, cost)
    rounding = max(epsilon(start), data_precision(arrays.cost))
    frozen, indefinite = minimizer.factorised(cost, lowered.terms, route, rounding)

    terms = with_domains(_for_route(lowered.terms, route, start), start)
    masks = BigM.none(lax.stop_gradient(terms), start)
    problem = pipeline.posed(lowered, terms, start, masks, arrays, nearest=True)
    problem = dataclasses.replace(problem, cost=frozen, set_count=max(problem.set_count, 1))
    stored = _stored_units(problem, _for_route(given.terms, route, start), scales)
    earlier = warm and warm_start.read(problem, lowered.spare, *warm, units=stored)
    empty = jnp.pad(lowered.empty, (0, problem.set_count - len(lowered.empty)))
    flaws, own = (empty, invalid | flawed | indefinite), options._replace(solver=Minimizer(route))
    problem, progress, _ = pipeline.run(own, problem, flaws, earlier, None, None)
    unweighted = _duals_times(progress, 1 / problem.cost.weight)
    if stored is not None:
        unweighted = unweighted._replace(duals=unweighted.duals.map(jnp.multiply, stored[1]))
    memory = warm_start.memory(problem, lowered.spare, unweighted, None)

    factor = weighting.at_answer(problem, progress.x, progress.duals)
    problem, progress = problem.weighted(factor), _duals_times(progress, factor)
    weight, system = problem.cost.weight, WithCost(problem.cost, route.directions(start.size))
    cost, terms = cost.weighted(weight), terms.map(lambda term: term.weighted(weight))
    solved = derivative.Solved(problem, progress, cost, terms, options.limits, system)
    x, prices, value = _differentiable(solved, lowered, wide, route, arrays, options, scales)
    if scales is not None:
        x, progress = scales * x, _on_x(progress, lax.stop_gradient(given), scales)
    solution = pipeline.wrapped(progress, space, x, memory, prices)
    proof = _of_first(solution.certificate, len(lowered.empty))
    return dataclasses.replace(solution, certificate=proof, cost=value)


def _stored_units(
    problem: Problem, given: ByKind[Term], scales: Array | None
) -> tuple[Array, Duals] | None:
    """Returns what takes z and its duals to those of x, which a solution remembers."""
    if scales is None:
        return None
    factor = functools.partial(equilibration.dual_factor, scales=scales)
    return scales, problem.terms.map(factor, lax.stop_gradient(given))


def _on_x(progress: Progress, given: Lowered, scales: Array) -> Progress:
    """Converts what a solution shows, other than x and the multipliers."""
    x, terms = scales * progress.x, (*given.terms, *given.restated)
    violation = largest((term.enforced(term.distances(x)) for term in terms), x)
    violation = jnp.where(progress.violation == jnp.inf, jnp.inf, violation)
    return progress._replace(
        violation=violation,
        residual=jnp.maximum(progress.residual, violation),
        certificate=equilibration.certificate_on_x(progress.certificate, scales),
    )


def _duals_times(progress: Progress, factor: Array) -> Progress:
    return progress._replace(duals=progress.duals.map(lambda dual: factor * dual))


def _of_first(proof: Certificate, count: int) -> Certificate:
    """Leaves out the set that stands in where the user gave none."""
    by_set = {name: getattr(proof, name)[:count] for name in ("conflict", "normals", "offsets")}
    return dataclasses.replace(proof, **by_set)


def _for_route(terms: ByKind[Term], route: Route, like: Array) -> ByKind[Term]:
    """The solvers need some term, and the interior-point method some row, so one may stand in."""
    if not terms or (route.is_interior and terms.equalities is None and terms.rows is None):
        row = zero_row(like.size, like.dtype) if route.is_sparse else jnp.zeros_like(like)[None]
        idle = RowTerm.of_halfspaces(row, jnp.full(1, jnp.inf, like.dtype))
        terms = dataclasses.replace(terms, rows=dataclasses.replace(idle, owners=(0,)))
    return minimizer.with_rows_for(terms, route)


def _differentiable(
    solved: derivative.Solved,
    lowered: Lowered,
    space: Space,
    route: Route,
    arrays: Arrays,
    options: Options,
    scales: Array | None,
) -> tuple[Array, Any, Array]:
    """Returns x, the multipliers and the cost, with their derivatives."""
    problem, at, weight = solved.problem, solved.progress.x, solved.problem.cost.weight
    value = lax.stop_gradient(_value(solved, at))
    prices, kinks = None, any(term.geometry.has_kinks for term in solved.terms)
    answer: Any = derivative.exact(solved) if options.multipliers or not kinks else None
    x = derivative.exact_point(solved) if answer is None else answer.x
    # On a kink, one gradient does not make the Lagrangian stationary.
    value = _value(solved, x) if kinks else derivative.least(solved, answer, value)
    if options.multipliers:
        prices = multipliers.of_sets(problem, lowered, space, at, answer.duals)
        prices = jax.tree.map(lambda price: price / weight, prices)
    if arrays.smoothing is not None:
        sets = pipeline.whole_sets(lowered)
        whole = lower(sets, space, in_order=False, costed=True, scales=scales).terms
        whole = with_domains(_for_route(whole, route, at), problem.start)
        whole = whole.map(lambda term: term.weighted(weight))
        barrier = lax.stop_gradient(weight * space.cast(arrays.smoothing))
        x = derivative.smoothed_point(solved, whole, barrier)
    converged = solved.progress.status == Status.CONVERGED.value
    return x, prices, jnp.where(converged, value, lax.stop_gradient(value))


def _value(solved: derivative.Solved, x: Array) -> Array:
    penalties = sum(term.penalty(term.apply(x)) for term in solved.terms if term.soft)
    return (solved.start.value(x) + penalties) / solved.start.weight
