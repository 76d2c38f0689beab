"""Builds certificates of emptiness, and decides when one is good enough.

Weighted cuts whose normals sum to r and whose excesses at x sum to g prove that no common point
lies within g / norm(r) of x. We call the sets disjoint only when r is zero within rounding, so
that a wedge, however far away its tip, is never mistaken for a gap that floats can tell from it.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm, probe
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.task import Task
from jaxsip._problem.terms import NOISE_ROUNDINGS, BoundTerm, Cuts, RowTerm, join
from jaxsip._solution import Certificate, Status
from jaxsip._tracing.instances import only_if

# A projection must break convexity by eps to this power, relatively, to be blamed. Less could be
# the inexactness of a projection that is itself computed by iteration.
_CONVEXITY_POWER = 0.3
# A cut is turned by at most eps to this power to make the normals cancel.
_BALANCE_POWER = 0.4
# Recession is tested at the distance travelled over this slope, after this many projections.
_RECESSION_SLOPE = 0.01
_RECESSION_STEPS = 8
# Iterates are still leaving if the sets lie this share of the way travelled farther on. A user's
# sets may close in exponentially, and then each cut reaches only a little way.
_STILL_TO_GO = 0.25
_STILL_TO_GO_BY_USERS = 0.02
# An entry of the summed normal counts as cancelled below this share of what was summed.
_ENTRY_CANCELLATION = 1e-3
# A way out of a gap is tried at these shares of its length, since curved sets turn away from it.
_WAY_SHARES = (1.0, 0.25, 0.05)


def blank(task: Task) -> Certificate:
    x, count = task.start, task.set_count
    listed = sum(p >= 0 for t in task.terms if isinstance(t, RowTerm) for p in t.positions)
    zeros = [jnp.zeros(shape, x.dtype) for shape in ((count, x.size), count, listed, x.size)]
    return Certificate(jnp.zeros(count, bool), *zeros)


def summed(cuts: Sequence[Cuts]) -> tuple[Array, Array]:
    """Returns the sum of all the normals and the sum of all the excesses."""
    total = jnp.sum(jnp.stack([jnp.sum(cut.normals, axis=0) for cut in cuts]), axis=0)
    return total, jnp.sum(jnp.concatenate([cut.excess for cut in cuts]))


def balanced(task: Task, x: Array, cuts: Sequence[Cuts]) -> list[Cuts]:
    """Makes normals that nearly cancel do so exactly, where a bounded set is among them.

    A set within a distance D of the origin still lies in its cut when the normal changes by r,
    if the cut also retreats by D norm(r).
    """
    total, _ = summed(cuts)
    result = []
    for term, cut in zip(task.terms, cuts, strict=True):
        if term.extent is not None:
            lengths = norm(cut.normals)
            # A set that plays no part must not be drawn into the conflict.
            takes = (jnp.arange(len(lengths)) == jnp.argmax(lengths)) & jnp.isfinite(term.extent)
            takes &= norm(total) <= epsilon(x) ** _BALANCE_POWER * lengths
            retreat = jnp.where(takes, dot(total, x) + norm(total) * term.extent, 0)
            cut = Cuts(
                cut.normals - jnp.where(takes[:, None], total[None], 0), cut.excess - retreat
            )
            total = jnp.where(jnp.any(takes), 0, total)
        result.append(cut)
    return result


def proves_empty(
    task: Task, x: Array, cuts: Sequence[Cuts], weight: Array, distance: Array | float = 0.0
) -> Array:
    """Judges weighted cuts at x, made by projecting from up to `distance` away."""
    total, excess = summed(cuts)
    task = task.coarsened()
    scale = task.scale(x)
    for term, cut in zip(task.terms, cuts, strict=True):
        scale = jnp.maximum(
            scale, divide(jnp.sum(jnp.abs(cut.normals) @ task.sizes(term, x)), weight)
        )
    rounding = NOISE_ROUNDINGS * epsilon(x) * (scale + distance)
    cancels = norm(total) <= task.precision.cancellation * weight
    return cancels & (excess > weight * jnp.maximum(task.allowed(scale), rounding))


def uncancelled(cuts: Sequence[Cuts]) -> Array:
    """Returns the entries of the summed normal that are more than rounding at their own scale."""
    total, _ = summed(cuts)
    sizes, _ = summed([Cuts(jnp.abs(cut.normals), cut.excess) for cut in cuts])
    return jnp.where(jnp.abs(total) > _ENTRY_CANCELLATION * sizes, total, 0)


def confirmed(task: Task, status: Array, x: Array, cuts: Sequence[Cuts], duals: Duals) -> Array:
    """Withdraws a claim of emptiness that the sets themselves refute."""
    claimed = status == Status.INFEASIBLE.value
    refuted = only_if(claimed, lambda _: _has_a_way_out(task, x, cuts), jnp.array(False))
    status = jnp.where(refuted, Status.STALLED.value, status)
    return unless_not_convex(task, status, Status.INFEASIBLE, x, duals)


def _has_a_way_out(task: Task, x: Array, cuts: Sequence[Cuts]) -> Array:
    """Says whether a tiny entry of the summed normal, such as a slack's, leads out of a gap.

    If the normals truly cancelled, their weighted violation would be no less anywhere than here.
    """
    rest, (_, excess) = uncancelled(cuts), summed(cuts)
    peak = jnp.max(jnp.abs(rest))
    heading = divide(rest, peak)
    way = -divide(excess, peak * dot(heading, heading)) * heading

    def eases(share: Array) -> Array:
        pairs = zip(task.terms, cuts, strict=True)
        left = [jnp.sum(norm(cut.normals) * t.distances(x + share * way)) for t, cut in pairs]
        return jnp.sum(jnp.stack(left)) < (1 - share / 2) * excess

    return (peak > 0) & jnp.any(lax.map(eases, jnp.array(_WAY_SHARES, x.dtype)))


def still_outside(task: Task, x: Array, duals: Duals) -> Array:
    """Says whether the sets are clearly farther on than x, by the cut that the duals make."""
    pairs = zip(task.terms_at(x), duals, strict=True)
    total, excess = summed([t.supported(x, y, t.project(t.apply(x) + y)) for t, y in pairs])
    share = _STILL_TO_GO if all(term.trusted for term in task.terms) else _STILL_TO_GO_BY_USERS
    ahead = excess > share * norm(total) * norm(x - task.start)
    return jnp.where(jnp.any(joined(duals, x) != 0), ahead, ~task.within(task.gauges(x)))


def from_cuts(
    task: Task, x: Array, cuts: Sequence[Cuts], duals: Duals, weight: Array
) -> Certificate:
    """Sums weighted cuts by set, scaled to a total weight of one.

    Args:
        task: The problem.
        x: The point that the cuts are relative to.
        cuts: For each term, one cut a piece, already weighted.
        duals: For each term, the dual vector behind its cuts.
        weight: Their summed weight.
    """
    result, share = blank(task), divide(1, weight)
    normals, offsets, multipliers = result.normals, result.offsets, result.multipliers
    for term, cut, dual in zip(task.terms, cuts, duals, strict=True):
        owners, own_normals, own_offsets = term.owners, cut.normals, cut.normals @ x - cut.excess
        if isinstance(term, BoundTerm):
            owners, (own_normals, own_offsets) = term.box_owners, _by_box(term, dual)
        if isinstance(term, RowTerm):
            own_offsets = dual * pressed(term, dual)
            listed = np.flatnonzero(np.array(term.positions) >= 0)
            places = np.array(term.positions)[listed]
            multipliers = multipliers.at[places].set((share * dual * term.factors)[listed])
        normals = normals.at[np.array(owners)].add(share * own_normals)
        offsets = offsets.at[np.array(owners)].add(share * own_offsets)
    negligible = task.precision.cancellation
    conflict = (norm(normals) > negligible) | (offsets < -negligible * task.reach)
    return Certificate(conflict, normals, offsets, multipliers, result.direction)


def pressed(term: Any, dual: Array) -> Array:
    """Returns the bound that each multiplier of rows or bounds presses on, or zero."""
    lower = term.upper if term.lower is None else term.lower
    return jnp.where(dual > 0, term.upper, jnp.where(dual < 0, lower, 0))


def at_outset(task: Task, empty: Array) -> tuple[Array, Certificate]:
    """Finds sets that are empty by themselves, and boxes that miss each other."""
    result = blank(task)
    # An empty set lies in every halfspace, 0 . x <= -1 included.
    offsets = -empty.astype(task.start.dtype)
    normals, found = result.normals, jnp.any(empty)
    for term in task.terms:
        if isinstance(term, BoundTerm) and len(term.box_owners) > 1:
            gaps = term.lower - term.upper
            entry = jnp.argmax(gaps)
            apart = ~found & (gaps[entry] > 2 * _allowed_at(task, term, entry))
            half = jnp.where(apart & (jnp.arange(term.size) == entry), 0.5, 0).astype(gaps.dtype)
            for dual in (half, -half):
                own_normals, own_offsets = _by_box(term, dual)
                normals = normals.at[np.array(term.box_owners)].add(own_normals)
                offsets = offsets.at[np.array(term.box_owners)].add(own_offsets)
            found |= apart
    conflict = jnp.any(normals != 0, axis=1) | (offsets != 0)
    return found, dataclasses.replace(result, conflict=conflict, normals=normals, offsets=offsets)


def _allowed_at(task: Task, term: BoundTerm, entry: Array) -> Array:
    return task.coarsened().allowed(task.sizes(term, term.upper)[entry])


def _by_box(term: BoundTerm, dual: Array) -> tuple[Array, Array]:
    """Gives each entry's multiplier to the box with the tightest bound there."""
    tightest = jnp.where(dual > 0, jnp.argmin(term.uppers, axis=0), jnp.argmax(term.lowers, axis=0))
    normals = jnp.where(jnp.arange(len(term.box_owners))[:, None] == tightest[None], dual[None], 0)
    return normals, normals @ pressed(term, dual)


def recession(task: Task, x: Array) -> tuple[Array, Array]:
    """Looks ahead of the iterates for a direction in which every set recedes (Theorem 6.2)."""
    ahead = (x - task.start) / _RECESSION_SLOPE

    def toward_the_sets(_: Array, far: Array) -> Array:
        cut = join([term.cuts(far) for term in task.terms], far).deepest()
        return far - jnp.maximum(cut.excess, 0) @ cut.normals

    # The way from x0 has a part that is only the approach to the sets; this removes it.
    far = lax.fori_loop(0, _RECESSION_STEPS, toward_the_sets, x + ahead)
    length = norm(far - x)
    recedes = (length >= norm(ahead) / 2) & (task.violation(far) <= _RECESSION_SLOPE**2 * length)
    return recedes, divide(far - x, length)


def unless_not_convex(task: Task, status: Array, claim: Status, x: Array, duals: Duals) -> Array:
    """Turns a claim into `INVALID_INPUT` if a user's projection shows itself not convex.

    It projects a few points around x and along the duals, and compares every pair. Finding no
    fault proves nothing, but it catches the usual mistakes, such as a sphere in place of a ball.
    """
    size, found = jnp.maximum(task.reach, norm(x)), jnp.array(False)
    for term, dual in zip(task.terms, duals, strict=True):
        if term.trusted or not term.linear:
            continue
        values = term.apply(x)
        inside = term.project(values)
        outward = term.scaled(divide(size, term.lengths(dual)), dual)
        sideways = size * probe(term.size, x.dtype)
        points = jnp.stack(
            [
                inside + 4 * outward,
                values,
                inside + outward / 100,
                term.apply(task.start),
                inside + sideways,
                inside - sideways,
            ]
        )
        images = lax.map(term.project, points)
        # Every projection onto a convex set has <z - P(z), P(w) - P(z)> <= 0.
        removed = points - images
        overshoot = jnp.einsum("id,ijd->ij", removed, images[None] - images[:, None])
        found |= jnp.any(
            overshoot
            > epsilon(x) ** _CONVEXITY_POWER * size * (size / 100 + norm(removed)[:, None])
        )
    return jnp.where(found & (status == claim.value), Status.INVALID_INPUT.value, status)
