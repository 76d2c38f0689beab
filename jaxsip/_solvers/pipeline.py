"""The compiled part of a solve: flatten, lower, run, attach the derivative, wrap."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon, largest, norm, with_value
from jaxsip._problem import multipliers
from jaxsip._problem.domain import ways_in, with_domains
from jaxsip._problem.gathering import Group
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.lowering import Lowered, lower
from jaxsip._problem.masks import tame, untouched
from jaxsip._problem.metric import Metric
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._sets.space import Space, check_dense, data_precision
from jaxsip._solution import History, Solution, Status
from jaxsip._solvers import derivative, method
from jaxsip._solvers.base import Solver
from jaxsip._solvers.units import in_users_units
from jaxsip._stages import loop, warm_start
from jaxsip._stages.ending import conclude
from jaxsip._tracing.constants import unfolded
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.whole import as_a_whole


class Options(NamedTuple):
    solver: Solver
    max_steps: Any
    history: bool
    unroll: bool
    multipliers: bool
    first_stage_only: bool = False

    @property
    def defaults(self) -> bool:
        """Whether this is a default solver, rather than one of the plain algorithms."""
        paper = not self.solver._nearest and not getattr(self.solver, "fallback", False)
        return self.solver._has_fallback and not paper and not self.unroll


class Arrays(NamedTuple):
    """The options that may be traced. `warm` is an earlier solution's x, memory and status."""

    rtol: Any
    atol: Any
    warm: Any = None
    metric: Any = None
    smoothing: Any = None


@functools.partial(jax.jit, static_argnums=3)
def solve(point: Any, groups: tuple[Group, ...], arrays: Arrays, options: Options) -> Solution:
    return as_a_whole(functools.partial(_solve, options), point, groups, arrays)


def _solve(options: Options, point: Any, groups: tuple[Group, ...], arrays: Arrays) -> Solution:
    with exact_products():
        space = Space.of(point)
        wide, given = space.widened(), space.flatten(unfolded(point))
        metric = None if arrays.metric is None else Metric.of(unfolded(arrays.metric), wide)
        lowered = lower(groups, wide, in_order=options.solver._in_order, metric=metric)
        check_dense(len(lowered.empty), space.size, "The certificate", "Merge sets of one kind.")
        invalid = lowered.invalid | ~jnp.all(jnp.isfinite(given))
        if arrays.smoothing is not None:
            invalid |= ~((arrays.smoothing > 0) & jnp.isfinite(arrays.smoothing))
        start = given = jnp.where(jnp.isfinite(given), given, 0)
        warm = warm_start.flattened(space, lax.stop_gradient(arrays.warm))
        if metric is not None:
            start = metric.to_solver(given)
            warm = warm and (lax.stop_gradient(metric).to_solver(warm[0]), *warm[1:])

        problem, live = _problem(lowered, groups, start, arrays, options, metric)
        earlier = warm and warm_start.read(problem, *warm)
        solved = _run(problem, live, start, lowered.empty, invalid, earlier, options)
        problem, progress = solved.problem, solved.progress
        memory = warm_start.memory(problem, progress, earlier)
        if metric is not None:
            plain, _ = _problem(lower(groups, wide, in_order=False), groups, given, arrays, options)
            progress = in_users_units(lax.stop_gradient(metric), plain, problem.given, progress)
            solved = solved._replace(progress=solved.progress._replace(status=progress.status))

        x, prices = _differentiable(solved, lowered, wide, arrays, options, metric)
        if metric is not None:
            converged = progress.status == Status.CONVERGED.value
            x = with_value(jnp.where(converged, metric.to_user(x), 0), progress.x)
        return _wrapped(progress, space, x, memory, prices)


def _problem(
    lowered: Lowered,
    groups: tuple[Group, ...],
    start: Array,
    arrays: Arrays,
    options: Options,
    metric: Metric | None = None,
) -> tuple[Problem, ByKind[Term]]:
    """Returns the problem, which has no derivative, and its terms with theirs."""
    nearest = options.solver._nearest
    live = method.with_rows_for(lowered.terms, start.size, options.defaults)
    if any(term.soft for term in live):
        _require_hybrid(options.solver)
    tolerances = (jnp.asarray(tolerance).astype(start.dtype) for tolerance in arrays[:2])
    terms, restated, given, metric, (rtol, atol) = lax.stop_gradient(
        (live, lowered.restated, start, metric, tuple(tolerances))
    )
    # Only for a bound is it known which multiplier takes up what taming removes.
    implied = ByKind(box=terms.box) if options.multipliers else terms
    tamed = tame(implied, given) if nearest else untouched(terms, given)
    live = with_domains(live, tamed.start)
    terms = lax.stop_gradient(live)
    single = float(jnp.finfo(jnp.float32).eps)
    coarse = single if epsilon(start) < single <= data_precision(groups) else 0.0
    linear = method.prepared(terms, method.Sizes.of(terms, start.size), coarse, options.defaults)
    problem = Problem(
        terms, restated, linear,
        given, tamed.start, tamed.resting, rtol, atol, norm(tamed.start),
        nearest, len(lowered.empty), options.max_steps, coarse,
        None if metric is None else metric.units,
    )  # fmt: skip
    return problem, live


def _require_hybrid(solver: Solver) -> None:
    if not (solver._nearest and solver._has_fallback):
        raise TypeError(
            f"{type(solver).__name__} cannot honour a Soft set. Use nearest_point with its default "
            "solver."
        )


def _run(
    problem: Problem,
    live: ByKind[Term],
    start: Array,
    empty: Array,
    invalid: Array,
    earlier: warm_start.Earlier | None,
    options: Options,
) -> derivative.Solved:
    # Overflow in the norm would make every tolerance infinite.
    invalid |= ~jnp.isfinite(problem.scale)
    violations = problem.violations(problem.start, soft=True)
    distances = [
        problem.scale,
        *(g.distances for g in violations),
        *ways_in(problem.terms, problem.start),
    ]
    problem = dataclasses.replace(problem, scale=largest(distances, problem.start))
    if options.unroll:
        problem = dataclasses.replace(problem, terms=live, start=start)
    progress = loop.begin(problem, violations, empty, invalid, options.history)
    if earlier is not None:
        progress = warm_start.resume(problem, progress, earlier)
    warm = earlier is not None
    stages = options.solver._stages(problem, warm=warm, unroll=options.unroll) if live else []
    stages = stages[:1] if options.first_stage_only else stages
    problem, progress = loop.run(stages, problem, progress, unroll=options.unroll)
    return derivative.Solved(
        problem, conclude(problem, progress, salvage=options.defaults), start, live
    )


def _differentiable(
    solved: derivative.Solved,
    lowered: Lowered,
    space: Space,
    arrays: Arrays,
    options: Options,
    metric: Metric | None,
) -> tuple[Array, Any]:
    """Returns the solver's point and the multipliers, with their derivatives."""
    problem, progress, start, live = solved
    if not problem.nearest:
        return progress.x if options.unroll else _not_differentiable(progress.x, start, live), None
    x, prices = None, None
    if options.multipliers:
        x, duals = derivative.exact(solved)
        prices = multipliers.of_sets(problem, lowered, space, progress.x, duals)
    if arrays.smoothing is not None:
        groups = tuple(Group(s.group.sets._whole(), s.group.owners) for s in lowered.sources)
        whole = lower(groups, space, in_order=False, metric=metric).terms
        whole = method.with_rows_for(whole, space.size, not problem.linear.direct)
        whole = with_domains(whole, problem.start)
        weight = space.cast(arrays.smoothing) / (1 if metric is None else metric.unit)
        x = derivative.smoothed_point(solved, whole, lax.stop_gradient(weight))
    return derivative.exact_point(solved) if x is None else x, prices


@jax.custom_jvp
def _not_differentiable(x: Array, *inputs: Any) -> Array:
    return x


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "find_point's answer depends on its path, so it has no implicit derivative. Pass "
        "unroll=True to differentiate its steps, or use nearest_point."
    )


def _wrapped(
    progress: loop.Progress, space: Space, x: Array, memory: Array, prices: Any
) -> Solution:
    history = progress.history
    if history is not None:
        history = History(jax.vmap(space.unflatten)(history.x), history.violation)
    progress, memory = lax.stop_gradient((progress, memory))
    certificate = progress.certificate
    return Solution(
        x=space.unflatten(x),
        status=progress.status,
        steps=progress.steps,
        violation=progress.violation,
        residual=progress.residual,
        certificate=dataclasses.replace(
            certificate, direction=space.unflatten(certificate.direction)
        ),
        history=history,
        memory=memory,
        multipliers=prices,
    )
