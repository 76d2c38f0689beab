"""What the exponential and the power cone share: the scaling and corrector of Dahl and Andersen.

A cone gives a barrier f of degree three. With g = -f'(s), and h the point at which -f'(h) = z, the
central path has z = m g and s = m h for m = s . z / 3. The inverse of the scaling is m f''(s),
after the BFGS update that makes it take s to z and h to g.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._cones.base import Cone, Pair, Recovery, Scaling, inner
from jaxsip._linalg.arithmetic import divide, epsilon

# The barrier's degree, which is also the number of entries in a cone.
_DEGREE = 3
# Closer to the central path than eps to this power, h is too nearly parallel to s to add anything.
_CENTRAL_POWER = 0.25
# The step to the boundary is sought among those whose odds, length / (1 - length), lie between this
# number and its inverse.
_MOST_ODDS = 1e3
# This many bisections find the odds to a quarter. Stopping that much short keeps a pair central.
_BISECTIONS = 6
# Even a long step goes only this share of the way. These cones lose their centring sooner than the
# symmetric ones do, and regaining it costs more steps than this does.
_TO_BOUNDARY = 0.96


class Nonsymmetric(Cone):
    """A cone of three entries, known by its barrier."""

    dual_depth = _DEGREE - 1

    def project(self, point: Array) -> Array:
        """Projects one point. Here the cone's own arrays are scalars."""
        raise NotImplementedError

    def contains(self, pair: Pair) -> Array:
        """Says whether the slacks are inside the cone, and the multipliers inside its dual."""
        raise NotImplementedError

    def gradient(self, slacks: Array) -> Array:
        """Returns g."""
        raise NotImplementedError

    def conjugate(self, multipliers: Array) -> Array:
        """Returns h. A few digits are enough, as long as h . z is exactly three."""
        raise NotImplementedError

    def hessian_terms(self, slacks: Array) -> list[Array]:
        """Returns vectors whose outer products sum to f''(s)."""
        raise NotImplementedError

    def scaling(self, pair: Pair) -> "_Secant":
        return _Secant(self, pair)

    def split(self, difference: Array) -> Pair:
        shape = difference.shape[1:]
        cones = jax.tree.map(lambda own: jnp.broadcast_to(own, shape).ravel(), self)
        project = jax.vmap(type(self).project, (0, 1), 1)
        slacks = project(cones, difference.reshape(_DEGREE, -1)).reshape(difference.shape)
        return Pair(slacks, slacks - difference)


class _Factor(NamedTuple):
    """A matrix as L D L'. The first axis of each array runs over the three pivots."""

    columns: Array
    inverse_rows: Array
    diagonal: Array


def _factorised(terms: Array) -> _Factor:
    """Factorises a sum of outer products from their vectors, without forming the sum.

    This is Gram-Schmidt on the rows of the matrix whose columns they are, longest row first.
    """
    places = lax.broadcasted_iota(np.int32, terms.shape[1:], 0)

    def eliminate(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, _Factor]:
        terms, inverse, squares = carry
        longest = _largest(squares)
        row = _picked(longest, terms.swapaxes(0, 1))
        pivot, overlaps = _picked(longest, squares[:, None]), _combined(terms, row)
        column = overlaps / jnp.where(places == longest, overlaps, pivot)
        inverse_row = _picked(longest, inverse)
        terms = jnp.where((places == longest)[None], 0, terms - column[None] * row[:, None])
        inverse -= column[:, None] * inverse_row[None]
        return (terms, inverse, inner(terms, terms)[0]), _Factor(column, inverse_row, pivot[0])

    identity = (places[:, None] == places[None]).astype(terms.dtype)
    return lax.scan(eliminate, (terms, identity, inner(terms, terms)[0]), length=_DEGREE)[1]


def _largest(squares: Array) -> Array:
    first, second, third = squares
    return jnp.where(
        first >= jnp.maximum(second, third), np.int32(0), 1 + (second < third).astype(np.int32)
    )[None]


def _picked(place: Array, rows: Array) -> Array:
    return jnp.where(place == 0, rows[0], jnp.where(place == 1, rows[1], rows[2]))


def _products(vectors: Array, other: Array) -> Array:
    """Returns the inner product of each vector with the other."""
    return inner(vectors.swapaxes(0, 1), other[:, None])[0]


def _combined(vectors: Array, weights: Array) -> Array:
    return inner(vectors, weights[:, None])[0]


class _Secant(Scaling):
    """The inverse of H is L D L', so T is L' and the softness is the inverse of D."""

    def __init__(self, cone: Nonsymmetric, pair: Pair) -> None:
        self.cone, self.pair = cone, pair
        slacks, multipliers = pair
        self.gradient, terms = cone.gradient(slacks), jnp.stack(cone.hessian_terms(slacks))
        self.product = product = inner(slacks, multipliers) / _DEGREE
        off_slacks = slacks - product * cone.conjugate(multipliers)
        off_multipliers = multipliers - product * self.gradient
        off = inner(off_slacks, off_multipliers)
        counts = off > epsilon(off) ** _CENTRAL_POWER * product
        off_slacks = jnp.where(counts, off_slacks, 0)
        terms = _without(off_slacks, _without(slacks, terms))
        secants = (
            multipliers * lax.rsqrt(_DEGREE * product),
            jnp.where(counts, off_multipliers * lax.rsqrt(off), 0),
        )
        self.factor = _factorised(
            jnp.concatenate([jnp.stack(secants), jnp.sqrt(product)[None] * terms])
        )
        self.softness = 1 / self.factor.diagonal

    def mixed(self, rows: Array) -> Array:
        return _products(self.factor.columns, rows)

    def unmixed(self, multipliers: Array) -> Array:
        return _combined(self.factor.columns, multipliers)

    def correction(self, product: Array, predicted: Pair) -> Array:
        """It is half the barrier's third derivative along both changes, and is mixed already."""

        def slope(point: Array) -> Array:
            return jax.jvp(self.cone.gradient, (point,), (predicted.slacks,))[1]

        # That of the multipliers enters times the inverse of f''(s). In its place stands m H, for
        # which the predictor's own equation gives the product.
        along = -self.product * (self.pair.slacks + predicted.slacks)
        third = jax.jvp(slope, (self.pair.slacks,), (along,))[1]
        excess = third / 2 - product * self.gradient
        return self.softness * _products(self.factor.inverse_rows, excess)

    def right_side(
        self, residual: Array, weight: Array, correction: Array
    ) -> tuple[Array, Recovery]:
        slacks = self.pair.slacks

        def recovered(dual: Array, _: Array) -> Pair:
            change = _combined(self.factor.inverse_rows, self.softness * dual - correction)
            return Pair(change - weight * slacks, -self.unmixed(dual))

        return self.mixed(residual - weight * slacks) - correction, recovered

    def decrease(self, change: Pair) -> Array:
        def bisect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            odds, factor = carry
            length = odds * factor / (1 + odds * factor)
            moved = Pair(
                *(own + length * step for own, step in zip(self.pair, change, strict=True))
            )
            return jnp.where(self.cone.contains(moved)[None], odds * factor, odds), jnp.sqrt(factor)

        least = jnp.full_like(self.softness[:1], 1 / _MOST_ODDS)
        odds, _ = lax.fori_loop(
            0, _BISECTIONS, bisect, (least, jnp.asarray(_MOST_ODDS, least.dtype))
        )
        return jnp.where(odds > least, (1 + 1 / odds) / _TO_BOUNDARY, jnp.inf)


def _without(vector: Array, terms: Array) -> Array:
    """Given the terms of F, returns those of F - F v v' F / (v' F v), which takes v to zero."""
    overlaps = _products(terms, vector)
    image = divide(_combined(terms, overlaps), inner(overlaps, overlaps))
    return terms - overlaps[:, None] * image[None]
