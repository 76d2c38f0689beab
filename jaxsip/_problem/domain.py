"""Extends a function, such as an entropy, beyond the bounds that hold its domain.

At a point x on or past the edge, the function is replaced by its tangent at a point z just inside.
A convex function lies above its tangents, so the cuts stay valid, and within the bounds nothing
changes by more than the tolerance.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon, norm, probe, with_value
from jaxsip._problem.implied_bounds import ImpliedBounds, implies_bounds
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.terms import Term
from jaxsip._problem.tolerances import Precision
from jaxsip._qp.constraints import Bounds, clip
from jaxsip._tracing.instances import any_instance
from jaxsip._tracing.records import record, static

# A function is evaluated no nearer to a bound at zero than this share of the default `atol`.
_MARGIN = 0.01


@record
class Domain:
    """Where a function may be evaluated.

    Attributes:
        implied: Their bounds are moved in by a margin.
        center: A point well inside them.
        slopes: How fast each value of the function changes there.
        needed: Whether the function fails to be finite somewhere. Otherwise it is left alone.
        rigid: Whether z follows every change in x, as it must for the derivative of an answer,
            where the bounds may move too.
    """

    implied: ImpliedBounds
    center: Array
    slopes: Array
    needed: Array
    rigid: bool = static(False)

    def inside(self, x: Array) -> Array:
        z = x
        if self.implied.sets:
            z = lax.cond(any_instance(self.needed), self._within_sets, lambda z: z, z)
        if self.implied.bounds is not None:
            z = clip(self.implied.bounds.lower, self.implied.bounds.upper, z)
        return jnp.where(self.needed, z, x)

    def extended(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Returns the tangent's value. Its gradient is that at z, and only z has curvature."""
        z = self._following(x) if self.rigid else self.inside(x)
        _, rise = jax.jvp(function, (lax.stop_gradient(z),), (x - z,))
        return function(z) + jnp.where(self.needed, rise, 0)

    def _following(self, x: Array) -> Array:
        """z keeps to the span of a cone: a log-determinant is convex only on symmetric matrices."""
        fixed = self.inside(lax.stop_gradient(x))

        def within_spans(z: Array) -> Array:
            for term in self.implied.sets:
                if _has_derivatives(term, z):
                    beyond = norm(term.project(2 * fixed) - 2 * fixed)
                    cone = self.needed & (beyond <= epsilon(z) ** 0.5 * norm(fixed))
                    z = jnp.where(cone, with_value(term.project(z), fixed), z)
            return z

        z = with_value(x, fixed)
        if not self.implied.sets:
            return z
        return lax.cond(any_instance(self.needed), within_spans, lambda z: z, z)

    def _within_sets(self, x: Array) -> Array:
        for term in self.implied.sets:
            fixed = lax.stop_gradient(x)
            x = term.project(x) if _has_derivatives(term, x) else term.project(fixed) + (x - fixed)
        return x + Precision.of(x.dtype).rtol * (self.center - x)


def _has_derivatives(term: Term, x: Array) -> bool:
    """A user's projection need not have them in both modes."""
    if term.builtin:
        return True
    try:
        jax.eval_shape(
            lambda t, z: jax.jvp(jax.grad(lambda v: t.project(v) @ v), (z,), (z,)), term, x
        )
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def with_domains(terms: ByKind[Term], start: Array) -> ByKind[Term]:
    """Gives each function the bounds of the other terms."""
    if all(term.linear for term in terms) or not implies_bounds(terms):
        return terms
    frozen, start = lax.stop_gradient((terms, start))
    implied = ImpliedBounds.of(frozen)

    pattern = probe(start.size, start.dtype)
    step = jnp.maximum(jnp.max(jnp.abs(start)), 1) * (pattern + 2 * jnp.sign(pattern))
    outside = jnp.stack([start, start + step, start - step, step, -step, 0 * start])
    on_bounds = lax.map(implied.held, outside)
    center = jnp.mean(on_bounds, axis=0)
    points = jnp.concatenate([center[None], outside[:3], on_bounds])
    if implied.bounds is not None:
        implied = dataclasses.replace(implied, bounds=_narrowed(implied.bounds))

    def extend(term: Term, fixed: Term) -> Term:
        if not isinstance(term, LevelTerm):
            return term
        finite = jnp.all(jnp.isfinite(lax.map(fixed.apply, points)), axis=1)
        # The center may be where the function is least, so look halfway to the start too.
        inside = jnp.stack([center, (center + on_bounds[0]) / 2])
        slopes = lax.map(lambda x: norm(fixed.normals(x, jnp.ones(fixed.size, x.dtype))), inside)
        domain = Domain(
            implied=implied,
            center=center,
            slopes=jnp.max(slopes, axis=0),
            needed=finite[0] & ~jnp.all(finite),
        )
        return dataclasses.replace(term, domain=domain)

    return terms.map(extend, frozen)


def ways_in(terms: ByKind[Term], x: Array) -> list[Array]:
    """Returns the distance to the center of each domain, which violations understate."""
    domains = [term.domain for term in terms if isinstance(term, LevelTerm) and term.domain]
    return [jnp.where(domain.needed, norm(domain.center - x), 0) for domain in domains]


def _narrowed(bounds: Bounds) -> Bounds:
    def margin(bound: Array) -> Array:
        wanted = _MARGIN * Precision.of(bound.dtype).atol + 2 * epsilon(bound) * jnp.abs(bound)
        return jnp.where(
            jnp.isfinite(bound), jnp.minimum(wanted, (bounds.upper - bounds.lower) / 2), 0
        )

    return Bounds(bounds.lower + margin(bounds.lower), bounds.upper - margin(bounds.upper))
