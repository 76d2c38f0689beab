"""The term for a logarithmic barrier on the limits of another."""

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide
from jaxsip._linalg.sparse import Sparse, mapped, stacked
from jaxsip._problem.level_term import LevelTerm
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.terms import Term, Violations
from jaxsip._problem.tolerances import Precision
from jaxsip._tracing.records import record, static

# A limit may be held as an equality once its barrier asks for less than this share of its scale.
_NARROW = 0.03
# A slack may differ by this share from weight / dual. The derivative is then off by about as much.
_SLACK_ERROR = 0.05


@record
class BarrierTerm(Term):
    """-weight log(limit - sign * inner.apply(x)), for each finite limit of each side.

    Attributes:
        ends: The limits, one side after another.
        equal: The limits that are held as equalities. Where two sides meet, the lower is absent.
        relief: The penalty of a soft limit, which gets no barrier, or infinity.
        signs: 1 for each upper side and -1 for each lower.
        curvature: The least of the objective. A barrier with much less than that is weak.
    """

    inner: Term
    ends: Array
    equal: Array
    relief: Array
    weight: Array
    signs: tuple[int, ...] = static()
    curvature: Any = 1.0

    owners = (0,)
    soft = True

    @classmethod
    def on(cls, term: Any, weight: Array, curvature: Any = 1.0) -> Term:
        """Returns any other kind of term as it is."""
        lowers: Array | None
        if isinstance(term, BoundTerm):
            uppers, lowers = term.uppers, term.lowers
        elif isinstance(term, RowTerm) and not term.equality:
            uppers, lowers = term.upper[None], None if term.lower is None else term.lower[None]
        elif isinstance(term, LevelTerm):
            uppers, lowers = jnp.zeros_like(term.factors)[None], None
        elif term.limits is not None and not isinstance(term, RowTerm):
            uppers, lowers = term.limits.upper[None], term.limits.lower[None]
        else:
            return term
        if isinstance(term, LevelTerm) and term.soft:
            return term
        relief = jnp.full(term.size, jnp.inf, uppers.dtype) if term.caps is None else term.caps
        limits, equal, signs = uppers, jnp.zeros(uppers.shape, bool), (1,) * len(uppers)
        if lowers is not None:
            equal = (lowers == uppers) & jnp.isinf(relief)[None]
            limits = jnp.concatenate([uppers, jnp.where(equal, jnp.inf, -lowers)])
            equal, signs = jnp.concatenate([equal, equal & False]), signs + (-1,) * len(lowers)
        return cls(
            inner=term,
            ends=limits.ravel(),
            equal=equal.ravel(),
            relief=jnp.tile(relief, len(signs)),
            weight=weight,
            signs=signs,
            curvature=curvature,
        )

    @property
    def size(self) -> int:
        return len(self.ends)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.inner.linear

    def sparse_jacobian(self, like: Array) -> Sparse | None:
        if (own := self.inner.sparse_jacobian(like)) is None:
            return None
        return stacked([mapped(functools.partial(jnp.multiply, sign), own) for sign in self.signs])

    def weighted(self, factor: Array) -> Self:
        weight, relief, curvature = (
            factor * own for own in (self.weight, self.relief, self.curvature)
        )
        return dataclasses.replace(self, weight=weight, relief=relief, curvature=curvature)

    def at(self, x: Array, scale: Array) -> Self:
        return dataclasses.replace(self, inner=self.inner.at(x, scale))

    def scaled_as(self, other: Self) -> Self:
        return dataclasses.replace(self, inner=self.inner.scaled_as(other.inner), equal=other.equal)

    def dual_from(self, other: Self, dual: Array) -> Array:
        return self.inner.dual_from(other.inner, dual)

    def apply(self, x: Array) -> Array:
        values = self.inner.apply(x)
        return jnp.concatenate([sign * values for sign in self.signs])

    def project(self, values: Array) -> Array:
        return values

    def adjoint(self, x: Array, dual: Array) -> Array:
        sides = jnp.split(dual, len(self.signs))
        return self.inner.adjoint(x, sum(s * y for s, y in zip(self.signs, sides, strict=True)))  # type: ignore[arg-type]

    def normals(self, x: Array, dual: Array) -> Array:
        return self.adjoint(x, dual)[None]

    def violations(self, x: Array, sizes: Array) -> Violations:
        """No point is the answer without a step, and the barrier reaches about this far."""
        return Violations(jnp.sqrt(self.weight)[None], jnp.zeros(1, x.dtype))

    def prox_residual(
        self, values: Array, removed: Array, step: Any, saturated: Any = None
    ) -> Array:
        excess, removed, _ = self._roots(values, step)
        soft = jnp.isfinite(self.relief)
        penalised = jnp.clip(excess, 0, jnp.where(soft, self.relief, 0) * step)
        removed = jnp.where(soft, penalised, jnp.where(self.equal, excess, removed))
        return jnp.where(self._present, removed, 0)

    def saturated_dual(self, values: Array) -> Array:
        return jnp.where(jnp.isfinite(self.relief) & (values > self.ends), self.relief, 0)

    def proximal(self, values: Array, saturated: Any, step: Any = 1) -> Array:
        """Close to a limit, the slope is too small to be found as a difference from one."""
        inside = self.ends - self._roots(values, step)[2]
        return jnp.where(self._barred, inside, values - self.prox_residual(values, values, step))

    def without_room(self, dual: Array, least: Array, size: Array, points: Any) -> Array:
        """Says which limits seem to be met by every point, given where a failed solve ended.

        Their duals grow without bound. The slack weight / dual that these stand for is then a small
        share of the `size` of x, though above `least`, and yet none of the `points` has it.
        """
        wanted = divide(self.weight, dual, jnp.inf)
        slack = self.ends - jnp.min(jnp.stack([self.apply(x) for x in points]), axis=0)
        narrow = (wanted > least) & (wanted < _NARROW * jnp.minimum(size, self._scales))
        return self._barred & narrow & (slack < wanted / 2)

    def is_off(self, x: Array, dual: Array) -> Array:
        """Says whether a slack is not the one that its dual stands for, at its own scale."""
        wanted = divide(self.weight, dual, jnp.inf)
        allowed = _SLACK_ERROR * wanted + Precision.of(x.dtype).accuracy * self._scales
        off = jnp.abs(self.ends - self.apply(x) - wanted) > allowed
        return jnp.any(self._barred & (self.curvature * wanted < dual) & off)

    def shares(self, dual: Array, change: Array) -> Array:
        """Returns a change in the barriers' duals, over those. A weak one counts as larger."""
        weak = jnp.sqrt(self.weight * self.curvature)
        return jnp.where(self._barred, divide(change, jnp.abs(dual) + weak), 0)

    @property
    def _scales(self) -> Array:
        """A limit of zero says nothing of its scale."""
        return jnp.where(self.ends == 0, jnp.inf, jnp.abs(self.ends))

    @property
    def _present(self) -> Array:
        """A limit whose square overflows is out of any solve's reach, and has no effect."""
        return jnp.isfinite(self.ends**2)

    @property
    def _barred(self) -> Array:
        return self._present & jnp.isinf(self.relief) & ~self.equal

    def _roots(self, values: Array, step: Any) -> tuple[Array, Array, Array]:
        """Returns the excess, and the r and s with r - s = excess and r s = weight step."""
        excess, product = values - jnp.where(self._present, self.ends, 0), self.weight * step
        larger = (jnp.where(excess < 0, -excess, excess) + jnp.sqrt(excess**2 + 4 * product)) / 2
        smaller = divide(product, larger)
        return (
            excess,
            jnp.where(excess < 0, smaller, larger),
            jnp.where(excess < 0, larger, smaller),
        )
