"""Projects a point onto a window of cuts together with the linear constraints, all exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import added, divide, dot, epsilon, norm, take
from jaxsip._qp.constraints import clip
from jaxsip._qp.gradient import DualSolution, Excess, solve_dual
from jaxsip._qp.linear import Linear
from jaxsip._tracing.instances import any_instance

# The Gram matrix of cuts serves one projection only, so it is formed for this many at most.
_MAX_GRAM_CUTS = 64
# For this few, a product for each row beats a batch of tiny matrix products.
_FEW_CUTS = 8
# Newton steps on which bounds are active, for one projection. Five are typical from cold.
_MAX_BOX_STEPS = 30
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
    linear: Linear,
    anchor: Array,
    normals: Array,
    excess: Array,
    *,
    tolerance: Array,
    limit: Any,
    forcing: Array | float = 0.0,
    pull: Array | None = None,
    start: Array | None = None,
    applied: bool = False,
    regroup: bool = False,
) -> Outcome:
    """Projects anchor + pull onto the linear constraints and a window of cuts.

    Everything is relative to the anchor, so that digits are not lost far from the origin.

    Args:
        linear: From `prepare`.
        anchor: The current iterate.
        normals: The cuts are normals @ (x - anchor) + excess <= 0, with unit or zero normals.
        excess: See `normals`.
        tolerance: On the norm of the violations; infinite to do nothing.
        limit: The most iterations of the dual method.
        forcing: Stop early once the violations are this share of those at `start`.
        pull: From the anchor to the point to project, which must satisfy the eliminated equalities.
            None is the step to those.
        start: Earlier multipliers; zero if None.
        applied: Whether `start` has already moved the point to project.
        regroup: See `solve_dual`.
    """
    pull = linear.to_equalities(anchor) if pull is None else pull
    system = _System(linear, anchor, normals, excess, pull)
    if start is None:
        start, applied = jnp.zeros(linear.row_count + len(excess), anchor.dtype), True
    else:
        start = divide(start, system.gains)
    point = system.at(start, pull if applied else pull - system.combine(start))
    dual = DualSolution(start, jnp.int32(0), jnp.array(False))
    if len(start):
        tolerance = jnp.maximum(tolerance, forcing * norm(point.excess.slope(start)))
        if linear.box is None:
            dual = _without_box(system, point.excess, start, tolerance, limit, regroup)
            point = system.at(start + dual.change, point.unclipped - system.combine(dual.change))
        else:
            point, dual = _with_box(system, point, dual, tolerance, limit)

    move = point.step - pull
    surplus = jnp.sum(point.excess.weighted(point.multipliers))
    share = jnp.clip(1 + divide(surplus, dot(move, move)), 0, 1)
    return Outcome(
        point.step,
        point.multipliers * system.gains,
        None if linear.box is None else point.unclipped - point.step,
        point.step - (1 - share) * move,
        divide(point.excess.slope(point.multipliers), system.gains),
        dual.iterations,
        dual.inconsistent,
    )


class _Point(NamedTuple):
    multipliers: Array
    unclipped: Array
    step: Array
    excess: Excess


class _System:
    """The rows and the cuts as one matrix A, which is never assembled."""

    def __init__(
        self, linear: Linear, anchor: Array, normals: Array, excess: Array, pull: Array
    ) -> None:
        self.linear, self.anchor, self.pull = linear, anchor, pull
        self.normals, self.cut_excess = normals, excess
        self.reduced_normals = linear.along(normals)
        rows = jnp.ones(linear.row_count, anchor.dtype) if linear.gains is None else linear.gains
        self.gains = jnp.append(rows, jnp.ones_like(excess))

    def clip(self, step: Array) -> Array:
        box = self.linear.box
        return step if box is None else clip(box.lower - self.anchor, box.upper - self.anchor, step)

    def combine(self, multipliers: Array) -> Array:
        """Multiplies by A'."""
        count = self.linear.row_count
        from_cuts = multipliers[count:] @ self.reduced_normals
        return from_cuts + self.linear.combined(multipliers[:count]) if count else from_cuts

    def at(self, multipliers: Array, unclipped: Array) -> _Point:
        step = self.clip(unclipped)
        rows = self.linear.excess(self.anchor + step)
        if self.linear.gains is not None:
            rows = rows.times(self.linear.gains)
        cuts = Excess(self.cut_excess + self.normals @ step, None)
        return _Point(multipliers, unclipped, step, Excess.joined([rows, cuts], step))

    def gram(self, freedom: Array | None = None) -> Callable[[Array], Array]:
        """Returns the product with A diag(freedom) A', in its cheapest form."""
        cuts, rows = self.reduced_normals, self.linear.reduced
        if rows is None and len(cuts) <= min(2 * len(self.anchor), _MAX_GRAM_CUTS):
            scaled = cuts if freedom is None else cuts * freedom[None]
            few = len(cuts) <= _FEW_CUTS
            dense = jnp.stack([cuts @ row for row in scaled], 1) if few else scaled @ cuts.T
            return lambda vector: dense @ vector
        if freedom is None and not len(cuts):
            return self.linear.coupled

        def product(vector: Array) -> Array:
            move = self.combine(vector) if freedom is None else freedom * self.combine(vector)
            return (
                cuts @ move if rows is None else jnp.append(self.linear.values(move), cuts @ move)
            )

        return product


def _without_box(
    system: _System, excess: Excess, start: Array, tolerance: Array, limit: Any, regroup: bool
) -> DualSolution:
    """Works on half the constraints where the others cannot bind, as in a network of flows."""

    def on_all() -> DualSolution:
        return solve_dual(system.gram(), excess, start, tolerance, limit, regroup)

    if system.linear.half is None or not regroup or len(system.cut_excess):
        return on_all()
    places, half = system.linear.half

    def on_half() -> DualSolution:
        kept = jax.tree.map(lambda vector: take(vector, places), excess)
        dual = solve_dual(half.coupled, kept, take(start, places), tolerance, limit, regroup)
        return dual._replace(change=added(jnp.zeros_like(start), places, dual.change))

    left_out = (system.gains != 0).at[places].set(False) & excess.limited()
    return lax.cond(any_instance(jnp.any(left_out)), on_all, on_half)


class _BoxState(NamedTuple):
    point: _Point
    dual: DualSolution
    running: Array
    steps: Array


def _with_box(
    system: _System, point: _Point, dual: DualSolution, tolerance: Array, limit: Any
) -> tuple[_Point, DualSolution]:
    """Newton's method on the dual, in which a box is a clip and the clipped entries are fixed."""
    size = norm(point.step) + norm(system.anchor) + norm(point.excess.slope(point.multipliers))

    def error(point: _Point) -> Array:
        return norm(point.excess.slope(point.multipliers))

    def newton(state: _BoxState) -> _BoxState:
        point, before = state.point, error(state.point)
        slack = jnp.clip(divide(before, size, 1), epsilon(size) ** 0.5, _CLIPPED_FREEDOM)
        model = solve_dual(
            system.gram(jnp.where(point.step == point.unclipped, 1, slack)),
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
        length = _search(system, point, move, jnp.sum(rise))
        point = system.at(
            point.multipliers + length * model.change, point.unclipped - length * move
        )
        iterations = state.dual.iterations + model.iterations
        dual = DualSolution(model.change, iterations, state.dual.inconsistent | model.inconsistent)
        running = state.running & (error(point) > tolerance) & ~dual.inconsistent
        running &= (iterations < limit) & (state.steps < _MAX_BOX_STEPS)
        return _BoxState(point, dual, running, state.steps + 1)

    state = _BoxState(point, dual, error(point) > tolerance, jnp.int32(1))
    state = lax.while_loop(lambda state: any_instance(state.running), newton, state)
    return state.point, state.dual


def _search(system: _System, point: _Point, move: Array, rise: Array) -> Array:
    """Shortens a Newton step until the dual no longer falls steeply at its end."""

    def slope(length: Array) -> Array:
        return rise + dot(move, system.clip(point.unclipped - length * move) - point.step)

    def overshoots(end: Array) -> Array:
        return (rise > 0) & (end < -rise / 2)

    def shorten(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, end, count = state
        secant = jnp.maximum(divide(rise, rise - end), 0.1)
        length = jnp.where(overshoots(end), length * secant, length)
        return length, slope(length), count + 1

    one = jnp.ones_like(rise)
    return lax.while_loop(
        lambda state: any_instance(overshoots(state[1])) & (state[2] < _MAX_SEARCH_STEPS),
        shorten,
        (one, slope(one), jnp.int32(0)),
    )[0]
