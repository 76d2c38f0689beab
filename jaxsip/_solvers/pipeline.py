"""The compiled part of a solve: flatten, lower, run, attach the derivative, wrap."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import kinks
from jaxsip._derivatives.deferred import deferred
from jaxsip._derivatives.implicit import attach
from jaxsip._derivatives.systems import Answer, Context
from jaxsip._linalg.arithmetic import epsilon, largest, norm
from jaxsip._problem.domain import ways_in, with_domains
from jaxsip._problem.gathering import Group
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.lowering import Lowered, lower
from jaxsip._problem.masks import tame, untouched
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Term
from jaxsip._sets.space import Space, check_dense, grain
from jaxsip._solution import History, Solution, Status
from jaxsip._solvers import method
from jaxsip._solvers.base import Solver
from jaxsip._stages import loop, warm_start
from jaxsip._stages.ending import conclude
from jaxsip._tracing.constants import unfolded
from jaxsip._tracing.instances import select
from jaxsip._tracing.products import exact_products
from jaxsip._tracing.rare import rarely


class Options(NamedTuple):
    solver: Solver
    max_steps: int
    history: bool
    unroll: bool
    first_stage_only: bool = False

    @property
    def defaults(self) -> bool:
        """Whether this is a default solver with all its stages, rather than one plain algorithm."""
        paper = not self.solver._nearest and not getattr(self.solver, "fallback", False)
        return self.solver._has_fallback and not paper and not self.unroll


@functools.partial(jax.jit, static_argnums=4)
def solve(
    point: Any,
    groups: tuple[Group, ...],
    tolerances: tuple[Any, Any],
    warm: Any,
    options: Options,
) -> Solution:
    solver, unroll = options.solver, options.unroll
    with exact_products():
        space = Space.of(point)
        start = space.flatten(unfolded(point))
        lowered = lower(groups, space.widened(), in_order=solver._in_order)
        check_dense(len(lowered.empty), space.size, "The certificate", "Merge sets of one kind.")
        invalid = lowered.invalid | ~jnp.all(jnp.isfinite(start))
        start = jnp.where(jnp.isfinite(start), start, 0)
        task, live = _task(lowered, groups, start, tuple(map(space.cast, tolerances)), options)
        # Overflow in the norm would make every tolerance infinite.
        invalid |= ~jnp.isfinite(task.reach)
        gauges = task.gauges(task.start)
        violation = largest((gauge.distances for gauge in gauges), start)
        reach = largest([task.reach, violation, *ways_in(task.terms, task.start)], start)
        task = dataclasses.replace(task, reach=reach)
        if unroll:
            task = dataclasses.replace(task, terms=live, start=start)

        progress = loop.begin(task, gauges, lowered.empty, invalid, options.history)
        if warm is not None:
            warm = warm_start.read(task, space, lax.stop_gradient(warm))
        if warm is not None:
            progress = warm_start.resume(task, progress, warm)
        stages = solver._stages(task, warm=warm is not None, unroll=unroll) if live else []
        stages = stages[:1] if options.first_stage_only else stages
        task, progress = loop.run(stages, task, progress, unroll=unroll)
        progress = conclude(task, progress, salvage=options.defaults)

        x = progress.x
        if solver._nearest and not all(term.linear for term in live):
            x = deferred(_differentiable, x, task, progress, start, live)
        elif solver._nearest:
            x = _differentiable(task, progress, start, live)
        elif not unroll:
            x = _not_differentiable(x, start, live)
        return _wrapped(task, progress, space, x, warm)


def _task(
    lowered: Lowered, groups: tuple[Group, ...], start: Array, tolerances: Any, options: Options
) -> tuple[Task, ByKind[Term]]:
    """Returns the task, which has no derivative, and its terms with theirs."""
    nearest = options.solver._nearest
    rows = method.with_rows_for(lowered.terms, start.size, options.defaults)
    lowered = lowered._replace(terms=rows)
    terms, restated, given, (rtol, atol) = lax.stop_gradient(
        (lowered.terms, lowered.restated, start, tolerances)
    )
    tamed = tame(terms, given) if nearest else untouched(terms, given)
    live = with_domains(lowered.terms, tamed.start)
    terms = lax.stop_gradient(live)
    single = float(jnp.finfo(jnp.float32).eps)
    coarse = single if epsilon(start) < single <= grain(groups) else 0.0
    task = Task(
        terms, restated, method.prepared(terms, method.Sizes.of(terms, start.size), coarse),
        given, tamed.start, tamed.wall, rtol, atol, norm(tamed.start),
        nearest, len(lowered.empty), options.max_steps, coarse,
    )  # fmt: skip
    return task, live


def _differentiable(
    task: Task, progress: loop.Progress, start: Array, terms: ByKind[Term]
) -> Array:
    x, solved = progress.x, progress.status == Status.CONVERGED.value
    duals = select(solved, progress.duals, task.zero_duals())
    scaled = terms.map(lambda term, frozen: term.scaled_as(frozen), task.terms_at(x))

    def attached(terms: ByKind[Term], duals: Duals, reliable: Array) -> Array:
        return attach(Answer(x, duals), start, terms, Context(task.linear, solved, reliable)).x

    usual = attached(scaled, duals, jnp.array(True))
    if all(term.linear for term in terms):
        return usual
    kinked = solved & kinks.on_kink(task, x, duals)

    def by_sides() -> Array:
        sides, complete = kinks.find_sides(task, x, duals, kinked)
        others = terms.map(lambda term, y: y if term.linear else jnp.where(kinked, 0, y), duals)
        extra = kinks.as_term(sides, scaled, x, task.reach)
        return attached(scaled.plus(extra), others.plus(sides.multipliers), complete)

    return rarely(kinked, by_sides, usual)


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
    task: Task, progress: loop.Progress, space: Space, x: Array, warm: warm_start.Earlier | None
) -> Solution:
    history = progress.history
    if history is not None:
        history = History(jax.vmap(space.unflatten)(history.x), history.violation)
    progress = lax.stop_gradient(progress)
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
        memory=warm_start.memory(task, progress, warm),
    )
