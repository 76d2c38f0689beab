"""The compiled part of a solve: flatten, lower, run, attach the derivative, wrap."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import solved as derivative
from jaxsip._linalg.arithmetic import epsilon, norm, with_value
from jaxsip._problem import multipliers, warm_start
from jaxsip._problem.big_m import BigM, clamped
from jaxsip._problem.domain import with_domains
from jaxsip._problem.gathering import Group
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.lowering import Lowered, lower
from jaxsip._problem.metric import Metric
from jaxsip._problem.problem import Problem
from jaxsip._problem.set_term import is_lone
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Tolerances
from jaxsip._qp.linear import Clipped, Pooled
from jaxsip._sets.reading import check_dense, data_precision
from jaxsip._sets.space import Space, from_pairs
from jaxsip._solution import History, Solution, Status
from jaxsip._solvers import routes
from jaxsip._solvers.base import Solver
from jaxsip._solvers.variables import in_users_units
from jaxsip._stages import initialisation, loop, termination
from jaxsip._stages.stage import Progress
from jaxsip._tracing.constants import unfolded
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.whole import as_a_whole


class Options(NamedTuple):
    """The options that are known at trace time. With `defers`, the fallback is left for later."""

    solver: Solver
    limits: loop.Limits
    history: bool
    multipliers: bool
    defers: bool = False

    @property
    def defaults(self) -> bool:
        """Whether this is a default solver, rather than one of the plain algorithms."""
        return self.solver._is_default and not self.limits.unroll


class Arrays(NamedTuple):
    """The options that may be traced.

    Attributes:
        warm: An earlier solution's x, memory and status.
        deferred: What a call that `defers` has left for the fallback.
        cost: The costs of `minimize`.
    """

    rtol: Any
    atol: Any
    warm: Any = None
    metric: Any = None
    smoothing: Any = None
    deferred: Progress | None = None
    cost: Any = None


@functools.partial(jax.jit, static_argnums=3)
def solve(
    point: Any, groups: tuple[Group, ...], arrays: Arrays, options: Options
) -> tuple[Solution, Progress | None]:
    """Returns the solution, and the state from which a deferred fallback would go on."""
    with exact_products():
        return as_a_whole(functools.partial(_solve, options), point, groups, arrays)


def _solve(
    options: Options, point: Any, groups: tuple[Group, ...], arrays: Arrays
) -> tuple[Solution, Progress | None]:
    space = Space.of(point)
    wide = space.widened()
    metric = None if arrays.metric is None else Metric.of(unfolded(arrays.metric), wide)
    lowered = lower(groups, wide, in_order=options.solver._in_order, metric=metric)
    given, invalid = checked(lowered, space, point, arrays)
    start = given
    warm = warm_start.flattened(space, lax.stop_gradient(arrays.warm))
    if metric is not None:
        start = metric.to_solver(given)
        warm = warm and (lax.stop_gradient(metric).to_solver(warm[0]), *warm[1:])

    problem, live = _problem(lowered, start, arrays, options, metric)
    earlier = warm and warm_start.read(problem, lowered.spare, *warm)
    moving = (live, start) if options.limits.unroll else None
    flaws = lowered.empty, invalid
    problem, progress, deferred = run(options, problem, flaws, earlier, arrays.deferred, moving)
    memory = warm_start.memory(problem, lowered.spare, progress, earlier)
    solved = derivative.Solved(problem, progress, start, live, options.limits)
    if metric is not None:
        plain, _ = _problem(lower(groups, wide, in_order=False), given, arrays, options)
        progress = in_users_units(lax.stop_gradient(metric), plain, lax.stop_gradient(solved))
        solved = solved._replace(progress=solved.progress._replace(status=progress.status))

    x, prices = _differentiable(solved, lowered, wide, arrays, options, metric)
    if metric is not None:
        converged = progress.status == Status.CONVERGED.value
        x = with_value(jnp.where(converged, metric.to_user(x), 0), progress.x)
    return wrapped(progress, space, x, memory, prices), deferred


def checked(lowered: Lowered, space: Space, point: Any, arrays: Arrays) -> tuple[Array, Array]:
    """Returns x0 as a finite vector, and whether any input makes no sense."""
    check_dense(len(lowered.empty), space.size, "The certificate", "Merge sets of one kind.")
    given = space.flatten(unfolded(point))
    invalid = lowered.invalid | ~jnp.all(jnp.isfinite(given))
    if arrays.smoothing is not None:
        invalid |= ~((arrays.smoothing > 0) & jnp.isfinite(arrays.smoothing))
    return jnp.where(jnp.isfinite(given), given, 0), invalid


def _problem(
    lowered: Lowered, given: Array, arrays: Arrays, options: Options, metric: Metric | None = None
) -> tuple[Problem, ByKind[Term]]:
    """Returns the problem, which has no derivative, and its terms with theirs."""
    solver = options.solver
    live = routes.with_rows_for(lowered.terms, given.size, options.defaults)
    if any(term.soft for term in live) and not (solver._nearest and solver._is_default):
        raise TypeError(
            f"{type(solver).__name__} cannot honour a Soft set. Use nearest_point with its default "
            "solver."
        )
    terms, given = lax.stop_gradient((live, given))
    start, masks = given, BigM.none(terms, given)
    if solver._nearest:
        # Only for a bound or a lone set is it known which multiplier takes up the rest of a mask.
        known = is_lone(terms) or not options.multipliers
        start, masks = clamped(terms if known else ByKind(box=terms.box), given)
    live = with_domains(live, start)
    problem = posed(lowered, live, start, masks, arrays, nearest=solver._nearest)
    units = None if metric is None else lax.stop_gradient(metric.units)
    return dataclasses.replace(problem, units=units), live


def posed(
    lowered: Lowered, live: ByKind[Term], start: Array, masks: BigM, arrays: Arrays, nearest: bool
) -> Problem:
    rtol, atol = (lax.stop_gradient(jnp.asarray(one).astype(start.dtype)) for one in arrays[:2])
    single = float(jnp.finfo(jnp.float32).eps)
    rounded = epsilon(start) < single <= data_precision([own.group for own in lowered.sources])
    return Problem(
        terms=lax.stop_gradient(live),
        restated=lax.stop_gradient(lowered.restated),
        linear=Clipped(),
        start=start,
        big_m=masks,
        tolerances=Tolerances(rtol, atol, norm(start), single if rounded else 0.0),
        units=None,
        optimises=nearest,
        set_count=len(lowered.empty),
    )


@functools.partial(jax.jit, static_argnums=0)
def run(
    options: Options,
    problem: Problem,
    flaws: tuple[Array, Array],
    earlier: warm_start.Earlier | None,
    deferred: Progress | None,
    moving: tuple[ByKind[Term], Array] | None,
) -> tuple[Problem, Progress, Progress | None]:
    """Solves. Only `unroll` gives it anything with a derivative: the terms and x0, as `moving`."""
    limits, clips = options.limits, options.defaults
    problem = dataclasses.replace(
        problem, linear=options.solver._prepared(problem, options.defaults)
    )
    problem, progress, first = initialisation.begin(problem, *flaws, clips=clips)

    if moving is not None:
        problem = dataclasses.replace(problem, terms=moving[0], start=moving[1])
        progress = progress._replace(x=moving[1])
    if options.history:
        progress = progress._replace(
            history=initialisation.history(problem, progress, limits.max_steps)
        )
    stages = []
    if problem.terms:
        stages = options.solver._stages(problem, warm=earlier is not None, unroll=limits.unroll)
    if deferred is not None:
        progress = deferred
    elif stages:
        if earlier is not None and limits.max_steps:
            progress = warm_start.resume(problem, progress, earlier)
        progress = loop.run(stages[0], problem, progress, limits)
    waiting = progress if options.defers and len(stages) > 1 else None
    if waiting is None:
        progress = loop.fall_back(stages[1:], problem, progress, limits)
    problem = problem.as_given(progress.as_given)
    progress = termination.conclude(
        problem, progress, first if clips else None, final=waiting is None
    )
    return problem, progress, waiting


def _differentiable(
    solved: derivative.Solved,
    lowered: Lowered,
    space: Space,
    arrays: Arrays,
    options: Options,
    metric: Metric | None,
) -> tuple[Array, Any]:
    """Returns the solver's point and the multipliers, with their derivatives."""
    problem, progress, start, live, limits, _ = solved
    if not problem.optimises:
        return progress.x if limits.unroll else _not_differentiable(progress.x, start, live), None
    x, prices = None, None
    if options.multipliers:
        x, duals = derivative.exact(solved)
        prices = multipliers.of_sets(problem, lowered, space, progress.x, duals)
    if arrays.smoothing is not None:
        whole = lower(whole_sets(lowered), space, in_order=False, metric=metric).terms
        whole = routes.with_rows_for(whole, space.size, not isinstance(problem.linear, Pooled))
        whole = with_domains(whole, problem.start)
        weight = space.cast(arrays.smoothing) / (1 if metric is None else metric.unit)
        x = derivative.smoothed_point(solved, whole, lax.stop_gradient(weight))
    return derivative.exact_point(solved) if x is None else x, prices


def whole_sets(lowered: Lowered) -> tuple[Group, ...]:
    groups = (own.group for own in lowered.sources)
    return tuple(dataclasses.replace(own, sets=own.sets._whole()) for own in groups)


@jax.custom_jvp
def _not_differentiable(x: Array, *inputs: Any) -> Array:
    return x


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "find_point's answer depends on its path, so it has no implicit derivative. Pass "
        "unroll=True to differentiate its steps, or use nearest_point."
    )


def wrapped(progress: Progress, space: Space, x: Array, memory: Array, prices: Any) -> Solution:
    history = progress.history
    if history is not None:
        history = History(jax.vmap(space.unflatten)(history.x), history.violation)
    progress, memory = lax.stop_gradient((progress, memory))
    certificate = progress.certificate
    if space.complex:
        normals = jax.vmap(lambda own: space.converted(own, space.all_paired()))(
            certificate.normals
        )
        certificate = dataclasses.replace(
            certificate,
            normals=from_pairs(normals.reshape(len(normals), space.entries, 2)),
            multipliers=from_pairs(certificate.multipliers.reshape(-1, 2)),
        )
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
