"""Projects a point onto a window of cuts together with the linear constraints, all exactly."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm
from jaxsip._linalg.search import shortened
from jaxsip._qp.gradient import DualSolution, solve_dual
from jaxsip._qp.linear import PolyhedralForm
from jaxsip._qp.system import Point, System
from jaxsip._tracing.loops import in_blocks

# One projection takes at most this many Newton steps on which bounds are active. Five are typical
# from a cold start.
_MAX_BOX_STEPS = 30
# An accelerator takes this many between two tests, since a warm start needs one or two.
_BOX_STEPS_AT_ONCE = 2
# A line search tries at most this many lengths. It need not be exact, since the next Newton step
# goes on from where it ends.
_MAX_SEARCH_STEPS = 12
# A clipped entry keeps up to this share of its freedom in the model, so that a wrong guess of
# the active bounds cannot make the rows inconsistent.
_CLIPPED_FREEDOM = 1e-2
# While the active bounds are in doubt, each model is solved only to this share of its slope.
_BOX_FORCING = 1e-3


class Outcome(NamedTuple):
    """The outcome of a projection.

    Attributes:
        step: From the anchor to the projection.
        multipliers: Of the rows, then of the cuts.
        clipped: The multipliers of the box.
        safe_step: To the projection of the target onto the one cut that the multipliers
            aggregate. It equals `step` when the QP was solved, and is Fejér monotone regardless.
        slope: The projected gradient of the dual, which is zero when the QP was solved.
        iterations: Of the dual method.
        inconsistent: Whether the constraints seem to have no common point.
    """

    step: Array
    multipliers: Array
    clipped: Array | None
    safe_step: Array
    slope: Array
    iterations: Array
    inconsistent: Array


def project(
    linear: PolyhedralForm,
    anchor: Array,
    normals: Array,
    excess: Array,
    *,
    tolerance: Array,
    limit: Any,
    forcing: Array | float = 0.0,
    to_target: Array | None = None,
    start: Array | None = None,
) -> Outcome:
    """Projects anchor + to_target onto the linear constraints and a window of cuts.

    Everything is relative to the anchor, so that digits are not lost far from the origin.

    Args:
        linear: The rows and bounds.
        anchor: The current iterate.
        normals: The cuts are normals @ (x - anchor) + excess <= 0, with unit or zero normals.
        excess: See `normals`.
        tolerance: On the norm of the violations; infinite to do nothing.
        limit: The most iterations of the dual method.
        forcing: Stop early once the violations are this share of those at `start`.
        to_target: From the anchor to the point to project, which must satisfy the eliminated
            equalities. None is the step to those.
        start: Earlier multipliers; zero if None.

    """
    to_target = linear.to_equalities(anchor) if to_target is None else to_target
    cold = start is None
    start = jnp.zeros(linear.row_count + len(excess), anchor.dtype) if start is None else start
    system = System(linear, anchor, normals, excess, to_target, start)
    start = divide(start, system.gains)
    point = system.at(start, to_target if cold else to_target - system.combine(start))
    dual = DualSolution(start, jnp.int32(0), jnp.array(False))
    if len(start):
        tolerance = jnp.maximum(tolerance, forcing * norm(point.excess.slope(start)))
        if linear.box is None:
            dual = solve_dual(system.gram(point), point.excess, start, tolerance, limit)
            point = system.at(start + dual.change, point.unclipped - system.combine(dual.change))
        else:
            point, dual = _with_box(system, point, dual, tolerance, limit)

    move = point.step - to_target
    surplus = jnp.sum(point.excess.weighted(point.multipliers))
    share = jnp.clip(1 + divide(surplus, dot(move, move)), 0, 1)
    return Outcome(
        step=point.step,
        multipliers=point.multipliers * system.gains,
        clipped=None if linear.box is None else point.unclipped - point.step,
        safe_step=point.step - (1 - share) * move,
        slope=divide(point.excess.slope(point.multipliers), system.gains),
        iterations=dual.iterations,
        inconsistent=dual.inconsistent,
    )


class _BoxState(NamedTuple):
    point: Point
    dual: DualSolution
    running: Array
    steps: Array


def _with_box(
    system: System, point: Point, dual: DualSolution, tolerance: Array, limit: Any
) -> tuple[Point, DualSolution]:
    """Newton's method on the dual, in which a box is a clip and the clipped entries are fixed."""
    size = norm(point.step) + norm(system.anchor) + norm(point.excess.slope(point.multipliers))

    def error(point: Point) -> Array:
        return norm(point.excess.slope(point.multipliers))

    def newton(state: _BoxState) -> _BoxState:
        point, before = state.point, error(state.point)
        slack = jnp.clip(divide(before, size, 1), epsilon(size) ** 0.5, _CLIPPED_FREEDOM)
        model = solve_dual(
            system.gram(point, jnp.where(point.free, 1, slack)),
            point.excess,
            point.multipliers,
            jnp.where(state.running, jnp.maximum(tolerance / 2, _BOX_FORCING * before), jnp.inf),
            limit - state.dual.iterations,
        )
        move, whole = system.combine(model.change), point.multipliers + model.change
        crosses = whole * point.multipliers < 0
        side = jnp.where(point.multipliers == 0, whole, point.multipliers)
        excess = point.excess._replace(caps=None)
        rise = jnp.where(
            crosses,
            excess.weighted(whole) - excess.weighted(point.multipliers),
            model.change * jnp.where(side == 0, 0, excess.slope(side)),
        )
        length = _search(system, point, model.change, move, jnp.sum(rise))
        point = system.at(
            point.multipliers + length * model.change, point.unclipped - length * move
        )
        iterations = state.dual.iterations + model.iterations
        dual = DualSolution(model.change, iterations, state.dual.inconsistent | model.inconsistent)
        running = state.running & (error(point) > tolerance) & ~dual.inconsistent
        running &= (iterations < limit) & (state.steps < _MAX_BOX_STEPS)
        return _BoxState(point=point, dual=dual, running=running, steps=state.steps + 1)

    state = _BoxState(point=point, dual=dual, running=error(point) > tolerance, steps=jnp.int32(1))
    turns = _BOX_STEPS_AT_ONCE
    state = in_blocks(lambda state: state.running, newton, state, turns, untested=turns)
    return state.point, state.dual


def _search(system: System, point: Point, change: Array, move: Array, rise: Array) -> Array:
    """Shortens a Newton step until the dual no longer falls steeply at its end."""

    def trial(length: Array) -> tuple[Array, Array]:
        step, _ = system.settled(
            point.multipliers + length * change, point.unclipped - length * move
        )
        of_norms = system.norms_excess(step) - point.excess.upper[system.norms]
        # A radius may be infinite.
        of_norms = jnp.where(change[system.norms] == 0, 0, of_norms)
        return -rise - dot(move, step - point.step) - dot(change[system.norms], of_norms), length

    # Where rounding leaves no rise to go by, the step is taken whole.
    start = jnp.where(rise > 0, jnp.zeros_like(rise), 1)
    return shortened(trial, -rise, start, (1, 0.5), _MAX_SEARCH_STEPS, light=True)
