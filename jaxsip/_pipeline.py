"""The compiled part of a solve: flatten, lower, run, attach the derivative, wrap."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip import _loop
from jaxsip._gathering import Group
from jaxsip._implicit import Answer, Context, attach
from jaxsip._lowering import lower
from jaxsip._numerics import exact_products, norm
from jaxsip._qp.window import Linear
from jaxsip._solution import History, Solution, Status
from jaxsip._solvers.base import Solver
from jaxsip._space import Space, check_dense
from jaxsip._task import Task, linear_part
from jaxsip._terms import Term
from jaxsip._tracing.instances import select


class Options(NamedTuple):
    solver: Solver
    max_steps: int
    history: bool
    unroll: bool
    first_stage_only: bool = False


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
        start = space.flatten(point)
        lowered = lower(groups, space.widened(), in_order=solver._in_order)
        check_dense(len(lowered.empty), space.size, "The certificate", "Merge sets of one kind.")
        # Overflow in the norm would make every tolerance infinite.
        invalid = lowered.invalid | ~jnp.isfinite(norm(start))
        start = jnp.where(jnp.isfinite(start), start, 0)

        terms, restated, frozen_start = lax.stop_gradient((lowered.terms, lowered.restated, start))
        rtol, atol = lax.stop_gradient(tuple(map(space.cast, tolerances)))
        linear = Linear() if solver._in_order else linear_part(terms)
        task = Task(
            terms, restated, linear, frozen_start, rtol, atol, norm(frozen_start),
            solver._nearest, len(lowered.empty), options.max_steps,
        )  # fmt: skip
        violation = task.violation(frozen_start)
        task = dataclasses.replace(task, reach=jnp.maximum(task.reach, violation))
        if unroll:
            task = dataclasses.replace(task, terms=lowered.terms, start=start)

        progress = _loop.begin(task, violation, lowered.empty, invalid, options.history)
        if warm is not None:
            progress = _warmed(task, progress, space, *lax.stop_gradient(warm))
        stages = solver._stages(task, warm=warm is not None, unroll=unroll) if terms else []
        stages = stages[:1] if options.first_stage_only else stages
        progress = _loop.run(stages, task, progress, unroll=unroll)

        x = progress.x
        if solver._nearest:
            x = _differentiable(task, progress, start, lowered.terms)
        elif not unroll:
            x = _not_differentiable(x, start, lowered.terms)
        return _wrapped(task, progress, space, x)


def _warmed(
    task: Task, progress: _loop.Progress, space: Space, x: Any, flat: Array, status: Array
) -> _loop.Progress:
    given = Space.of(x)
    if (given.tree, given.shapes) != (space.tree, space.shapes):
        raise ValueError(f"warm_start.x has shape {given}; expected that of x0, {space}.")
    if not flat.size:
        # A solution of find_point has no duals to offer.
        return progress
    sizes = [term.size for term in task.terms]
    if flat.shape != (sum(sizes),):
        raise ValueError(
            "warm_start must come from the same solver, on the same kinds and shapes of sets."
        )
    x, duals = space.flatten(x), tuple(jnp.split(space.cast(flat), np.cumsum(sizes)[:-1]))
    useful = (status == Status.CONVERGED.value) & (progress.status == _loop.RUNNING)
    useful &= task.residual(x, duals) < progress.violation
    return select(useful, progress._replace(x=x, duals=duals), progress)


def _differentiable(
    task: Task, progress: _loop.Progress, start: Array, terms: tuple[Term, ...]
) -> Array:
    x, solved = progress.x, progress.status == Status.CONVERGED.value
    duals = select(solved, progress.duals, task.zero_duals())
    reliable = jnp.array(True)
    if not all(term.linear for term in terms):
        # On a kink of a `Sublevel` function, one gradient does not describe the set.
        limit = jnp.maximum(task.precision.accuracy * task.scale(x), task.tolerance(x))
        reliable = task.residual(x, duals) <= 10 * limit
    scaled = tuple(
        term.scaled_as(frozen) for term, frozen in zip(terms, task.terms_at(x), strict=True)
    )
    return attach(Answer(x, duals), start, scaled, Context(task.linear, solved, reliable)).x


@jax.custom_jvp
def _not_differentiable(x: Array, *inputs: Any) -> Array:
    return x


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "find_point's answer depends on its path, so it has no implicit derivative. Pass "
        "unroll=True to differentiate its steps, or use nearest_point."
    )


def _wrapped(task: Task, progress: _loop.Progress, space: Space, x: Array) -> Solution:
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
        duals=jnp.concatenate([progress.x[:0], *(progress.duals if task.nearest else ())]),
    )
