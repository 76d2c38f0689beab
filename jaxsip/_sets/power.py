"""The power cone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._linalg.arithmetic import divide, epsilon, with_value
from jaxsip._linalg.roots import bisected, polished
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.exponential import require_triple
from jaxsip._sets.parts import Flaws, Part, Projected
from jaxsip._sets.reading import as_array
from jaxsip._sets.space import Space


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
        # The ends are moved in by a rounding, and keep their one-sided derivative.
        within = with_value(alpha, jnp.clip(alpha, epsilon(alpha), 1 - epsilon(alpha)))
        powers = jnp.stack([within, 1 - within, -jnp.ones_like(within)])
        cone = Projected(
            Partial(_project, powers[:2]), 3, apex=jnp.zeros_like(powers), powers=powers
        )
        return [cone, Flaws(invalid=~((alpha >= 0) & (alpha <= 1)))]


def _project(powers: Array, point: Array) -> Array:
    """Splits abs(z) into the height r that is kept and the rest m that is removed.

    Each of x and y then rises to the root of p (p - x) = power r m, and r must be their weighted
    geometric mean. Either of r and m may be tiny, so the unknown is log(r / m).

    One entry may be a constant that dwarfs the others, so each is found to its own precision.
    """
    sizes, eps = jnp.abs(lax.stop_gradient(point)), epsilon(point)
    middle = jnp.max(jnp.minimum(sizes, jnp.roll(sizes, 1)))
    size = jnp.maximum(middle, eps**2 * jnp.max(sizes))
    unit, signs = divide(point, size), jnp.where(point < 0, -1, 1).astype(point.dtype)
    # A height far below rounding is raised, so that no derivative overflows.
    base, height = (
        unit[:2],
        with_value(signs[2] * unit[2], jnp.maximum(signs[2] * unit[2], eps**1.5)),
    )

    def roots(powers: Array, base: Array, height: Array, odds: Array) -> tuple[Array, Array]:
        """Returns the logarithms of the sizes of each equation's larger and smaller root."""
        shares = jax.nn.log_sigmoid(odds) + jax.nn.log_sigmoid(-odds)
        products = jnp.log(powers) + 2 * jnp.log(height) + shares
        scales = lax.stop_gradient(jnp.maximum(jnp.log(jnp.abs(base)), products / 2))
        own, rest = signs[:2] * base * jnp.exp(-scales), jnp.exp(products - 2 * scales)
        larger = scales + jnp.log((own + jnp.sqrt(own**2 + 4 * rest)) / 2)
        return larger, products - larger

    def excess(data: tuple[Array, Array, Array], odds: Array) -> Array:
        """Returns log(r) less the mean's logarithm, in terms whose slopes do not cancel."""
        (powers, base, height), larger = data, roots(*data, odds)[0]
        kept, removed = (jnp.log(height) + jax.nn.log_sigmoid(own) for own in (odds, -odds))
        excesses = jnp.where(base < 0, larger - jnp.log(powers) - removed, kept - larger)
        return jnp.sum(powers * excesses)

    data, far = (powers, base, height), jnp.full_like(size, -2 * math.log(eps))
    odds = bisected(lambda u: excess(lax.stop_gradient(data), u) > 0, -far, far)
    odds = polished(lambda u: excess(data, u), odds)
    raised = jnp.where(base < 0, 0, point[:2]) + size * jnp.exp(roots(*data, odds)[1])
    # The slope of `sigmoid` itself has no digits left where it is near one.
    on_edge = jnp.append(raised, size * signs[2] * height * jnp.exp(jax.nn.log_sigmoid(odds)))

    logarithms = jnp.log(jnp.abs(lax.stop_gradient(unit)))
    mean = jnp.sum(powers * logarithms[:2])
    inside = jnp.all(unit[:2] > 0) & (mean > logarithms[2])
    polar = jnp.all(unit[:2] <= 0) & (mean - jnp.sum(powers * jnp.log(powers)) >= logarithms[2])
    return jnp.where(inside, point, jnp.where(polar, 0, on_edge))
