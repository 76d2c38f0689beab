"""Learns how a user's set bends, from the normals at two successive points of its boundary.

On a sphere of radius r the normal turns by 1 / r times the move. A set whose normal turns along the
move is *spherical*: one number describes it, as it does a `Ball`, and Newton's step needs no help.
Without this, balls given as the user's own projections take 24 times as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm

# A turn and a move count as parallel from this squared cosine. Ellipsoids whose axes differ by less
# than a factor of two then take fewer steps as spheres than with acceleration.
_PARALLEL = 0.8
# Below eps to this power, a turn or a relative move may be all rounding.
_NOISE_POWER = 0.4


class CurvatureEstimate(NamedTuple):
    """What is known of each piece of a term. One that is seen not to be spherical stays so."""

    curvature: Array
    spherical: Array

    @classmethod
    def unknown(cls, pieces: int, like: Array) -> "CurvatureEstimate":
        return cls(jnp.zeros(pieces, like.dtype), jnp.ones(pieces, bool))

    def at_distance(self, excess: Array) -> Array:
        """Returns the curvature of the level surface through a point that far from the set."""
        return self.curvature / (1 + self.curvature * jnp.abs(excess))

    def after(self, turn: Array, chord: Array, known: Array, size: Array) -> "CurvatureEstimate":
        """Takes the change in each unit normal along its chord, where both ends are `known`."""
        overlap, moved = dot(turn, chord), dot(chord, chord)
        # Across the edges of a set that is not spherical, fresh estimates jump and undo
        # acceleration.
        measured = self.spherical & known & (moved > _noise(size) * size**2)
        curvature = jnp.where(measured, divide(jnp.maximum(overlap, 0), moved), self.curvature)
        return CurvatureEstimate(
            curvature, self.spherical & ~(known & _askew(dot(turn, turn), overlap, moved))
        )


def turned(normals: Array, supports: Array, curvature: Array | None, x: Array) -> Array:
    """Turns the normals of spheres at their support points, one a row, into those at x."""
    if curvature is None:
        return normals
    return normals + (curvature * norm(normals))[:, None] * (x[None] - supports)


def look_spherical(before: Array, now: Array, move: Array) -> Array:
    """Returns which unit normals, one a row, turned along the tangential part of a move."""
    square, behind, ahead = dot(now - before, now - before), before @ move, now @ move
    moved = dot(move, move) - divide((ahead + behind) ** 2, 4 - square)
    return ~_askew(square, ahead - behind, moved)


def _askew(square: Array, overlap: Array, moved: Array) -> Array:
    """Takes the inner products of a turn with itself and with a move, and of that with itself."""
    return (square > _noise(square)) & (overlap**2 <= _PARALLEL * square * moved)


def _noise(like: Array) -> float:
    return epsilon(like) ** (2 * _NOISE_POWER)
