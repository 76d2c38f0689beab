"""Finds where a `Smooth` cost is defined: a point to start from, and the bounds of its domain."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._cones.semidefinite import Semidefinite
from jaxsip._linalg.arithmetic import epsilon, largest, probe
from jaxsip._linalg.sparse import places_of
from jaxsip._problem.implied_bounds import ImpliedBounds, implies_bounds
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.smooth import SmoothFunction, Transposition
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Precision
from jaxsip._qp.constraints import Bounds

# The middle of the bounds and sets is the mean projection of this many pairs of opposite points.
_PROBES = 2
# The start is tried at these shares of the way from their edge to that middle.
_SHARES = 0.25 ** np.arange(8)
# A share is too long if the gradient there exceeds that at the next one by this factor. The
# gradient of a quadratic grows by four at most, and that of an exponential without limit.
_STEEPER = 30
# The margin beside a bound at zero is this share of the default `atol`, or less for a small x.
_MARGIN = 0.01
# Beside any other bound it is this many roundings. Nearer than that, the rounding of x would
# explain the whole gradient of a logarithm, and the judge could not refuse such a point.
_MARGIN_ROUNDINGS = 32


class Placed(NamedTuple):
    """A function with its domain, a point within that, and whether such a point was found."""

    function: SmoothFunction
    start: Array
    found: Array


def placed(function: SmoothFunction, terms: ByKind[Term], x0: Array, size: Array) -> Placed:
    """`size` is that of a typical entry of x, as far as x0 and the sets tell."""
    if (transposition := _transposition(terms, x0)) is not None:
        function = dataclasses.replace(function, transposition=transposition, pattern=None)

    def steepness(x: Array) -> Array:
        value, gradient = jax.value_and_grad(function.frozen().unextended)(x)
        return jnp.where(jnp.isfinite(value), largest([jnp.abs(gradient)], x), jnp.inf)

    if not implies_bounds(terms):
        return Placed(function, x0, steepness(x0) < jnp.inf)
    implied = ImpliedBounds.of(terms)
    edge = implied.held(x0)
    signs = jax.vmap(lambda k: jnp.sign(probe(x0.size, x0.dtype, k)))(jnp.arange(_PROBES))
    outside = edge[None] + size * jnp.concatenate([signs, -signs])
    middle = jnp.mean(lax.map(implied.held, outside), axis=0)
    starts = edge[None] + _SHARES[:, None].astype(x0.dtype) * (middle - edge)[None]
    edges = _on_and_beyond(implied.bounds, middle, size)

    tried = lax.map(steepness, jnp.concatenate([starts, x0[None], edges]))
    of_starts, of_x0, of_edges = jnp.split(tried, [len(starts), len(starts) + 1])
    following = jnp.append(of_starts[1:], jnp.inf)
    usable = (of_starts < jnp.inf) & (of_starts <= _STEEPER * following)
    start = jnp.where(jnp.any(usable), starts[jnp.argmax(usable)], x0)
    if implied.bounds is not None:
        needed = jnp.any(of_edges == jnp.inf)
        function = dataclasses.replace(function, inside=_narrowed(implied.bounds, size, needed))
    return Placed(function, start, jnp.any(usable) | (of_x0[0] < jnp.inf))


def _on_and_beyond(bounds: Bounds | None, middle: Array, size: Array) -> Array:
    """Returns points at which a function that needs these bounds is not finite."""
    if bounds is None:
        return middle[None][:0]
    ends = [bounds.lower, bounds.lower - size, bounds.upper, bounds.upper + size]
    return jnp.stack([jnp.where(jnp.isfinite(end), end, middle) for end in ends])


def _narrowed(bounds: Bounds, size: Array, needed: Array) -> Bounds:
    """Moves the bounds in by the margin. Unless they are `needed`, they become infinite."""
    least = _MARGIN * Precision.of(size.dtype).atol * jnp.minimum(size, 1)

    def moved(bound: Array, inward: int) -> Array:
        margin = least + _MARGIN_ROUNDINGS * epsilon(bound) * jnp.abs(bound)
        # An entry whose bounds are equal still gets the margin, since that bound may be singular.
        is_open = needed & jnp.isfinite(bound) & ((bounds.upper > bounds.lower) | (inward > 0))
        return jnp.where(is_open, bound + inward * margin, -inward * jnp.inf)

    return Bounds(moved(bounds.lower, 1), moved(bounds.upper, -1))


def _transposition(terms: ByKind[Term], like: Array) -> Transposition | None:
    found, identity = (
        None,
        Transposition(jnp.arange(like.size, dtype=np.int32), jnp.ones_like(like)),
    )
    for term in terms.nonpolyhedral:
        cone = term.conic and term.conic.cone
        if not (isinstance(cone, Semidefinite) and term.geometry.flat_sided and not term.soft):
            continue
        blocks = np.arange(like.size) if term.blocks is None else places_of(term.blocks)
        entries = blocks.reshape(-1, cone.order, cone.order, 1 + cone.complex)
        places, signs = found or identity
        found = Transposition(
            places.at[entries].set(entries.swapaxes(1, 2).astype(np.int32)),
            signs.at[entries[..., 1:]].set(-1),
        )
    return found
