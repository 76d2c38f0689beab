"""Learns how a user's set bends, from the normals at two successive points of its boundary.

On a sphere of radius r the normal turns by 1 / r times the move. A set whose normal turns along the
move is *round*: one number describes it, as it does a `Ball`, and Newton's step needs no help.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, epsilon, norm

# A turn and a move count as parallel from this squared cosine.
_PARALLEL = 0.98
# Below eps to this power, a turn or a relative move may be all rounding.
_NOISE_POWER = 0.4


class Bend(NamedTuple):
    """What is known of each piece of a term. Once a piece is seen not to be round, it stays so."""

    curvature: Array
    round: Array

    @classmethod
    def unknown(cls, pieces: int, like: Array) -> "Bend":
        return cls(jnp.zeros(pieces, like.dtype), jnp.ones(pieces, bool))

    def after(self, before: Array, now: Array, move: Array, size: Array) -> "Bend":
        """Takes the normals before and after a move, one a row. A zero one says nothing."""
        lengths = norm(before), norm(now)
        before, now = divide(before, lengths[0][:, None]), divide(now, lengths[1][:, None])
        turn, middle = now - before, now + before
        move = move - divide(dot(move, middle), dot(middle, middle))[:, None] * middle
        overlap, turned, moved = dot(turn, move), dot(turn, turn), dot(move, move)
        noise, known = epsilon(size) ** (2 * _NOISE_POWER), (lengths[0] > 0) & (lengths[1] > 0)
        askew = known & (turned > noise) & (overlap**2 <= _PARALLEL * turned * moved)
        measured = known & (moved > noise * size**2)
        curvature = jnp.where(measured, divide(jnp.maximum(overlap, 0), moved), self.curvature)
        return Bend(curvature, self.round & ~askew)
