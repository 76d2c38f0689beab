"""Finds which input is invalid, and says what is wrong with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip import _costs
from jaxsip._explain.nesting import chain, is_soft, without_penalty
from jaxsip._judge import convexity, smooth
from jaxsip._linalg.arithmetic import largest, probe
from jaxsip._objectives import hessian
from jaxsip._problem.gathering import gather
from jaxsip._problem.hints import Hints
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.lowering import Lowered, lower
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.smooth import SmoothFunction
from jaxsip._sets.base import ConvexSet
from jaxsip._sets.reading import data_precision
from jaxsip._sets.space import Space

# What a set of each kind refuses, besides numbers that are not finite.
_REQUIREMENTS = {
    "Ellipsoid": "its Q is not positive semidefinite",
    "CircularCone": "its axis is zero, or its half_angle is above pi / 2",
    "PowerCone": "its alpha is outside [0, 1]",
    "At": "it picks an entry of x twice",
}
# The arrays in which an infinity stands for an absent limit.
_LIMITS = "lower", "upper", "b", "radius"
# A user's projection is tested for convexity from this many directions.
_DIRECTIONS = 3


class Examined(NamedTuple):
    """Whether a set is empty by itself, and what is wrong with it, if anything."""

    is_empty: bool
    flaw: str | None


def examined(given: ConvexSet, point: Any) -> Examined:
    """Looks at the set's data alone. Its function, if it has one, is left to `flaw_of_function`."""
    hard = _lowered(without_penalty(given), point)
    is_empty = bool(hard.empty[0])
    if hard.invalid:
        kinds = (type(own).__name__ for own in reversed(chain(given)))
        known = next((_REQUIREMENTS[own] for own in kinds if own in _REQUIREMENTS), None)
        flaw = _not_finite(given, _LIMITS) or _captured_nan(given, point)
        return Examined(False, flaw or known or "its numbers overflow")
    if is_soft(given) and _lowered(given, point).invalid:
        flaw = "the set inside Soft is empty" if is_empty else "its penalty is negative or infinite"
        return Examined(is_empty, _not_finite(given, _LIMITS) or flaw)
    return Examined(is_empty, None)


def flaw_of_function(given: ConvexSet, point: Any) -> str | None:
    """Tries the user's function in a set at the point, and a projection around it too."""
    x = Space.of(point).flatten(point)
    size = jnp.maximum(largest([jnp.abs(x)], x), 1)
    for term in _lowered(without_penalty(given), point).terms:
        if term.builtin:
            continue
        values = term.apply(x)
        if not np.all(np.isfinite(term.project(values)) & np.isfinite(values)):
            return "its function is NaN or infinite at the last point, solution.x"
        if not np.all(np.isfinite(term.adjoint(x, jnp.ones_like(values)))):
            return "the gradient of its function is NaN or infinite at the last point, solution.x"
        ways = [probe(term.size, x.dtype, variant) for variant in range(_DIRECTIONS)]
        ways += [-values, term.project(values) - values, *(-way for way in ways)]
        if term.linear and any(convexity.is_term_broken(term, x, x, way, size) for way in ways):
            return "its function is not the projection onto a convex set"
    return None


def flaw_of_cost(cost: _costs.Cost, point: Any) -> str | None:
    """Looks at the cost's data. A `Smooth` function is left to `flaw_of_smooth`."""
    function = _function((cost,), point)
    if function.cleaned()[1]:
        return _not_finite(cost, ()) or "it holds a number that is not finite"
    if isinstance(function, QuadraticFunction):
        rounding = max(data_precision(cost), float(np.finfo(function.linear.dtype).eps))
        if hessian.factorised(function, ByKind(), False, rounding)[1]:
            return "its Q is not positive semidefinite"
    return None


def flaw_of_smooth(costs: tuple[_costs.Cost, ...], point: Any) -> str | None:
    """Tries the sum of the costs at the point, if one of them is a `Smooth` function."""
    function, x = _function(costs, point), Space.of(point).flatten(point)
    if not isinstance(function, SmoothFunction):
        return None
    if not all(np.all(np.isfinite(own)) for own in function.value_and_gradient(x)):
        return (
            "it or its gradient is NaN or infinite at the last point, solution.x. Start inside its "
            "domain, or add the bounds that keep x there"
        )
    if smooth.is_concave_somewhere(function, x, x, jnp.maximum(largest([jnp.abs(x)], x), 1)):
        return "it has negative curvature at the last point, solution.x, so it is not convex"
    return None


def _lowered(given: ConvexSet, point: Any) -> Lowered:
    space = Space.of(point)
    return lower(gather([given], space, in_order=False), space, in_order=False)


def _captured_nan(given: ConvexSet, point: Any) -> str | None:
    """The arrays that a function uses become leaves only once it has been traced."""
    traced = [group.sets for group in gather([given], Space.of(point), in_order=False)]
    if any(jnp.any(leaf != leaf) for leaf in jax.tree.leaves(traced)):
        return "an array that its function uses holds NaN. Remove that outside the function"
    return None


def _function(costs: tuple[_costs.Cost, ...], point: Any) -> Any:
    space = Space.of(point)
    bound = _costs.bound(costs, space)
    return _costs.summed(bound, space, Hints(bound, reads_constants=False).values())


def _not_finite(described: Any, limits: tuple[str, ...]) -> str | None:
    """Names the first array that holds NaN, or an infinity where only `limits` may."""
    for path, leaf in jax.tree.leaves_with_path(described):
        names = [key.name for key in path if isinstance(key, jax.tree_util.GetAttrKey)]
        name = next((own for own in names if own != "set"), "")
        for wrong, word in (
            (np.isnan(leaf), "NaN"),
            (np.isinf(leaf) & (name not in limits), "infinity"),
        ):
            if wrong.any():
                where = f" at index {np.argwhere(wrong)[0].tolist()}" * (
                    wrong.size > 1 and "values" not in names
                )
                return f"its {name.strip('_')} holds {word}{where}"
    return None
