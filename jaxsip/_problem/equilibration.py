"""Chooses a unit for each variable of a cost, so that the user's units do not matter.

The solvers work on z = x / scales. The scales equilibrate the columns of the constraints and of the
cost's Hessian. They are powers of two, so the change is exact: a bound that z meets, x meets too.
They depend on matrices alone, so a batch that shares those shares its factorisations as before.

A set that acts on x itself, such as a ball or a `Sublevel`, has no columns. It fixes the relative
units of its entries, which keep a scale of one.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, norm, probe
from jaxsip._linalg.sparse import Matrix, column_sums, columns_times, mapped, places_of
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.objective import Objective
from jaxsip._problem.terms import ENDLESS, Term
from jaxsip._qp.constraints import Bounds, Rows
from jaxsip._sets.lifting import composed
from jaxsip._sets.parts import Projected
from jaxsip._solution import Certificate
from jaxsip._tracing.instances import any_instance

# A column within this many powers of two of the typical one is left alone. The solvers cope with
# that much, and a problem that is well scaled then takes a single pass.
_SLACK = 3
# Dense rows need one pass. Along sparse ones, each pass carries a scale one row farther.
_MAX_PASSES = 8
# A scale is at most the largest float to this power, so that the square of z cannot overflow.
_RANGE_POWER = 0.2
# The columns of a linear function are estimated from this many products.
_PROBES = 4


def scales_for(cost: Objective, terms: Sequence[Term]) -> Array | None:
    """Returns the scales, or None where they are known to be all one."""
    cost, terms, like = lax.stop_gradient((cost, list(terms), cost.linear))
    pinned = _pinned(terms, like.size)
    squares = [mapped(jnp.square, term.matrix) for term in terms if isinstance(term, RowTerm)]
    squares += [_column_squares(term, like)[None] for term in terms if term.linear_map is not None]
    squares += [cost.diagonal[None]] if cost.curved else []
    if not squares or (isinstance(pinned, np.ndarray) and pinned.all()):
        return None
    most = int(_RANGE_POWER * jnp.finfo(like.dtype).maxexp)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        powers, _, passes = state
        sizes = [_mean_squares(own, jnp.exp2(2 * powers)) for own in squares]
        total = divide(sum(sizes), sum((own > 0).astype(like.dtype) for own in sizes))
        used, logs = total > 0, jnp.log2(jnp.where(total > 0, total, 1)) / 2
        usual = used & jnp.where(jnp.any(used & pinned), pinned, True)
        excess = logs - divide(jnp.sum(jnp.where(usual, logs, 0)), jnp.sum(usual, dtype=logs.dtype))
        change = jnp.where(used & ~pinned & (jnp.abs(excess) > _SLACK), jnp.round(excess), 0)
        after = jnp.clip(powers - change, -most, most)
        return after, jnp.any(after != powers), passes + 1

    powers, _, _ = lax.while_loop(
        lambda state: any_instance(state[1]) & (state[2] < _MAX_PASSES),
        improve,
        (jnp.zeros_like(like), jnp.array(True), jnp.int32(0)),
    )
    return _power_of_two(powers)


def _power_of_two(powers: Array) -> Array:
    """Writes the exponent's bits, since `exp2` may be a rounding off."""
    kind = jnp.finfo(powers.dtype)
    bits = (powers.astype(f"int{kind.bits}") + (kind.maxexp - 1)) * (1 << kind.nmant)
    return lax.bitcast_convert_type(bits, powers.dtype)


def _pinned(terms: Sequence[Term], size: int) -> Any:
    """Marks the entries on which a set or a function acts directly."""
    pinned: Any = np.zeros(size, bool)
    for term in terms:
        if isinstance(term, RowTerm | BoundTerm) or term.linear_map is not None:
            continue
        if term.blocks is None:
            return np.ones(size, bool)
        places = places_of(term.blocks).ravel()
        library: Any = np if isinstance(places, np.ndarray) else jnp
        pinned = pinned | library.isin(np.arange(size), places)
    return pinned


def _column_squares(term: Term, like: Array) -> Array:
    def squares(variant: Array) -> Array:
        return term.pull(like, probe(term.size, like.dtype, variant)) ** 2

    return jnp.sum(jax.vmap(squares)(jnp.arange(_PROBES, dtype=jnp.int32)), axis=0)


def _mean_squares(squares: Matrix, weights: Array) -> Array:
    """Returns the mean over each column's non-zeros, once that of each row is scaled to one.

    So a matrix of ones and zeros is in balance whatever its pattern. A row with a single entry is a
    bound, and says nothing of units.
    """
    pattern = mapped(lambda entries: (entries > 0).astype(entries.dtype), squares)
    counts = pattern @ jnp.ones_like(weights)
    counts = jnp.where(counts > 1, counts, 0)
    sums = divide(counts, squares @ weights) @ squares
    return weights * divide(sums, jnp.sign(counts) @ pattern)


def restated(part: Any, scales: Array) -> tuple[Any, Array]:
    """Returns a part on z, and what its duals are multiplied by to be the user's."""
    match part:
        case Bounds(lower, upper, caps):
            ends = (jnp.where(jnp.abs(end) < ENDLESS, end / scales, end) for end in (lower, upper))
            return Bounds(*ends, None if caps is None else caps * scales), 1 / scales
        case Rows(matrix):
            part = dataclasses.replace(part, matrix=columns_times(matrix, scales))
        case Projected(linear=Partial() as linear, matrix=matrix):
            matrix = None if matrix is None else columns_times(matrix, scales)
            linear = composed(linear, Partial(jnp.multiply, scales))
            part = dataclasses.replace(part, linear=linear, matrix=matrix)
    return part, jnp.ones((), scales.dtype)


def largest_in_rows(terms: Sequence[Term], scales: Array) -> Array:
    """Returns the most by which a violation in z can understate that in x, or one."""
    if any(term.linear_map is not None for term in terms):
        return jnp.maximum(jnp.max(scales), 1)
    rows = (column_sums(abs(term.matrix)) for term in terms if isinstance(term, RowTerm))
    return jnp.max(jnp.where(sum(rows, jnp.zeros_like(scales)) > 0, jnp.maximum(scales, 1), 1))


def dual_factor(term: Term, given: Term, scales: Array) -> Array | float:
    """Returns what takes the duals of rows or bounds on z to those of the `given` term on x."""
    if isinstance(term, RowTerm) and isinstance(given, RowTerm):
        return term.factors / given.factors
    return 1 / scales if isinstance(term, BoundTerm) else 1.0


def certificate_on_x(proof: Certificate, scales: Array) -> Certificate:
    normals, direction = proof.normals / scales[None], proof.direction * scales
    share = divide(jnp.sum(norm(proof.normals)), jnp.sum(norm(normals)), 1)
    return Certificate(
        proof.conflict,
        share * normals,
        share * proof.offsets,
        share * proof.multipliers,
        divide(direction, norm(direction)),
    )
