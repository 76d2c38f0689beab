"""Mehrotra's predictor-corrector for a projection or a cost on sparse rows and bounds.

Each constraint on z = C x has two sides, the upper first. A finite side has a slack s and a
multiplier l, both positive, and the method drives their products to zero together. An equality
has neither, and only its signed multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, norm
from jaxsip._linalg.sparse import Sparse
from jaxsip._qp.saddle import Saddle, adjoint_of, values_of

# A step goes this share of the way to the nearest zero of a slack or a multiplier.
_TO_BOUNDARY = 0.99
# Multipliers fall faster than they grow, so they start this many times larger than the slacks.
_FIRST_MULTIPLIER = 30


class Polyhedron(NamedTuple):
    """lower <= C x <= upper, for C the rows of `matrix` and then the identity."""

    matrix: Sparse
    lower: Array
    upper: Array

    @property
    def equal(self) -> Array:
        return self.lower == self.upper

    @property
    def sides(self) -> Array:
        return jnp.isfinite(jnp.stack([self.upper, self.lower])) & ~self.equal[None]

    def room(self, x: Array) -> Array:
        """Returns the slack of each side at x, which is negative where that is violated."""
        values = values_of(self.matrix, x)
        return jnp.stack([self.upper - values, values - self.lower])


class Iterate(NamedTuple):
    """A side that is absent has a slack of one and a multiplier of zero."""

    x: Array
    slacks: Array
    multipliers: Array
    equalities: Array

    @property
    def signed(self) -> Array:
        return self.equalities + self.multipliers[0] - self.multipliers[1]

    def gap(self, sides: Array) -> Array:
        """Returns the mean product of a slack and its multiplier."""
        return divide(jnp.sum(self.slacks * self.multipliers), jnp.sum(sides, dtype=self.x.dtype))

    def moved(self, length: Array, direction: "Iterate") -> "Iterate":
        return Iterate(*(mine + length * step for mine, step in zip(self, direction, strict=True)))


def start(polyhedron: Polyhedron, x: Array, size: Array) -> Iterate:
    """Starts with every product the same, and no slack below `size`."""
    sides = polyhedron.sides
    slacks = jnp.where(sides, jnp.maximum(polyhedron.room(x), size), 1)
    return Iterate(
        x=x,
        slacks=slacks,
        multipliers=jnp.where(sides, _FIRST_MULTIPLIER * size**2 / slacks, 0),
        equalities=jnp.zeros_like(slacks[0]),
    )


def softness(polyhedron: Polyhedron, point: Iterate) -> Array:
    weights = jnp.sum(point.multipliers / point.slacks, axis=0)
    return jnp.where(polyhedron.equal, 0, divide(1, weights, jnp.inf))


def advance(polyhedron: Polyhedron, descent: Array, point: Iterate, system: Saddle) -> Iterate:
    """Takes one step, given minus the gradient and the system for the `softness` here."""
    sides, matrix, soft = polyhedron.sides, polyhedron.matrix, softness(polyhedron, point)
    # The system caps the softness of a far side, and the gap that it is given must match.
    soft = jnp.minimum(soft, system.softness)
    slacks, multipliers, room = point.slacks, point.multipliers, polyhedron.room(point.x)
    dual_residual = descent - adjoint_of(matrix, point.signed)
    primal_residual = jnp.where(sides, slacks - room, 0)
    signs = jnp.array([[1], [-1]], slacks.dtype)
    ratios = multipliers / slacks
    active = sides & (ratios > 1) & (ratios >= ratios[::-1]) & (ratios > ratios[::-1])

    def direction(products: Array) -> Iterate:
        """Aims to change the product of each slack and its multiplier by so much."""
        products = jnp.where(sides, products, 0)
        drift = (products + multipliers * primal_residual) / slacks
        gap = jnp.where(jnp.any(sides, axis=0), (drift[1] - drift[0]) * soft, 0)
        step, change = system.solve(dual_residual, jnp.where(polyhedron.equal, room[0], gap))
        closing = -primal_residual - signs * values_of(matrix, step)[None]
        growth = (products - multipliers * closing) / slacks
        # Where a side is strongly active, the change in its multiplier is the accurate one of the
        # two.
        growth = jnp.where(active, signs * change[None] + growth[::-1], growth)
        closing = jnp.where(active, divide(products - slacks * growth, multipliers), closing)
        of_sides = jnp.where(sides, closing, 0), jnp.where(sides, growth, 0)
        return Iterate(step, *of_sides, jnp.where(polyhedron.equal, change, 0))

    def correct(_: Array, predicted: Iterate) -> Iterate:
        """From a zero prediction this is the predictor, and from that the corrector."""
        gap, reached = point.gap(sides), point.moved(_longest(point, predicted, 1), predicted)
        centring = jnp.where(norm(predicted.x) == 0, 0, divide(reached.gap(sides), gap) ** 3)
        return direction(
            centring * gap - slacks * multipliers - predicted.slacks * predicted.multipliers
        )

    # A loop, so that the solve is compiled once.
    found = lax.fori_loop(0, 2, correct, Iterate(*map(jnp.zeros_like, point)))
    return point.moved(_longest(point, found, _TO_BOUNDARY), found)


def _longest(point: Iterate, direction: Iterate, share: float) -> Array:
    decrease = jnp.maximum(
        jnp.max(-direction.slacks / point.slacks),
        jnp.max(divide(-direction.multipliers, point.multipliers)),
    )
    return share / jnp.maximum(decrease, share)
