"""The compiled part of every solve, from the checked arguments to the `Solution`.

1. `formulation.py` turns the sets into terms, and gives the entry point its objective.
2. The solver chooses a route, by default from the table in `routes.py`.
3. `_run_route` takes the problem through that route's stages, which gives the point and the status.
4. The answer gets its implicit derivative, and goes back to the user's variables and shapes.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.solved import Solved
from jaxsip._objectives.base import Outputs
from jaxsip._problem import multipliers, warm_start
from jaxsip._problem.gathering import Group
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.problem import Problem
from jaxsip._problem.regularised import SquaredDistance
from jaxsip._problem.terms import Term
from jaxsip._problem.warm_start import Earlier, Stored
from jaxsip._sets.space import Space, from_pairs
from jaxsip._solution import Certificate, History, Solution, Status
from jaxsip._solvers import log, smoothing
from jaxsip._solvers.formulation import Formulation, formulate, lay_out, pose
from jaxsip._solvers.request import Arrays, Options
from jaxsip._solvers.route import Route
from jaxsip._solvers.structure import Structure
from jaxsip._stages import history, initialisation, loop, termination
from jaxsip._stages.initialisation import InputFlaws
from jaxsip._stages.stage import Progress
from jaxsip._tracing.instances import select
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.whole import as_a_whole


class _Start(NamedTuple):
    """Where a run begins, if not simply at x0.

    Attributes:
        earlier: A warm start.
        deferred: See `Arrays`.
        unrolled: Under `unroll`, the terms and x0 with their derivatives.
    """

    earlier: Earlier | None
    deferred: Progress | None
    unrolled: tuple[ByKind[Term], Array] | None


@functools.partial(jax.jit, static_argnums=3)
def solve(
    point: Any, groups: tuple[Group, ...], arrays: Arrays, options: Options
) -> tuple[Solution, Progress | None]:
    """Returns the solution, and the progress from which a deferred fallback would go on."""
    with exact_products():
        return as_a_whole(functools.partial(_solve, options), point, groups, arrays)


def _solve(
    options: Options, point: Any, groups: tuple[Group, ...], arrays: Arrays
) -> tuple[Solution, Progress | None]:
    space = Space.of(point)
    formulation = formulate(point, groups, arrays, options)
    objective, lowered, x0, variables, _ = formulation
    stored = arrays.warm_start and lax.stop_gradient(arrays.warm_start).flattened(space)

    structure = Structure(
        objective=objective,
        terms=lowered.terms,
        x0=x0,
        set_count=len(lowered.empty),
        warm=stored is not None,
        unroll=options.limits.unroll,
        lay_out=functools.partial(
            lay_out, formulation, space.widened(), (groups, arrays.costs), options.hints
        ),
        is_given_sparse=options.hints is not None and options.hints.has_sparse_matrix,
    )
    route = options.solver._route_for(structure)
    if arrays.deferred is None:
        log.report(structure, route)
    problem, terms, flaws = pose(formulation, route, arrays)

    start = _Start(
        earlier=stored and _earlier(formulation, route, problem, stored),
        deferred=arrays.deferred,
        unrolled=(terms, x0) if options.limits.unroll else None,
    )
    problem, progress, deferred = _run_route(options, route, problem, flaws, start)
    remembered = problem.objective.remembered(progress, start.earlier)
    units = variables.dual_units(problem.terms)
    memory = warm_start.packed(problem, lowered.spare, progress.x, remembered, units)

    solved = Solved(
        problem=problem,
        progress=progress,
        function=SquaredDistance(x0),
        terms=terms,
        limits=options.limits,
    )
    solved = objective.to_differentiate(solved, route.linear_solver, route.layout)
    shown = variables.shown(solved)
    solved = solved._replace(progress=solved.progress._replace(status=shown.status))
    outputs, of_sets = _differentiable(formulation, solved, space.widened(), arrays, options)
    solution = Solution(
        x=space.unflatten(variables.to_user(outputs.x, shown)),
        status=shown.status,
        steps=shown.steps,
        violation=lax.stop_gradient(shown.violation),
        residual=lax.stop_gradient(shown.residual),
        certificate=_users_certificate(shown.certificate, space, structure.set_count),
        history=shown.history and _users_history(shown.history, space),
        memory=lax.stop_gradient(memory),
        multipliers=of_sets,
        cost=outputs.value,
    )
    return solution, deferred


def _earlier(
    formulation: Formulation, route: Route, problem: Problem, stored: Stored
) -> Earlier | None:
    """Reads a warm start. One that does not fit is an error, even if the route ignores it."""
    variables = formulation.variables
    stored = stored._replace(x=lax.stop_gradient(variables.to_solver(stored.x)))
    units = variables.dual_units(problem.terms)
    earlier = warm_start.read(problem, formulation.lowered.spare, stored, units)
    return earlier if route.uses_warm_start else None


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_route(
    options: Options, route: Route, problem: Problem, flaws: InputFlaws, start: _Start
) -> tuple[Problem, Progress, Progress | None]:
    """Returns the problem as it was solved, its final progress, and any that is deferred."""
    limits, method, fallback = options.limits, route.stages[:1], route.stages[1:]
    problem = dataclasses.replace(problem, linear=route.linear_form(problem))
    problem, progress, initial = initialisation.begin(problem, flaws, clips=options.is_default)
    if start.unrolled is not None:
        terms, x0 = start.unrolled
        problem = dataclasses.replace(problem, terms=terms, start=x0)
        progress = progress._replace(x=x0)
    if options.history:
        progress = progress._replace(history=history.started(problem, progress, limits.max_steps))

    if start.deferred is not None:
        progress = start.deferred
    elif method:
        if start.earlier is not None and limits.max_steps:
            progress = problem.objective.warm_started(problem, progress, start.earlier)
        progress = loop.run(method[0], problem, progress, limits)
    deferred = progress if options.defers_fallback and fallback else None
    if deferred is None:
        progress = loop.fall_back(fallback, problem, progress, limits)

    problem = progress.phase.final(problem)
    progress = termination.conclude(
        problem, progress, initial if options.is_default else None, final=deferred is None
    )
    return problem, progress, deferred


def _differentiable(
    formulation: Formulation, solved: Solved, space: Space, arrays: Arrays, options: Options
) -> tuple[Any, tuple[Any, ...] | None]:
    """Returns the objective's `Outputs`, and the multipliers of the user's sets if wanted."""
    problem, exact = solved.problem, arrays.smoothing is None
    outputs: Outputs = problem.objective.outputs(
        solved, with_x=exact, with_duals=options.multipliers
    )
    if not exact:
        x = smoothing.smoothed_point(formulation, solved, space, space.cast(arrays.smoothing))
        outputs = outputs._replace(x=x)
    if outputs.duals is None:
        return outputs, None
    progress, duals = solved.progress, outputs.duals
    if options.farkas:
        duals = select(progress.status == Status.INFEASIBLE.value, progress.duals, duals)
    weighted = multipliers.of_sets(problem, formulation.lowered, space, progress.x, duals)
    return outputs, jax.tree.map(lambda own: own / problem.objective.weight, weighted)


def _users_history(path: History, space: Space) -> History:
    return History(jax.vmap(space.unflatten)(path.x), path.violation)


def _users_certificate(proof: Certificate, space: Space, set_count: int) -> Certificate:
    """Restores complex numbers, and leaves out the set that stands in if the user gave none."""
    proof = lax.stop_gradient(proof)
    normals, of_rows = proof.normals[:set_count], proof.multipliers
    if space.complex:
        paired = jax.vmap(lambda own: space.converted(own, space.all_paired()))(normals)
        normals = from_pairs(jnp.reshape(paired, (set_count, space.entries, 2)))
        of_rows = from_pairs(of_rows.reshape(-1, 2))
    return Certificate(
        conflict=proof.conflict[:set_count],
        normals=normals,
        offsets=proof.offsets[:set_count],
        multipliers=of_rows,
        direction=space.unflatten(proof.direction),
    )
