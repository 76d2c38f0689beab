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
from jaxsip._problem.kinds import Duals
from jaxsip._problem.task import Task
from jaxsip._problem.terms import NOISE_ROUNDINGS, BoundTerm, Cuts, RowTerm, join
from jaxsip._solution import Certificate, Status

# A projection must break convexity by eps to this power, relatively, to be blamed. Less could be
# the inexactness of a projection that is itself computed by iteration.
_CONVEXITY_POWER = 0.3
# A cut is turned by at most eps to this power to make the normals cancel.
_BALANCE_POWER = 0.4
# Recession is tested at the distance travelled over this slope, after this many projections.
_RECESSION_SLOPE = 0.01
_RECESSION_STEPS = 8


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
    rounding = task.rounding(x) + NOISE_ROUNDINGS * epsilon(x) * distance
    cancels = norm(total) <= task.precision.cancellation * weight
    return cancels & (excess > weight * jnp.maximum(task.tolerance(x), rounding))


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
            apart = ~found & (gaps[entry] > 2 * task.tolerance(task.start))
            half = jnp.where(apart & (jnp.arange(term.size) == entry), 0.5, 0).astype(gaps.dtype)
            for dual in (half, -half):
                own_normals, own_offsets = _by_box(term, dual)
                normals = normals.at[np.array(term.box_owners)].add(own_normals)
                offsets = offsets.at[np.array(term.box_owners)].add(own_offsets)
            found |= apart
    conflict = jnp.any(normals != 0, axis=1) | (offsets != 0)
    return found, dataclasses.replace(result, conflict=conflict, normals=normals, offsets=offsets)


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
    size, found = jnp.maximum(task.reach, task.scale(x)), jnp.array(False)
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
