"""The entry points, which check their arguments and call `_solvers/pipeline.py`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsip import _costs
from jaxsip._problem.gathering import gather
from jaxsip._problem.hints import Hints
from jaxsip._problem.metric import as_metric
from jaxsip._problem.tolerances import Precision
from jaxsip._problem.warm_start import Stored
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.reading import as_point, check_dense
from jaxsip._sets.space import Space
from jaxsip._solution import Solution
from jaxsip._solvers.base import Solver, require_count
from jaxsip._solvers.hybrid import Hybrid
from jaxsip._solvers.mass_projection import MassProjection
from jaxsip._solvers.pipeline import solve
from jaxsip._solvers.request import Arrays, Options
from jaxsip._stages.loop import StepLimits
from jaxsip._stages.status import is_stuck
from jaxsip._tracing.compiler import QUICKLY, accepted
from jaxsip._tracing.folding import folded
from jaxsip._tracing.instances import transformed
from jaxsip._tracing.meshes import without_explicit_axes
from jaxsip._tracing.products import exact_products

Sets = ConvexSet | Sequence[ConvexSet]

# The default step limit is high, since a stage that makes no progress stops by itself.
_MAX_STEPS = 10_000
# An active-set method may add and drop each bound a few times, so each entry of x adds this many.
_STEPS_PER_ENTRY = 20
# Entries beyond this many add none, since no active-set method takes so large a problem.
_MAX_COUNTED_ENTRIES = 2000
# A history holds a copy of x for every possible step, so its default limit is lower.
_MAX_STEPS_WITH_HISTORY = 1000
# An unrolled loop keeps all that each possible step computes, so its limit is lower still.
_MAX_STEPS_UNROLLED = 100
# With at most this many numbers in its arguments, a single solve takes a millisecond or so, much of
# it in Python. The wait for its compilation then matters more than the speed of the code.
_SMALL_PROBLEM = 15_000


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
        rtol: Each set or row may be violated by atol + rtol * (the size of the entries that it
            touches). The default is 1e-9 in float64 and 1e-5 in float32.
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
    options = Options(solver, StepLimits(max_steps, unroll), history=history)
    return _call(x0, sets, Arrays(rtol, atol), options)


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
    metric: Any = None,
    multipliers: bool = False,
    smoothing: Any = None,
) -> Solution:
    """Finds the point of the intersection of convex sets that is nearest to x0.

    The answer is differentiable with respect to x0 and to every array in the sets.

    Args:
        x0: An array of any shape or a pytree of arrays. Its dtype sets the precision.
        sets: One set or a sequence of them.
        solver: `Hybrid` (the default), `OuterApproximation` or `Dykstra`.
        rtol: As for `find_point`. For the residual, the size is that of the entries that move.
        atol: As for `find_point`.
        max_steps: As for `find_point`.
        history: Whether to record every iterate.
        warm_start: An earlier solution for the same kinds and shapes of sets. It is used only
            where it converged and is closer to optimal than x0.
        metric: Minimises (x - x0)' M (x - x0) / 2. Positive weights that broadcast to x0 are the
            diagonal of M, and a positive definite matrix of x0.size squared is M itself. A
            sparse diagonal matrix is read as its weights.
        multipliers: Whether to return `Solution.multipliers`, the y for which the
            sets' A' y sum to M (x0 - x).
        smoothing: A number k > 0. The answer is the same, but its derivative is that of the problem
            with a barrier -k log(slack) on each inequality row, bound and `Sublevel` value.

    Returns:
        A `Solution`. Failures are statuses, not exceptions; see `Solution.check`.

    Examples:
        >>> sets = [jaxsip.Box(-1.0, 1.0), jaxsip.Affine([1.0, 1.0], 1.5)]
        >>> print(jaxsip.nearest_point([-10.0, 11.0], sets).x.round(3))
        [0.5 1. ]
    """
    solver = _checked(Hybrid() if solver is None else solver, nearest=True)
    arrays = Arrays(rtol, atol, _stored(warm_start), metric=metric, smoothing=_smoothing(smoothing))
    options = Options(solver, StepLimits(max_steps), history=history, multipliers=multipliers)
    return _call(x0, sets, arrays, options)


def minimize(
    cost: _costs.Cost | Sequence[_costs.Cost],
    x0: Any,
    sets: Sets,
    *,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    multipliers: bool = False,
    smoothing: Any = None,
) -> Solution:
    """Finds a point of least cost in the intersection of convex sets.

    The answer and `Solution.cost` are differentiable with respect to every array in the cost and
    the sets.

    Args:
        cost: A `Linear`, `Quadratic`, `LeastSquares` or `Smooth`, or a list of them, which is
            summed.
        x0: A first guess. It gives the shape and the precision.
        sets: One set or a sequence of them.
        rtol: As for `find_point`. The duality gap may be 20 rtol of the cost.
        atol: As for `find_point`.
        max_steps: As for `find_point`.
        warm_start: An earlier solution for the same kinds and shapes of cost and sets. It is used
            only where it converged.
        multipliers: Whether to return `Solution.multipliers`, the y for which the
            sets' A' y sum to minus the gradient of the cost.
        smoothing: As for `nearest_point`. It gives a linear program's answer a useful derivative.

    Returns:
        A `Solution`. Failures are statuses, not exceptions; see `Solution.check`.

    Examples:
        >>> sets = [jaxsip.Halfspaces([1.0, 2.0], 2.0), jaxsip.Box(0.0, 1.0)]
        >>> found = jaxsip.minimize(jaxsip.Linear([-1.0, -1.0]), jnp.zeros(2), sets)
        >>> print(found.x.round(3), found.cost.round(3))
        [1.  0.5] -1.5
    """
    options = Options(Hybrid(), StepLimits(max_steps), multipliers=multipliers)
    return _call(x0, sets, _with_cost(cost, rtol, atol, warm_start, smoothing), options)


def minimize_or_refute(
    cost: Sequence[_costs.Cost], x0: Any, sets: Sets, max_steps: int | None = None, **others: Any
) -> Solution:
    """As `minimize` with multipliers. For `INFEASIBLE` those are the duals of the certificate."""
    options = Options(Hybrid(), StepLimits(max_steps), multipliers=True, farkas=True)
    return _call(x0, sets, _with_cost(cost, **others), options)


def _with_cost(
    cost: Any, rtol: Any = None, atol: Any = None, warm_start: Any = None, smoothing: Any = None
) -> Arrays:
    return Arrays(
        rtol, atol, _stored(warm_start), smoothing=_smoothing(smoothing), costs=_costs.listed(cost)
    )


def _stored(earlier: Any) -> Stored | None:
    if earlier is not None and not isinstance(earlier, Solution):
        raise TypeError(f"warm_start must be an earlier Solution, not {type(earlier).__name__}.")
    return None if earlier is None else Stored(earlier.x, earlier.memory, earlier.status)


def _smoothing(given: Any) -> Any:
    smoothing = _scalar(given, None, "smoothing")
    if not isinstance(smoothing, jax.core.Tracer) and smoothing == 0:
        raise ValueError("smoothing must be above 0. For exact derivatives, leave it out.")
    return smoothing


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


def _scalar(value: Any, default: float | None, name: str) -> Any:
    if value is None:
        return default
    if np.ndim(value) or isinstance(value, str | complex):
        raise TypeError(f"{name} must be a real scalar, not {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and at least 0, not {value}.")
    return value


def _call(x0: Any, sets: Sets, arrays: Arrays, options: Options) -> Solution:
    point = as_point(x0, "x0")
    space = Space.of(point)
    precision = Precision.of(min(space.dtypes, key=lambda dtype: dtype.itemsize))
    arrays = arrays._replace(
        rtol=_scalar(arrays.rtol, precision.rtol, "rtol"),
        atol=_scalar(arrays.atol, precision.atol, "atol"),
        metric=None if arrays.metric is None else as_metric(arrays.metric, space),
    )
    options = options._replace(
        limits=StepLimits(_step_limit(options, space.size), bool(options.limits.unroll)),
        history=bool(options.history),
        multipliers=bool(options.multipliers),
    )
    return without_explicit_axes(functools.partial(_dispatch, options), point, sets, arrays)


def _step_limit(options: Options, size: int) -> int:
    max_steps = options.limits.max_steps
    if max_steps is None and options.limits.unroll:
        max_steps = _MAX_STEPS_UNROLLED
    elif max_steps is None and options.history:
        max_steps = _MAX_STEPS_WITH_HISTORY
    elif max_steps is None:
        max_steps = _MAX_STEPS + _STEPS_PER_ENTRY * min(size, _MAX_COUNTED_ENTRIES)
    max_steps = min(require_count(max_steps, "max_steps"), np.iinfo(np.int32).max - 1)
    if options.history:
        check_dense(max_steps + 1, size, "history=True", "Lower max_steps.")
    return max_steps


def _dispatch(options: Options, point: Any, sets: Sets, arrays: Arrays) -> Solution:
    """Calls the pipeline. A fallback takes longest to compile and is seldom needed, so a call
    outside any JAX transformation runs it as a second program, and only if the first is stuck.
    """
    with exact_products():
        space, costed = Space.of(point).widened(), arrays.costs is not None
        groups = gather(sets, space, in_order=options.solver._in_order, costed=costed)
        if arrays.costs is not None:
            arrays = arrays._replace(costs=_costs.bound(arrays.costs, space))
    defers = not transformed((point, groups, arrays))
    hints = Hints((groups, arrays.costs), reads_constants=not defers)
    if arrays.costs is not None or hints.has_sparse_matrix:
        options = options._replace(hints=hints)
    if not defers:
        data = groups, arrays.costs, arrays.metric
        return folded(solve, (point, groups, arrays), options, data)[0]
    numbers = sum(map(np.size, jax.tree.leaves((point, groups, arrays))))
    at_once = _quickly_compiled() if numbers <= _SMALL_PROBLEM else solve
    solution, deferred = at_once(point, groups, arrays, options._replace(defers_fallback=True))
    if deferred is not None and is_stuck(np.asarray(deferred.status)):
        solution, _ = at_once(point, groups, arrays._replace(deferred=deferred), options)
    return solution


@functools.cache
def _quickly_compiled() -> Any:
    """JAX takes options for the compiler only on a program that no transformation encloses."""
    return jax.jit(solve, static_argnums=3, compiler_options=accepted(QUICKLY))
