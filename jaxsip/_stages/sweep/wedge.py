"""Goes straight to the tip of a thin wedge of spherical sets, which Newton's steps near by halves.

Take each sphere as a bound on the squared distance. Their differences are then linear, so one step
makes them equal, and along the next all are the same parabola. With the cuts' weighted excess E and
curvature K, that is E (1 - t + r t^2) at t times the step s, for r = K |s|^2 / (2 E). Its root is
at t = 2 / (1 + sqrt(1 - 4 r)), where the multipliers are larger as the parabola is flatter.
Without this, a thin intersection of balls takes 1.55 times as long.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, dot, dots, root
from jaxsip._qp.window import Outcome

# From beyond this share of the way to a center, a cut by the distance itself gets nearer sooner.
_FAR = 0.7
# Below this value of r, Newton's step is good enough.
_LEAST_BEND = 0.02
# Above this value, which is just over a quarter, the parabola has no root and the line misses the
# sets.
_MOST_BEND = 0.26
# The least that sqrt(1 - 4 r) is taken to be, since at the vertex no multipliers could balance.
_LEAST_SLOPE = 0.1
# A step must lead away from x0 by this cosine. Otherwise it slides along the sets.
_ONWARD = 0.3


def unhindered(rows: Array, clipped: Array | None) -> Array:
    """Says whether no row or bound has a multiplier. Those come and go, and spoil the parabola."""
    return jnp.all(rows == 0) & (clipped is None or jnp.all(clipped == 0))


def by_squares(excess: Array, curvatures: Array) -> Array:
    """Restates the excess of cuts by the distance as that of cuts by its square."""
    shares = excess * curvatures
    return jnp.where(jnp.all(shares < _FAR), excess * (1 - shares / 2), excess)


def to_the_tip(
    found: Outcome, excess: Array, curvatures: Array, from_start: Array
) -> tuple[Outcome, Array]:
    """Lengthens a step, and says whether it did. The last multipliers are those of the cuts."""
    rows, weights = jnp.split(found.multipliers, [len(found.multipliers) - len(excess)])
    step, away = found.step, from_start + found.step
    square, onward, distance = dots((step, step), (step, away), (away, away))
    bend = divide(dot(weights, curvatures) * square, 2 * dot(weights, excess))
    # A curvature of zero may be one that is not learnt yet.
    taken = (bend > _LEAST_BEND) & (bend < _MOST_BEND) & jnp.all(curvatures > 0)
    taken &= onward > _ONWARD * root(square) * root(distance)
    taken &= unhindered(rows, found.clipped)
    bend = jnp.where(taken, bend, 0)
    slope = jnp.maximum(root(1 - 4 * bend), _LEAST_SLOPE)
    multipliers = jnp.append(rows, (1 - 2 * bend) / slope * weights)
    return found._replace(step=2 / (1 + slope) * step, multipliers=multipliers), taken
