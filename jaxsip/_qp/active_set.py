"""The dual active-set method of Goldfarb and Idnani, for projection onto a polyhedron.

With signed multipliers y on unit normals C, the point is always target - C' y. A multiplier is
positive at an upper limit and negative at a lower one, and a soft row's is capped. Each step
changes the multiplier of one *entering* constraint, while those of the *active* ones keep these at
their limits. The step ends when the entering constraint is met, which makes it active, or when a
multiplier reaches zero or its cap, which takes that constraint out. The method ends after finitely
many steps, whatever the conditioning.

Any multipliers are a valid start, and their constraints enter first. So a warm start, a fresh
factorisation and a round of iterative refinement are all the same thing: another call.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg import queue
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._linalg.basis import Basis
from jaxsip._qp.constraints import Rows
from jaxsip._qp.pool import Limits, Normals, Pool
from jaxsip._tracing.instances import select
from jaxsip._tracing.kernel import either, get, in_one_kernel, put, reduced, scattered, total
from jaxsip._tracing.loops import in_blocks
from jaxsip._tracing.platforms import on_cpu

# Violations are chased down to this many roundings of the point. Next to a thin wedge or along a
# chain, a small one would leave it far from the answer.
ROUNDINGS = 4
# A normal depends on the active ones if less than eps to this power is left of it.
_DEPENDENT_POWER = 0.8
# Measuring every constraint costs more than a step. So the last measurements choose the entering
# one while it keeps this share of its violation, which adds a twentieth to the steps.
_STILL_VIOLATED = 0.5
# More turns than this for each slot means that rounding may have set up a cycle.
_TURNS_PER_SLOT = 10


class Ending(enum.IntEnum):
    UNFINISHED = 0
    SOLVED = 1
    INCONSISTENT = 2


class Settings(NamedTuple):
    """How closely to solve.

    Attributes:
        steps: The most steps.
        tolerance: Takes a scale, and returns the violation to forgive a constraint that depends on
            the active ones. That scale is the larger of its entry of `scales` and the point's norm.
        noise: A normal depends on the active ones if no more than this is left of it.
        margins: The violation that each constraint may have on top of the point's rounding.
        careful: Whether to refine every step, and to report the conditioning. None leaves out the
            code for that, and for the certificate.
    """

    steps: Array
    tolerance: Callable[[Array], Array]
    scales: Array
    noise: Array
    margins: Array
    careful: Array | None = None


class Result(NamedTuple):
    """The end of a call.

    Attributes:
        steps: The changes to the active set, apart from taking in the start's.
        drift: A running bound on the rounding in the point, in roundings.
        farkas: If inconsistent, signed weights under which the normals sum to zero.
        leverage: If careful, the squared distance that the point moves for a unit of each limit.
        freedom: If careful, the share of each entry that the active constraints leave free.
    """

    point: Array
    multipliers: Array
    ending: Array
    steps: Array
    drift: Array
    farkas: Any = None
    leverage: Any = None
    freedom: Any = None

    @classmethod
    def without_steps(cls, point: Array, multipliers: Array) -> "Result":
        ending, steps = jnp.int32(Ending.SOLVED), jnp.int32(0)
        return cls(point, multipliers, ending=ending, steps=steps, drift=0 * point[0])


class _Entering(NamedTuple):
    """A constraint whose multiplier moves by `sign`, between `floor` and `ceiling`."""

    number: Array
    normal: Array
    sign: Array
    excess: Array
    multiplier: Array
    floor: Array
    ceiling: Array


class _Slots(NamedTuple):
    """The active constraints. A free slot has the number -1 and zeros."""

    numbers: Array
    multipliers: Array
    floors: Array
    ceilings: Array


class _Others(NamedTuple):
    """What is known of each constraint that is not active.

    Attributes:
        margins: Infinite while it is active.
        queue: By its last measured violation.
    """

    multipliers: Array
    margins: Array
    queue: Array


class _Search(NamedTuple):
    queue: Array
    entering: _Entering
    found: Array
    # Whether the queue was measured at this point.
    fresh: Array
    looking: Array


class _State(NamedTuple):
    point: Array
    basis: Basis
    slots: _Slots
    others: _Others
    entering: _Entering
    # Of the entering normal, on the slots.
    weights: Array
    chooses: Array
    ending: Array
    steps: Array
    turns: Array
    drift: Array


def noise_of(like: Array, data_precision: float = 0.0) -> Array:
    """Returns the most that is left of a normal which depends on the active ones."""
    return jnp.asarray(max(epsilon(like) ** _DEPENDENT_POWER, data_precision), like.dtype)


def project(
    normals: Normals, limits: Limits, point: Array, multipliers: Array, settings: Settings
) -> Result:
    """Projects point + C' multipliers. A multiplier must be zero unless its limit is finite."""
    if not len(multipliers):
        return Result.without_steps(point, multipliers)
    rows = Basis.room(min(len(point), len(multipliers)), point)
    return _project(rows, normals, limits, point, multipliers, settings)


def project_onto_rows(
    rows: Rows, target: Array, margin: Array, tolerance: Array, steps: int
) -> Result:
    """Projects carefully, and refines the answer once. See `Settings` for the rest."""
    pool, zeros = Pool.of([rows], None), jnp.zeros_like(rows.upper)
    noise = noise_of(target)
    constant = Partial(_constant, tolerance)

    def improve(_: Array, last: Result) -> Result:
        needed = last.ending == Ending.SOLVED.value
        most = jnp.where(needed, steps, 0).astype(jnp.int32)
        settings = Settings(
            steps=most,
            tolerance=constant,
            scales=zeros,
            noise=noise,
            margins=margin + zeros,
            careful=jnp.array(True),
        )
        limits = pool.limits.minus(pool.values(last.point))
        residual = target - last.point - pool.adjoint(last.multipliers)
        found = project(pool.normals(target), limits, residual, last.multipliers, settings)
        return select(needed, found._replace(point=last.point + found.point), last)

    start = Result.without_steps(target, zeros)._replace(
        farkas=zeros, leverage=zeros, freedom=target
    )
    return lax.fori_loop(0, 2, improve, start)


def _constant(value: Array, _: Array) -> Array:
    return value


@in_one_kernel
def _project(
    rows: Array,
    normals: Normals,
    limits: Limits,
    point: Array,
    multipliers: Array,
    settings: Settings,
) -> tuple[Array, Result]:
    size, zero, none = len(point), jnp.zeros((), point.dtype), jnp.int32(0)
    blank = jnp.zeros(rows.shape[1] - size, point.dtype)
    most_turns = _TURNS_PER_SLOT * (len(blank) + (limits.caps is not None) * len(multipliers))
    most_turns += 2 * len(multipliers)

    def running(state: _State) -> Array:
        unfinished = state.ending == Ending.UNFINISHED.value
        return unfinished & (state.steps < settings.steps) & (state.turns < most_turns)

    def turn(state: _State) -> _State:
        return _step(normals, limits, settings, _choose(normals, limits, settings, state))

    below, above = limits.facing(multipliers)
    started = (multipliers != 0) & (below == above)
    state = _State(
        point=point,
        basis=Basis.empty(rows),
        slots=_Slots(
            numbers=jnp.full(len(blank), -1, jnp.int32),
            multipliers=blank,
            floors=blank,
            ceilings=blank,
        ),
        others=_Others(
            multipliers=multipliers,
            margins=settings.margins,
            queue=queue.of(jnp.where(started, jnp.inf, zero)),
        ),
        entering=_Entering(
            number=none,
            normal=jnp.zeros_like(point),
            sign=zero,
            excess=zero,
            multiplier=get(multipliers, 0),
            floor=zero,
            ceiling=zero,
        ),
        weights=blank,
        chooses=jnp.array(True),
        ending=jnp.int32(Ending.UNFINISHED),
        steps=none,
        turns=none,
        drift=zero,
    )
    if on_cpu():
        state = lax.while_loop(running, turn, state)
    else:
        state = in_blocks(running, lambda s: select(running(s), turn(s), s), state)
    return _result(settings, state)


def _choose(normals: Normals, limits: Limits, settings: Settings, state: _State) -> _State:
    """Once the last constraint has entered, picks the next, or finds that there is none."""
    point, others, count = state.point, state.others, len(limits.upper)

    def look(search: _Search) -> _Search:
        number, measured = queue.first(search.queue)
        normal, multiplier = normals.one(number, count), get(others.multipliers, number)
        value, square = reduced((lax.add, normal * point), (lax.add, point * point))
        own = jax.tree.map(lambda field: get(field, number), limits)
        entering = _entering(number, normal, value, own, multiplier)
        keeps = entering.excess >= _STILL_VIOLATED * measured.astype(point.dtype)
        keeps |= (measured == jnp.inf) & (multiplier != 0)
        settled = search.fresh | keeps & (measured > 0)

        def measure() -> Array:
            values, (below, above) = normals.values(point, count), limits.facing(others.multipliers)
            noise = ROUNDINGS * epsilon(point) * jnp.sqrt(square)
            excess = jnp.maximum(values - above, below - values)
            return queue.of(jnp.where(excess > others.margins + noise, excess, 0))

        waiting = either(settled, lambda: search.queue, measure)
        return _Search(
            queue=waiting,
            entering=entering,
            found=measured > 0,
            fresh=jnp.array(True),
            looking=~settled,
        )

    search = _Search(
        queue=others.queue,
        entering=state.entering,
        found=jnp.array(True),
        fresh=jnp.array(False),
        looking=state.chooses,
    )
    if on_cpu():
        search = lax.while_loop(lambda search: search.looking, look, search)
    else:
        for _ in range(2):
            search = select(search.looking, look(search), search)
    return state._replace(
        others=others._replace(queue=put(search.queue, search.entering.number, jnp.int32(0))),
        entering=search.entering,
        ending=jnp.where(search.found, state.ending, Ending.SOLVED.value),
    )


def _entering(
    number: Array, normal: Array, value: Array, limits: Limits, multiplier: Array
) -> _Entering:
    below, above = limits.facing(multiplier)
    rises, equal = value > above, limits.lower == limits.upper
    at_upper = jnp.where(rises, multiplier >= 0, multiplier > 0)
    cap = jnp.full_like(value, jnp.inf) if limits.caps is None else limits.caps
    return _Entering(
        number=number,
        normal=normal,
        sign=jnp.where(rises, jnp.ones_like(value), -1),
        excess=jnp.where(rises, value - above, below - value),
        multiplier=multiplier,
        floor=jnp.where(at_upper & ~equal, 0, -cap),
        ceiling=jnp.where(at_upper | equal, cap, 0),
    )


def _step(normals: Normals, limits: Limits, settings: Settings, state: _State) -> _State:
    """Moves the entering multiplier until a constraint comes or goes.

    In the notation of Goldfarb and Idnani, `rest` is the primal direction z and `rates` is the dual
    direction r, with the sign of the move. `to_leave` is the partial step t1 and `to_enter` is the
    full step t2. `to_end` is the step at which the entering multiplier itself reaches zero or its
    cap. `load` is the norm of the normal's weights on the active ones, which scales the rounding.
    """
    slots, others, entering, size = state.slots, state.others, state.entering, len(state.point)
    live = state.ending == Ending.UNFINISHED.value
    basis = state.basis._replace(rank=jnp.where(live, state.basis.rank, 0))
    careful = settings.careful is not None and settings.careful & live
    parts, square, load = normals.split(
        basis, slots.numbers, entering.normal, len(limits.upper), careful
    )
    rest, rates, load = parts[:size], -entering.sign * parts[size:], jnp.sqrt(1 + load)
    noise = settings.noise * load
    dependent = (square <= noise**2) | (basis.rank == normals.dimensions)

    ends = jnp.where(rates > 0, slots.floors, slots.ceilings)
    room = jnp.maximum((slots.multipliers - ends) / rates, 0)
    room = jnp.where(jnp.abs(rates) > noise, room, jnp.inf)
    places = lax.iota(np.int32, len(rates))
    last = np.int32(len(rates))
    to_leave, free, idle = reduced(
        (lax.min, room),
        (lax.min, jnp.where(slots.numbers < 0, places, last)),
        (lax.min, jnp.where((rates != 0) & (jnp.abs(rates) <= noise), places, last)),
    )
    end = jnp.where(entering.sign > 0, entering.ceiling, entering.floor)
    to_end = jnp.abs(end - entering.multiplier)
    to_enter = jnp.where(dependent, jnp.inf, jnp.maximum(entering.excess, 0) / square)
    length = jnp.minimum(jnp.minimum(to_enter, to_leave), to_end)

    def within_tolerance() -> Array:
        square = total(lax.add, state.point**2)
        scale = jnp.maximum(get(settings.scales, entering.number), jnp.sqrt(square))
        return entering.excess <= settings.tolerance(scale)

    # A combination of active constraints can be violated only by their rounding.
    forgiven = either(live & dependent, within_tolerance, lambda: jnp.array(False))
    moves = live & ~forgiven & (length < jnp.inf)
    blocked = live & ~forgiven & ~moves
    # Weights that are only rounding would drag innocent constraints into a conflict.
    sheds = blocked & (idle < last) & (settings.careful is not None)
    adds = moves & (to_enter <= length)
    stops = moves & ~adds & (to_end <= length)
    drops = moves & ~adds & ~stops | sheds
    length = jnp.where(moves, length, 0)

    def leaving() -> Array:
        return total(lax.min, jnp.where(room == to_leave, places, last - 1))

    slot = either(drops & ~sheds, leaving, lambda: jnp.where(sheds, idle, free))
    multiplier = jnp.where(stops, end, entering.multiplier + entering.sign * length)
    number = jnp.where(drops, get(slots.numbers, slot), entering.number)
    left = jnp.where(sheds, get(slots.multipliers, slot), get(ends, slot))
    margin = jnp.where(forgiven, 2 * entering.excess, get(settings.margins, number))
    others = others._replace(
        multipliers=put(others.multipliers, number, jnp.where(drops, left, multiplier)),
        margins=put(others.margins, number, jnp.where(adds, jnp.inf, margin)),
    )
    chosen = (places == slot) & (adds | drops)

    def changed(field: Array, entered: Array, vacant: int = 0) -> Array:
        return jnp.where(chosen, jnp.where(adds, entered, vacant), field)

    slots = _Slots(
        numbers=changed(slots.numbers, entering.number, -1),
        multipliers=changed(slots.multipliers - length * rates, multiplier),
        floors=changed(slots.floors, entering.floor),
        ceilings=changed(slots.ceilings, entering.ceiling),
    )
    basis = state.basis.with_normal(parts, square, size + slot, adds).without(size + slot, drops)

    # A rest that is all rounding is none, so a large multiplier that it carries moves nothing.
    vanishes = square <= (ROUNDINGS * epsilon(rest) * load) ** 2
    drift = jnp.where(dependent, jnp.where(vanishes, 0, jnp.sqrt(square) / epsilon(rest)), load)
    counts = drops & ~sheds | stops | adds & (entering.multiplier == 0)
    return _State(
        point=state.point - jnp.where(dependent, 0, entering.sign * length) * rest,
        basis=basis,
        slots=slots,
        others=others,
        entering=entering._replace(excess=entering.excess - length * square, multiplier=multiplier),
        weights=rates,
        chooses=adds | stops | forgiven,
        ending=jnp.where(blocked & ~sheds, Ending.INCONSISTENT.value, state.ending),
        steps=state.steps + counts.astype(jnp.int32),
        turns=state.turns + 1,
        drift=state.drift + length * drift,
    )


def _result(settings: Settings, state: _State) -> tuple[Array, Result]:
    slots, entering, size = state.slots, state.entering, len(state.point)

    def by_constraint(start: Array, values: Array, needed: Any = True) -> Array:
        """Replaces the entries of the active constraints."""
        return scattered(start, slots.numbers, values, jnp.where(needed, state.basis.most, 0))

    active = jnp.clip(slots.multipliers, slots.floors, slots.ceilings)
    multipliers = put(state.others.multipliers, entering.number, entering.multiplier)
    result = Result(
        point=state.point,
        multipliers=by_constraint(multipliers, active),
        ending=state.ending,
        steps=state.steps,
        drift=state.drift,
    )
    rows, squares = state.basis.emptied()
    if settings.careful is not None:
        zeros, inconsistent = jnp.zeros_like(multipliers), state.ending == Ending.INCONSISTENT.value
        result = result._replace(
            farkas=by_constraint(
                put(zeros, entering.number, entering.sign), -state.weights, inconsistent
            ),
            leverage=by_constraint(zeros, squares[size:], settings.careful),
            freedom=1 - squares[:size],
        )
    return rows, result
