"""The entry points: check, flatten, run, wrap."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip import _loop
from jaxsip._implicit import Answer, Context, attach
from jaxsip._lowering import Group, gather, lower
from jaxsip._numerics import exact_products, norm
from jaxsip._precision import Precision
from jaxsip._qp.window import Linear
from jaxsip._sets.base import ConvexSet
from jaxsip._solution import History, Solution, Status
from jaxsip._solvers.base import Solver, require_count
from jaxsip._solvers.hybrid import Hybrid
from jaxsip._solvers.mass_projection import MassProjection
from jaxsip._space import Space, as_point, check_dense
from jaxsip._task import Task, linear_part
from jaxsip._terms import Term
from jaxsip._tracing.instances import select, transformed

Sets = ConvexSet | Sequence[ConvexSet]

# The default step limit. An active-set method takes a few steps for each entry of x on top.
_MAX_STEPS = 10_000
_STEPS_PER_ENTRY = 20
_MAX_COUNTED_ENTRIES = 2000
# These two store something for every possible step.
_MAX_STEPS_WITH_HISTORY = 1000
_MAX_STEPS_UNROLLED = 100


class _Options(NamedTuple):
    solver: Solver
    max_steps: int
    history: bool
    unroll: bool
    first_stage_only: bool = False


def find_point(
    x0: Any,
    sets: Sets,
    solver: Solver | None = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    history: bool = False,
    unroll: bool = False,
) -> Solution:
    """Finds some point in the intersection of convex sets, starting from x0.

    Args:
        x0: An array of any shape or a pytree of arrays. Its dtype sets the precision.
        sets: One set or a sequence of them.
        solver: `MassProjection` (the default), `ModifiedAlternating` or `AlternatingProjections`.
        rtol: The violation must be at most atol + rtol * max(norm(x), norm(x0)). The default is
            1e-9 in float64 and 1e-5 in float32.
        atol: The default is 1e-13 in float64 and 2e-7 in float32.
        max_steps: The step limit. The default is at least 10,000; 1,000 with `history`, and 100
            with `unroll`.
        history: Whether to record every iterate.
        unroll: Whether to run a bounded loop whose steps can be differentiated.

    Returns:
        A `Solution`. Failures are statuses, not exceptions; see `Solution.check`.

    Examples:
        >>> sets = [jaxsip.Ball(0.0, 1.0), jaxsip.Halfspaces([-1.0, -1.0], -1.0)]
        >>> bool(jaxsip.find_point([3.0, -4.0], sets).converged)
        True
    """
    solver = _checked(MassProjection() if solver is None else solver, nearest=False)
    return _call(x0, sets, solver, rtol, atol, max_steps, history, unroll, None)


def nearest_point(
    x0: Any,
    sets: Sets,
    solver: Solver | None = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    history: bool = False,
    warm_start: Solution | None = None,
) -> Solution:
    """Finds the point of the intersection of convex sets that is nearest to x0.

    The answer is differentiable with respect to x0 and to every array in the sets.

    Args:
        x0: An array of any shape or a pytree of arrays. Its dtype sets the precision.
        sets: One set or a sequence of them.
        solver: `Hybrid` (the default), `OuterApproximation` or `Dykstra`.
        rtol: As for `find_point`. The residual must meet the same bound as the violation.
        atol: As for `find_point`.
        max_steps: As for `find_point`.
        history: Whether to record every iterate.
        warm_start: An earlier solution for the same kinds and shapes of sets. It is used only
            where it converged and is closer to optimal than x0.

    Returns:
        A `Solution`. Failures are statuses, not exceptions; see `Solution.check`.

    Examples:
        >>> sets = [jaxsip.Box(-1.0, 1.0), jaxsip.Affine([1.0, 1.0], 1.5)]
        >>> print(jaxsip.nearest_point([-10.0, 11.0], sets).x.round(3))
        [0.5 1. ]
    """
    solver = _checked(Hybrid() if solver is None else solver, nearest=True)
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be an earlier Solution, not {type(warm_start).__name__}.")
    return _call(x0, sets, solver, rtol, atol, max_steps, history, False, warm_start)


def _checked(solver: Any, *, nearest: bool) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as jaxsip.Dykstra(), not {solver!r}.")
    name = type(solver).__name__
    if nearest and not solver._nearest:
        raise TypeError(
            f"{name} finds some point of the intersection, not the nearest. Pass it to find_point, "
            "or give nearest_point Hybrid, OuterApproximation or Dykstra."
        )
    if solver._nearest and not nearest:
        raise TypeError(
            f"{name} finds the nearest point. Pass it to nearest_point, or give find_point "
            "MassProjection, ModifiedAlternating or AlternatingProjections."
        )
    return solver


def _tolerance(value: Any, default: float, name: str) -> Any:
    if value is None:
        return default
    if np.ndim(value) or isinstance(value, str | complex):
        raise TypeError(f"{name} must be a real scalar, not {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}.")
    return value


def _call(
    x0: Any,
    sets: Sets,
    solver: Solver,
    rtol: Any,
    atol: Any,
    max_steps: int | None,
    history: bool,
    unroll: bool,
    warm_start: Solution | None,
) -> Solution:
    point = as_point(x0, "x0")
    space = Space.of(point)
    precision = Precision.of(min(space.dtypes, key=lambda dtype: dtype.itemsize))
    tolerances = _tolerance(rtol, precision.rtol, "rtol"), _tolerance(atol, precision.atol, "atol")
    if max_steps is None:
        usual = _MAX_STEPS + _STEPS_PER_ENTRY * min(space.size, _MAX_COUNTED_ENTRIES)
        max_steps = _MAX_STEPS_UNROLLED if unroll else _MAX_STEPS_WITH_HISTORY if history else usual
    max_steps = min(require_count(max_steps, "max_steps"), np.iinfo(np.int32).max - 1)
    if history:
        check_dense(max_steps + 1, space.size, "history=True", "Lower max_steps.")
    warm = None if warm_start is None else (warm_start.x, warm_start.duals, warm_start.status)
    with exact_products():
        groups = gather(sets, space.widened(), in_order=solver._in_order)
    inputs = (point, groups, tolerances, warm)
    options = _Options(solver, max_steps, bool(history), bool(unroll))
    if solver._has_fallback and not transformed(inputs):
        # The fallback takes longest to compile and is seldom needed, so try without it first.
        solution = _solve(*inputs, options._replace(first_stage_only=True))
        if int(solution.status) in (Status.CONVERGED, Status.MAX_STEPS) or not int(solution.steps):
            return solution
    return _solve(*inputs, options)


@functools.partial(jax.jit, static_argnums=4)
def _solve(
    point: Any,
    groups: tuple[Group, ...],
    tolerances: tuple[Any, Any],
    warm: Any,
    options: _Options,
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
