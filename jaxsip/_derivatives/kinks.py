"""Restates `Sublevel` functions, at a kink, as the smooth pieces that meet there.

One gradient does not describe a set at a kink, so the derivative rule cannot use the function
itself. But a tiny shift d puts x on one side of the kink, where f(x + d) is smooth in x and in the
parameters. Wolfe's method collects sides until their gradients account for the functions' A' y:
each round looks in the direction of what is left of that normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._judge.candidate import Candidate
from jaxsip._judge.nearness import kkt_residual
from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, probe
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._qp import active_set
from jaxsip._qp.constraints import Rows
from jaxsip._tracing.instances import any_instance, select
from jaxsip._tracing.rare import rarely

# At most n sides can be needed. Every instance holds them, kink or no kink, so they get only this
# many numbers: all n up to 140 dimensions, which is beyond where the solver settles on such kinks.
_MAX_ENTRIES = 20_000
# Wolfe's method may drop a side and find it again, so it gets this many rounds for each slot.
_ROUNDS_PER_SIDE = 10
# The shift is this many tolerances, which is enough to cross a kink that the solver has settled on.
_SHIFT = 10
# The normal is turned by eps to this power, since a symmetric one could be made of too few sides.
_TURN_POWER = 0.35
# A shift is slanted by this much, which keeps it off the kinks that its direction runs along.
_SLANT = 1e-2


class Sides(NamedTuple):
    """Slots, of which those with a positive multiplier are in use.

    Attributes:
        shifts: Where each side lies, relative to x.
        outputs: Which value of the functions, counted over all of them, each side belongs to.
        normals: The gradients there.
        multipliers: Their shares of the normal.
        rest: What they leave of it.
    """

    shifts: Array
    outputs: Array
    normals: Array
    multipliers: Array
    rest: Array


class _Search(NamedTuple):
    sides: Sides
    running: Array
    rounds: Array


def _allowance(problem: Problem, x: Array) -> Array:
    """Returns how much of the normal at x may stay unexplained."""
    return 10 * jnp.maximum(
        problem.precision.accuracy * problem.residual_scale(x), problem.tolerance(x)
    )


def on_kink(problem: Problem, x: Array, duals: Duals) -> Array:
    """Says whether the gradients at x fail to explain the answer, or jump there."""
    shift, least_turn = _resolution(problem, x)
    levels = [(t, y) for t, y in zip(problem.terms_at(x), duals, strict=True) if not t.linear]

    def normal(side: Array) -> Array:
        point = x + side * shift * _unit(probe(x.size, x.dtype))
        return sum((term.adjoint(point, dual) for term, dual in levels), jnp.zeros_like(x))

    sums = lax.map(normal, jnp.array([-4, -1, 1, 4], x.dtype))
    near, far = norm(sums[2] - sums[1]), norm(sums[3] - sums[0])
    # Curvature, unlike a kink, turns the gradient in proportion to the shift.
    jumps = (near > least_turn * norm(sums[1])) & (near > far / 2)
    for term, _ in levels:
        # At the edge of a domain the gradient turns sharply, but its bounds account for that.
        jumps &= True if term.domain is None else ~term.domain.needed  # type: ignore[attr-defined]
    if not problem.objective.unit_hessian:
        sums = (t.adjoint(x, y) for t, y in zip(problem.terms_at(x), duals, strict=True))
        return jumps | (norm(problem.negative_gradient(x) - sum(sums)) > _allowance(problem, x))
    return jumps | (kkt_residual(problem, Candidate(x, duals)) > _allowance(problem, x))


def find_sides(problem: Problem, x: Array, duals: Duals, needed: Array) -> tuple[Sides, Array]:
    """Returns the sides, and whether they account for the normal."""
    terms, normal = problem.terms_at(x), problem.negative_gradient(x)
    levels = [term for term in terms if not term.linear]
    for term, dual in zip(terms, duals, strict=True):
        normal -= term.adjoint(x, dual) if term.linear else 0
    generic, (shift, least_turn) = _unit(probe(x.size, x.dtype)), _resolution(problem, x)
    turn = epsilon(x) ** _TURN_POWER * norm(normal)
    normal += turn * generic
    touching = _values(levels, x) >= -shift
    count = min(x.size + 1, max(_MAX_ENTRIES // x.size, 3))

    def add(carry: _Search) -> _Search:
        sides, running, rounds = carry
        direction = _unit(sides.rest)
        step = shift * (direction + _SLANT * jnp.roll(generic, rounds))
        normals = jnp.concatenate([t.normals(x + step, jnp.ones(t.size, x.dtype)) for t in levels])
        slopes = jnp.where(touching & jnp.isfinite(norm(normals)), _unit(normals) @ direction, 0)
        output, slot = jnp.argmax(slopes), jnp.argmin(sides.multipliers)
        # A gradient that is merely turned by curvature belongs to a side that is known already.
        running &= (slopes[output] > least_turn) & (norm(sides.rest) > least_turn * turn)
        rows = sides.normals.at[slot].set(normals[output])
        grown = Sides(
            sides.shifts.at[slot].set(step),
            sides.outputs.at[slot].set(output.astype(jnp.int32)),
            rows,
            *_share(rows, normal),
        )
        return _Search(select(running, grown, sides), running, rounds + 1)

    def unfinished(carry: _Search) -> Array:
        return any_instance(carry.running) & (carry.rounds < _ROUNDS_PER_SIDE * count)

    blank = jnp.zeros((count, x.size), x.dtype)
    sides = Sides(
        shifts=blank,
        outputs=jnp.zeros(count, jnp.int32),
        normals=blank,
        multipliers=blank[:, 0],
        rest=normal,
    )
    first = _Search(sides, needed, jnp.int32(0))
    sides, running, _ = rarely(needed, lambda: lax.while_loop(unfinished, add, first), first)
    return sides, ~needed | ~running & (norm(sides.rest) <= turn + _allowance(problem, x))


def as_term(sides: Sides, terms: ByKind[Term], x: Array, size: Array) -> LevelTerm:
    """Returns the sides as constraints: those in use are active at x, the others `size` away."""
    levels = [term for term in terms if not term.linear]
    # An unused slot looks where a used one does, so that it meets no NaN of its own.
    used = sides.multipliers > 0
    slots = jnp.where(used, jnp.arange(len(used)), jnp.argmax(sides.multipliers))
    where = sides.shifts[slots], sides.outputs[slots]
    at_x = lax.stop_gradient(_on_sides(levels, *where, jnp.zeros_like(size), x))
    function = Partial(_on_sides, levels, *where, at_x + jnp.where(used, 0, size))
    return LevelTerm.of(function, magnitude=size, owners=(-1,) * len(used))


def by_output(sides: Sides, terms: ByKind[Term], duals: Duals) -> Duals:
    """Adds the multipliers of the sides, which end the `duals`, to those of their outputs."""
    *own, of_sides = duals.polyhedral + duals.nonpolyhedral
    own, start = own + list(duals.listed), 0
    for k, term in enumerate(terms):
        if not term.linear:
            mine = sides.outputs[None] - start == jnp.arange(term.size, dtype=jnp.int32)[:, None]
            own[k], start = (
                own[k] + jnp.sum(jnp.where(mine, of_sides[None], 0), axis=1),
                start + term.size,
            )
    return terms.like(own)


def _on_sides(levels: list[Term], shifts: Array, outputs: Array, offsets: Array, x: Array) -> Array:
    values = jax.vmap(lambda shift, output: _values(levels, x + shift)[output])(shifts, outputs)
    return values - offsets


def _values(levels: list[Term], x: Array) -> Array:
    return jnp.concatenate([term.apply(x) for term in levels])


def _resolution(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Returns the shift, and an angle well above what ordinary curvature makes of it."""
    size = jnp.maximum(problem.residual_scale(x), problem.scale)
    shift = _SHIFT * jnp.maximum(problem.tolerance(x), problem.precision.rtol * size)
    return shift, 3 * jnp.sqrt(divide(shift, size))


def _share(normals: Array, normal: Array) -> tuple[Array, Array]:
    """Splits a vector into a non-negative combination of the normals and the shortest rest."""
    lengths = norm(normals)
    rows = Rows(_unit(normals), None, jnp.zeros_like(lengths))
    noise = 10 * epsilon(normal) * jnp.sqrt(dot(normal, normal))
    found = active_set.project_onto_rows(
        rows, normal, noise, noise, _ROUNDS_PER_SIDE * len(normals)
    )
    return divide(found.multipliers, lengths), found.point


def _unit(vectors: Array) -> Array:
    return divide(vectors, norm(vectors)[..., None])
