"""The derivatives of one term, as products. `system.py` explains the letters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, epsilon
from jaxsip._problem.set_term import SetTerm
from jaxsip._problem.terms import Term
from jaxsip._tracing.instances import any_instance
from jaxsip._tracing.loops import if_light

# The derivative of a projection is off by up to this many roundings.
SLOPE_ROUNDINGS = 16


class Slopes(NamedTuple):
    """The derivatives of one term.

    Attributes:
        parts: Multiplies by N and by D.
        scales: Precondition its equations: one over the root of N, where that is diagonal.
        slope_error: The error in h N D.
        forward: Multiplies by L.
        adjoint: Multiplies by L'.
        hessian_product: Multiplies by its share of H.
    """

    parts: Callable[[Array], tuple[Array, Array]]
    scales: Array
    slope_error: Array
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    hessian_product: Callable[[Array], Array]

    @classmethod
    def of(
        cls, x: Array, term: Term, dual: Array, step: Any, saturated: Array, ignored: Array
    ) -> "Slopes":
        values, forward = jax.linearize(term.apply, x)
        _, project = jax.linearize(
            functools.partial(term.proximal, saturated=saturated, step=step), values + step * dual
        )

        def slope(vector: Array) -> Array:
            """The library's own terms are ignored only on failure."""
            return project(vector) if term.builtin else jnp.where(ignored, vector, project(vector))

        scales = jnp.ones_like(dual)
        slope_error, diagonal = SLOPE_ROUNDINGS * epsilon(x) * step * scales, None
        if term.entrywise:
            # Behind a scaled map, the slope of a clip has been rounded.
            diagonal = jnp.clip(slope(scales), 0, 1)
            diagonal = jnp.round(diagonal) if isinstance(term, SetTerm) else diagonal
            scales, slope_error = divide(1, jnp.sqrt(1 - diagonal)), jnp.zeros_like(slope_error)

        def parts(vector: Array) -> tuple[Array, Array]:
            if diagonal is not None:
                return (1 - diagonal) * vector, diagonal * vector
            kept = slope(vector)
            return vector - kept, kept

        def adjoint(weights: Array) -> Array:
            return jax.linear_transpose(forward, x)(weights)[0]

        if term.linear:
            return cls(parts, scales, slope_error, forward, adjoint, jnp.zeros_like)
        _, hessian_product = jax.linearize(lambda z: Term.adjoint(term, z, dual), x)

        def unless_ignored(product: Any, like: Array) -> Callable[[Array], Array]:
            needed = any_instance(~ignored)
            return jax.jit(lambda v: if_light(needed, lambda: product(v), jnp.zeros_like(like)))

        return cls(
            parts,
            scales,
            slope_error,
            *map(unless_ignored, (forward, adjoint, hessian_product), (dual, x, x)),
        )
