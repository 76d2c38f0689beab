"""Turns the user's arguments into an objective over terms, in well-scaled variables."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip import _costs
from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._objectives import weighting
from jaxsip._objectives.base import Objective
from jaxsip._objectives.cost import CostObjective
from jaxsip._objectives.distance import Distance
from jaxsip._objectives.feasibility import Feasibility
from jaxsip._problem import equilibration
from jaxsip._problem.conic_layout import Layout, layout_of
from jaxsip._problem.domain import with_domains
from jaxsip._problem.functions import ConvexFunction
from jaxsip._problem.gathering import Group
from jaxsip._problem.hints import Hints
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.lowering import Lowered, lower
from jaxsip._problem.metric import Metric
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.smooth import SmoothFunction
from jaxsip._problem.smooth_start import placed
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Tolerances
from jaxsip._qp.linear import Clipped
from jaxsip._sets.reading import check_dense, data_precision
from jaxsip._sets.space import Space
from jaxsip._solvers.request import Arrays, Options
from jaxsip._solvers.route import Route
from jaxsip._solvers.variables import Equilibrated, UnderMetric, Variables
from jaxsip._stages.initialisation import InputFlaws
from jaxsip._tracing.constants import unfolded


class Formulation(NamedTuple):
    """A problem before its route is chosen. All of it still has its derivatives.

    Attributes:
        objective: On the solver's variables.
        lowered: The terms, likewise.
        x0: Likewise, and finite.
        variables: What takes those variables to the user's and back.
        invalid: Whether any input makes no sense.
    """

    objective: Objective
    lowered: Lowered
    x0: Array
    variables: Variables
    invalid: Array


def formulate(
    point: Any, groups: tuple[Group, ...], arrays: Arrays, options: Options
) -> Formulation:
    """Returns the formulation. This is where the three entry points get their objectives."""
    space = Space.of(point)
    set_count = sum(len(group.owners) for group in groups)
    check_dense(set_count, space.size, "The certificate", "Merge sets of one kind.")
    given = space.flatten(unfolded(point))
    x0, invalid = jnp.where(jnp.isfinite(given), given, 0), ~jnp.all(jnp.isfinite(given))
    if arrays.smoothing is not None:
        invalid |= ~((arrays.smoothing > 0) & jnp.isfinite(arrays.smoothing))
    if arrays.costs is None:
        found = _with_distance(x0, groups, space.widened(), arrays, options)
    else:
        assert options.hints is not None
        costs, hints = unfolded(arrays.costs), options.hints.of_last(arrays.costs)
        function = _costs.summed(costs, space.widened(), hints)
        found = _with_cost(lax.stop_gradient(x0), groups, space.widened(), function)
    return found._replace(invalid=found.invalid | invalid)


def _with_distance(
    x0: Array, groups: tuple[Group, ...], space: Space, arrays: Arrays, options: Options
) -> Formulation:
    """A metric is a change of variables, after which the distance is the Euclidean one."""
    objective = Distance(options.multipliers) if options.solver._nearest else Feasibility()
    lowering = functools.partial(lower, space=space, in_order=options.solver._in_order)
    variables = Variables()
    if arrays.metric is not None:
        given = lower(groups, space, in_order=False)
        plain, _ = _problem(objective, given, given.terms, x0, arrays.rtol, arrays.atol)
        variables = UnderMetric(Metric.of(unfolded(arrays.metric), space), plain)
    lowered = variables.lowered(lowering, groups)
    return Formulation(
        objective=objective,
        lowered=lowered,
        x0=variables.to_solver(x0),
        variables=variables,
        invalid=lowered.invalid,
    )


def _with_cost(
    x0: Array, groups: tuple[Group, ...], space: Space, function: ConvexFunction
) -> Formulation:
    """The variables are equilibrated, so that the user's units do not matter."""
    lowering = functools.partial(lower, space=space, in_order=False, costed=True)
    lowered, variables = lowering(groups), Variables()
    function, not_finite = function.cleaned()
    invalid = lowered.invalid | not_finite
    # The Hessian of a `Smooth` cost at x0 says little of that at the answer, and may not exist.
    model = function.quadratic_model(x0) if function.is_quadratic else QuadraticFunction(x0)
    if (scales := equilibration.scales_for(model, [*lowered.terms, *lowered.restated])) is not None:
        scaled = lowering(groups, scales=scales)
        variables = Equilibrated(scales, *lax.stop_gradient((lowered, scaled.terms)))
        lowered, function = scaled, function.on_scaled(scales)
    x0 = variables.to_solver(x0)
    if isinstance(function, SmoothFunction):
        terms = lax.stop_gradient(lowered.terms)
        function, x0, is_defined = placed(function, terms, x0, weighting.typical_entry(terms, x0))
        invalid |= ~is_defined
    return Formulation(
        objective=CostObjective(function),
        lowered=lowered,
        x0=x0,
        variables=variables,
        invalid=invalid,
    )


def lay_out(
    formulation: Formulation, space: Space, data: Any, hints: Hints | None
) -> Layout | None:
    """Returns the interior-point method's layout. `data` are the groups and the costs."""
    objective, lowered, x0, variables, _ = formulation
    model = objective.quadratic_model(x0, x0)

    def restate(data: Any) -> tuple[ByKind[Term], QuadraticFunction]:
        groups, costs = data
        lowering = functools.partial(lower, space=space, in_order=False, costed=costs is not None)
        cost = model
        if costs is not None and hints is not None and objective.is_quadratic:
            cost = _costs.summed(costs, space, hints.of_last(costs)).quadratic_model(x0)
        return variables.lowered(lowering, groups).terms, cost

    values = [None] * len(jax.tree.leaves(data)) if hints is None else hints.values()
    return layout_of(lowered.terms, model, restate, lax.stop_gradient(data), values)


class Posed(NamedTuple):
    """A problem that is ready for its route.

    Attributes:
        problem: It has no derivatives, since the stages are not differentiated.
        terms: Its terms, with their derivatives.
        flaws: What is wrong with it from the start.
    """

    problem: Problem
    terms: ByKind[Term]
    flaws: InputFlaws


def pose(formulation: Formulation, route: Route, arrays: Arrays) -> Posed:
    """Puts the rows in the route's format, and factorises the objective if the route needs that."""
    objective, lowered, x0, variables, invalid = formulation
    rounding = max(epsilon(x0), data_precision(arrays.costs))
    if route.layout is not None and route.layout.has_diagonal_hessian and objective.is_quadratic:
        assert isinstance(objective, CostObjective)
        objective = objective.as_diagonal()
    objective, not_convex = objective.factorised(lowered.terms, route.factorises_hessian, rounding)
    terms, atol = route.formatted(lowered.terms, x0), variables.solver_atol(arrays.atol)
    problem, terms = _problem(objective, lowered, terms, x0, arrays.rtol, atol)
    problem = dataclasses.replace(problem, units=variables.units)
    empty = jnp.pad(lowered.empty, (0, problem.set_count - len(lowered.empty)))
    return Posed(problem, terms, InputFlaws(empty=empty, invalid=invalid | not_convex))


def _problem(
    objective: Objective, lowered: Lowered, terms: ByKind[Term], x0: Array, rtol: Any, atol: Any
) -> tuple[Problem, ByKind[Term]]:
    start, big_m = objective.clamped(*lax.stop_gradient((terms, x0)))
    terms = with_domains(terms, start)
    rtol, atol = (lax.stop_gradient(jnp.asarray(one).astype(x0.dtype)) for one in (rtol, atol))
    single = float(jnp.finfo(jnp.float32).eps)
    has_single_data = epsilon(x0) < single <= data_precision([s.group for s in lowered.sources])
    problem = Problem(
        objective=objective,
        terms=lax.stop_gradient(terms),
        restated=lax.stop_gradient(lowered.restated),
        # The route's own form and the true scale are filled in by the run.
        linear=Clipped(),
        start=start,
        big_m=big_m,
        tolerances=Tolerances(
            rtol=rtol,
            atol=atol,
            scale=norm(start),
            data_precision=single if has_single_data else 0.0,
        ),
        units=None,
        set_count=max(len(lowered.empty), 1),
    )
    return problem, terms
