"""The power cone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, epsilon
from jaxsip._linalg.roots import bisected, polished
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.exponential import require_triple
from jaxsip._sets.parts import Flaws, Part, Projected
from jaxsip._sets.space import Space, as_array


class PowerCone(ConvexSet):
    """x^alpha y^(1 - alpha) >= abs(z) with x, y >= 0, for a point (x, y, z).

    An `alpha` outside [0, 1] gives the status `INVALID_INPUT`.

    Examples:
        >>> print(jaxsip.PowerCone(0.5).project([1.0, 1.0, 4.0]).round(3))
        [2. 2. 2.]
    """

    _dynamic = ("alpha",)

    def __init__(self, alpha: Any) -> None:
        self.alpha = as_array(alpha, "PowerCone: alpha")

    def _parts(self, space: Space) -> list[Part]:
        require_triple(space, "PowerCone")
        alpha = space.scalar(self.alpha, "PowerCone: alpha")
        within = jnp.clip(alpha, epsilon(alpha), 1 - epsilon(alpha))
        project = Partial(_project, jnp.stack([within, 1 - within]))
        return [Projected(project, 3), Flaws(invalid=~((alpha >= 0) & (alpha <= 1)))]


def _project(powers: Array, point: Array) -> Array:
    """Splits abs(z) into the height r that is kept and the rest m that is removed.

    Each of x and y then rises to the root of p (p - x) = power r m, and r must be their weighted
    geometric mean. Either of r and m may be tiny, so the unknown is log(r / m).
    """
    size, eps = lax.stop_gradient(jnp.max(jnp.abs(point))), epsilon(point)
    unit, signs = divide(point, size), jnp.where(point < 0, -1, 1).astype(point.dtype)
    # Entries below rounding are raised to it, so that no derivative overflows.
    nudged = unit + lax.stop_gradient(signs * jnp.maximum(eps - signs * unit, 0))
    base, height, sign = nudged[:2], signs[2] * nudged[2], signs[2]

    def larger(powers: Array, base: Array, height: Array, odds: Array) -> tuple[Array, Array]:
        """Returns the size of each equation's larger root, and its right side."""
        products = powers * height**2 * jax.nn.sigmoid(odds) * jax.nn.sigmoid(-odds)
        return (signs[:2] * base + jnp.sqrt(base**2 + 4 * products)) / 2, products

    def excess(data: tuple[Array, Array, Array], odds: Array) -> Array:
        (powers, base, height), roots = data, jnp.log(larger(*data, odds)[0])
        kept, removed = (jnp.log(height) + jax.nn.log_sigmoid(u) for u in (odds, -odds))
        raised = jnp.where(base < 0, jnp.log(powers) + kept + removed - roots, roots)
        return kept - jnp.sum(powers * raised)

    data, far = (powers, base, height), jnp.full_like(size, -1.25 * math.log(eps))
    odds = bisected(lambda u: excess(lax.stop_gradient(data), u) > 0, -far, far)
    odds = polished(lambda u: excess(data, u), odds)
    (roots, products), kept = larger(*data, odds), height * jax.nn.sigmoid(odds)
    raised = jnp.where(base < 0, products / roots, roots)

    logarithms = jnp.log(jnp.abs(lax.stop_gradient(unit)))
    mean = jnp.sum(powers * logarithms[:2])
    inside = jnp.all(unit[:2] > 0) & (mean > logarithms[2])
    polar = jnp.all(unit[:2] <= 0) & (mean - jnp.sum(powers * jnp.log(powers)) >= logarithms[2])
    return jnp.where(inside, point, jnp.where(polar, 0, size * jnp.append(raised, sign * kept)))
