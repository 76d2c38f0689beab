"""The dual active-set method of Goldfarb and Idnani, for projection onto a polyhedron.

The point is always the projection of the target onto the active constraints, held as equalities
with multipliers of the right sign. Each iteration moves toward the most violated constraint,
until that becomes active or an active one must go. The method ends after finitely many
iterations, whatever the conditioning.

The active normals N sit in fixed slots beside their dual basis W, with W N' = I. Adding or
dropping a constraint is one rank-one change to W, so shapes are static and nothing is solved.

A soft row whose multiplier reaches its cap is *held* there. It then counts as the opposite
constraint, whose multiplier takes away from what is held.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, epsilon, folded_max, norm
from jaxsip._qp.pool import Constraint, Pool
from jaxsip._qp.saturation import Pull, split_pull
from jaxsip._tracing.instances import any_instance, one_at_a_time, select

# A normal counts as dependent on the active ones when what is left of it is below eps to this
# power. Without refinement, drift in W leaves more behind.
_DEPENDENT_POWER = 0.5
_REFINED_DEPENDENT_POWER = 0.8
# Each gains nearly all the digits of the dtype, so these get past the largest mask that matters.
_REFINEMENTS = 3


class Phase(enum.IntEnum):
    RUNNING = 0
    SOLVED = 1
    INCONSISTENT = 2
    # The slots are filled, and wait for `rebuild`.
    GUESSED = 3


class State(NamedTuple):
    """The active constraints, and the violated one that is on its way in."""

    x: Array
    active: Constraint
    dual_basis: Array
    entering: Constraint
    # Violations up to this are ignored. It rises when rounding proves to be larger.
    threshold: Array
    phase: Array
    # For each constraint of a pool with soft rows, zero or its cap with a sign.
    held: Array | None


def start(pool: Pool, target: Array, threshold: Array, *, clipped: bool = False) -> State:
    """Returns the state with nothing active or, if `clipped`, the bounds that are violated."""
    slots, x = min(target.size, pool.size), target
    held = None if pool.caps is None else jnp.zeros(pool.size, target.dtype)
    blank = pool.constraint(jnp.int32(0), jnp.zeros((), target.dtype), target, held)
    active = jax.tree.map(lambda field: jnp.zeros((slots, *field.shape), field.dtype), blank)
    if clipped and (box := pool.box) is not None:
        x = jnp.clip(target, box.lower, box.upper)
        signs, numbers = jnp.sign(target - x), pool.row_count + jnp.arange(slots, dtype=jnp.int32)
        equalities = (box.lower == box.upper) & (signs != 0)
        caps = None if held is None else jnp.full_like(x, jnp.inf)
        active = Constraint(
            jnp.diag(signs), signs * x, numbers, signs, equalities, jnp.abs(target - x), caps
        )
    state = State(x, active, active.normal, blank, threshold, jnp.int32(Phase.RUNNING), held)
    return _choose(pool, state, jnp.array(True))


def advance(
    pool: Pool,
    state: State,
    tolerance: Array,
    *,
    refine: bool,
    grain: float = 0.0,
    fine: Any = None,
) -> State:
    """Adds or drops one constraint. Does nothing to a state that has finished.

    Args:
        pool: The constraints.
        state: From `start`, `advance` or `rebuild`.
        tolerance: A violation up to this may be left where rounding leaves no choice.
        refine: Whether to spend three times the work on correcting the drift in W.
        grain: The rounding of the rows, if that is coarser than their dtype.
        fine: Whether to take the tiniest entries for real, as those of mixed units are.
    """
    active, entering, basis = state.active, state.entering, state.dual_basis
    weights, rest = _decompose(state, entering.normal, refine)
    square = dot(rest, rest)
    power = _REFINED_DEPENDENT_POWER if refine else _DEPENDENT_POWER
    noise = max(epsilon(rest) ** power, grain) * jnp.sqrt(1 + dot(weights, weights))
    noise = noise if fine is None else jnp.where(fine, epsilon(rest) * noise, noise)
    free = active.sign == 0
    dependent = (square <= noise**2) | ~jnp.any(free)

    excess = dot(entering.normal, state.x) - entering.offset
    to_enter = jnp.where(dependent, jnp.inf, divide(jnp.maximum(excess, 0), square))
    blocking = (weights > noise) & ~active.equality
    room = jnp.where(blocking, divide(jnp.maximum(active.multiplier, 0), weights), jnp.inf)
    to_fill: Any = jnp.inf
    if active.cap is not None and entering.cap is not None:
        headroom = jnp.maximum(active.cap - active.multiplier, 0)
        room = jnp.where(weights < -noise, divide(headroom, -weights), room)
        to_fill = entering.cap - entering.multiplier
    to_leave = jnp.min(room)
    length = jnp.minimum(jnp.minimum(to_enter, to_leave), to_fill)

    running = state.phase == Phase.RUNNING.value
    # A combination of active constraints can be violated only by their rounding.
    rounding = running & dependent & (excess <= tolerance) & (entering.multiplier == 0)
    inconsistent = running & ~rounding & ~(length < jnp.inf)
    moving = running & ~rounding & ~inconsistent
    filled = False if state.held is None else moving & (to_fill <= length)
    length, moved, moving = jnp.where(moving, length, 0), moving, moving & jnp.logical_not(filled)
    adding = moving & (to_enter <= to_leave)

    slots = jnp.arange(len(free), dtype=jnp.int32)
    slot = jnp.min(jnp.where(jnp.where(adding, free, room == to_leave), slots, len(free) - 1))
    chosen = moving & (slots == slot)
    leaving = lax.dynamic_index_in_dim(basis, slot, keepdims=False)
    direction = jnp.where(adding, rest, leaving)
    update = divide(jnp.where(moving, direction, 0), dot(direction, direction))
    basis = basis - jnp.where(adding, weights, basis @ leaving)[:, None] * update[None]
    basis = jnp.where(chosen[:, None], jnp.where(adding, update, 0)[None], basis)

    entering = entering._replace(multiplier=entering.multiplier + length)
    active = active._replace(multiplier=active.multiplier - length * weights)
    held = state.held
    if held is not None:
        held = _filled(_filled(held, entering, filled), active, chosen & ~adding & (weights < 0))
    new = jax.tree.map(lambda field: jnp.where(adding, field, jnp.zeros_like(field)), entering)
    active = _put(active, chosen, new)
    state = State(
        state.x - jnp.where(dependent, 0, length) * rest,
        active,
        basis,
        entering,
        jnp.where(rounding, jnp.maximum(2 * excess, state.threshold), state.threshold),
        jnp.where(inconsistent, Phase.INCONSISTENT.value, state.phase),
        held,
    )
    return _choose(pool, _correct(state, moved) if refine else state, adding | rounding | filled)


def solve(pool: Pool, target: Array, threshold: Array, tolerance: Array, limit: int) -> State:
    """Runs the method for at most `limit` iterations."""

    def unfinished(carry: tuple[State, Array]) -> Array:
        return any_instance(carry[0].phase == Phase.RUNNING.value) & (carry[1] < limit)

    def iterate(carry: tuple[State, Array]) -> tuple[State, Array]:
        return advance(pool, carry[0], tolerance, refine=True), carry[1] + 1

    return lax.while_loop(unfinished, iterate, (start(pool, target, threshold), jnp.int32(0)))[0]


def multipliers(pool: Pool, state: State) -> Array:
    """Returns a signed multiplier for every constraint of the pool."""
    active = state.active
    own = jnp.where(active.equality, active.multiplier, jnp.maximum(active.multiplier, 0))
    signed = _scatter(pool, state, own, state.entering.multiplier)
    return signed if state.held is None else signed + state.held


def ray(pool: Pool, state: State) -> Array:
    """Returns signed weights under which the normals of an inconsistent state sum to zero."""
    weights, _ = _decompose(state, state.entering.normal, refine=True)
    # Weights that are only rounding would drag innocent constraints into the conflict, some with
    # the wrong sign. Their errors offset those of the others, so those are computed again.
    noise = epsilon(weights) ** _REFINED_DEPENDENT_POWER * jnp.sqrt(1 + dot(weights, weights))
    real = jnp.where(state.active.equality, jnp.abs(weights), -weights) > noise
    state, _ = _factorised(state._replace(active=_vacate(state.active, ~real)))
    weights, _ = _decompose(state, state.entering.normal, refine=True)
    weights = jnp.where(state.active.equality, -weights, jnp.maximum(-weights, 0))
    return _scatter(pool, state, weights, jnp.ones_like(noise))


def guess(pool: Pool, state: State, earlier: Array) -> State:
    """Fills the slots with the constraints of the largest multipliers. Needs `rebuild` next."""
    lower, upper = pool.limits()
    possible = jnp.isfinite(jnp.where(earlier > 0, upper, lower))
    if (caps := pool.caps) is not None:
        capped = possible & (jnp.abs(earlier) >= (1 - epsilon(caps) ** 0.8) * caps)
        state = state._replace(held=jnp.where(capped, jnp.copysign(caps, earlier), 0))
        possible &= ~capped
    sizes, numbers = lax.top_k(jnp.where(possible, jnp.abs(earlier), 0), len(state.dual_basis))
    signs = jnp.where(sizes > 0, jnp.sign(earlier[numbers]), 0)
    active = jax.vmap(pool.constraint, (0, 0, None, None))(numbers, signs, state.x, state.held)
    return state._replace(active=_vacate(active, signs == 0))


def rebuild(pool: Pool, state: State, target: Array) -> State:
    """Computes W, x and the multipliers afresh, dropping what is dependent or pulls inward."""

    def factor(carry: tuple[State, Array]) -> tuple[State, Array]:
        old, again = carry
        new, dependent = _factorised(old)
        blank = old.entering._replace(multiplier=jnp.zeros_like(old.threshold))
        active = new.active._replace(multiplier=jnp.zeros_like(new.active.multiplier))
        new = new._replace(x=jnp.zeros_like(target), active=active, entering=blank)
        pull = _held_pull(pool, new, target)
        aim = target if pull is None else target - pull.rest
        new = lax.fori_loop(0, _REFINEMENTS, lambda _, state: _refined(state, aim), new)
        own = new.active.multiplier if pull is None else new.active.multiplier - pull.weights
        # A multiplier's rounding is that of the forces on the entries it shares.
        forces = jnp.abs(new.dual_basis) @ (jnp.abs(own) @ jnp.abs(active.normal))
        wrong = ~active.equality & (own < -4 * epsilon(own) * forces)
        if new.held is not None:
            over = (own > active.cap + 4 * epsilon(own) * forces) & (active.sign != 0)
            over &= ~jnp.any(dependent)
            new, wrong = new._replace(held=_filled(new.held, active, over)), wrong | over
        drop = jnp.where(jnp.any(dependent), dependent, wrong)
        new = new._replace(active=_vacate(new.active._replace(multiplier=own), drop))
        return select(again, new, old), again & jnp.any(drop)

    state, _ = lax.while_loop(lambda c: any_instance(c[1]), factor, (state, jnp.array(True)))
    return _choose(pool, state._replace(phase=jnp.int32(Phase.RUNNING)), jnp.array(True))


def error(pool: Pool, state: State, target: Array, x: Array) -> tuple[Array, Array]:
    """Estimates how far the answer x is off, and how far one more rounding of the rows moves it."""
    pull, noise = _held_pull(pool, state, target), 0 * state.threshold
    if pull is not None:
        active = state.active._replace(multiplier=state.active.multiplier + pull.weights)
        state, target, noise = state._replace(active=active), target - pull.rest, pull.noise
    return norm(_refined(state, target).x - state.x), _sensitivity(state, x) + noise


def _held_pull(pool: Pool, state: State, target: Array) -> Pull | None:
    if state.held is None or pool.rows is None:
        return None
    decompose = functools.partial(_decompose, state, refine=True)
    size = jnp.maximum(norm(target), 1)
    return split_pull(state.held[: pool.row_count], pool.rows.matrix, size, decompose)


def _filled(held: Array, constraints: Constraint, where: Any) -> Array:
    """Holds constraints at their caps."""
    places = (
        jnp.atleast_1d(constraints.number)[:, None] == jnp.arange(len(held), dtype=jnp.int32)[None]
    )
    gains = jnp.where(where, constraints.sign * constraints.cap, 0)
    return held + jnp.sum(jnp.where(places, jnp.atleast_1d(gains)[:, None], 0), axis=0)


def _refined(state: State, target: Array) -> State:
    """Takes a step of iterative refinement on x and the multipliers."""
    active, basis = state.active, state.dual_basis
    imbalance = target - state.x - active.multiplier @ active.normal
    # Within its rounding, an entry of the target has no more to say. A mask then harms no other.
    imbalance = jnp.where(jnp.abs(imbalance) <= epsilon(target) * jnp.abs(target), 0, imbalance)
    weights = basis @ imbalance
    active = active._replace(multiplier=active.multiplier + weights)
    x = state.x + (imbalance - weights @ active.normal)
    return _correct(state._replace(x=x, active=active), jnp.array(True))


def _sensitivity(state: State, x: Array) -> Array:
    """Estimates how far the answer x would move if the active rows were rounded once more."""
    active, basis = state.active, state.dual_basis
    # The entries of bounds, and of rows like them, are exact.
    exact = jnp.count_nonzero(active.normal, axis=1) == 1
    sizes = jnp.where(exact[:, None], 0, jnp.abs(active.normal))
    misfits = (sizes @ jnp.abs(x))[:, None] * basis
    forces = jnp.abs(active.multiplier) @ sizes
    free = jnp.clip(1 - jnp.sum(basis * active.normal, axis=0), 0, 1)
    # That share of each entry is known only to the rounding of W.
    free = jnp.where(free > _REFINEMENTS * epsilon(x), free, 0)
    return epsilon(x) / 2 * jnp.sqrt(jnp.sum(misfits**2) + dot(free, forces**2))


def _factorised(state: State) -> tuple[State, Array]:
    """Computes W from the normals, and says which of them depend on earlier ones."""
    order = jnp.argsort(state.active.sign == 0, stable=True)
    active = jax.tree.map(lambda field: field[order], state.active)
    basis, dependent = _dual_basis(active.normal)
    return state._replace(active=active, dual_basis=basis), dependent & (active.sign != 0)


@one_at_a_time
def _dual_basis(normals: Array) -> tuple[Array, Array]:
    orthogonal, triangle = jnp.linalg.qr(normals.T)
    dependent = jnp.abs(jnp.diagonal(triangle)) <= epsilon(normals) ** _REFINED_DEPENDENT_POWER
    identity = jnp.eye(len(triangle), dtype=normals.dtype)
    triangle = jnp.where(dependent[:, None] | dependent[None], identity, triangle)
    basis = jax.scipy.linalg.solve_triangular(triangle, orthogonal.T)
    return jnp.where(dependent[:, None], 0, basis), dependent


def _choose(pool: Pool, state: State, needed: Array) -> State:
    """Where needed, makes the most violated constraint the entering one."""
    values, (lower, upper) = pool.values(state.x), pool.limits(state.held)
    excess = jnp.maximum(values - upper, lower - values)
    if pool.margins is not None:
        excess -= pool.margins
    worst = folded_max(excess)
    # One integer reduction finds both the constraint and its side; argmax is slow on a CPU.
    codes = 2 * jnp.arange(pool.size, dtype=jnp.int32) + (values > upper).astype(jnp.int32)
    code = folded_max(jnp.where(excess == worst, codes, 0))
    found = pool.constraint(
        code >> 1, (2 * (code & 1) - 1).astype(worst.dtype), state.x, state.held
    )
    solved = needed & ~(worst > state.threshold)
    return state._replace(
        entering=select(needed, found, state.entering),
        phase=jnp.where(solved, Phase.SOLVED.value, state.phase),
    )


def _decompose(state: State, normal: Array, refine: bool) -> tuple[Array, Array]:
    """Splits a vector into a combination of the active normals and an orthogonal rest."""
    normals, basis = state.active.normal, state.dual_basis
    weights = basis @ normal
    rest = normal - weights @ normals
    if refine:
        # W can drift out of the span of N; going through N twice measures the rest against N.
        weights = weights + basis @ ((normals @ rest) @ basis)
        rest = normal - weights @ normals
        rest = rest - (normals @ rest) @ basis
    return weights, rest


def _correct(state: State, needed: Array) -> State:
    """Moves x back onto the active constraints."""
    active = state.active
    move = jnp.where(needed, active.normal @ state.x - active.offset, 0) @ state.dual_basis
    active = active._replace(multiplier=active.multiplier + state.dual_basis @ move)
    return state._replace(x=state.x - move, active=active)


def _put(active: Constraint, where: Array, new: Constraint) -> Constraint:
    def put(field: Array, value: Array) -> Array:
        return jnp.where(where.reshape(-1, *[1] * value.ndim), value[None], field)

    return jax.tree.map(put, active, new)


def _vacate(active: Constraint, where: Array) -> Constraint:
    return _put(active, where, jax.tree.map(lambda field: jnp.zeros_like(field[0]), active))


def _scatter(pool: Pool, state: State, active: Array, entering: Array) -> Array:
    numbers = jnp.arange(pool.size, dtype=jnp.int32)
    result = jnp.where(numbers == state.entering.number, state.entering.sign * entering, 0)
    return result.at[state.active.number].add(state.active.sign * active)
