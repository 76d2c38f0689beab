"""Finds a dual vector's support point, from which the primal residual is measured.

A support point of y is a point of the set at which y is an outward normal. At the answer, apply(x)
is one. The condition apply(x) = project(apply(x) + step y) holds for every positive step or for
none. But the error that it shows depends on the step, so each objective's test chooses its own.
"""

import jax.numpy as jnp
from jax import Array

from jaxsip._problem.terms import Term


def with_support(term: Term, x: Array, dual: Array, step: Array | float) -> tuple[Array, Array]:
    """Returns a dual vector near this one, and a point of the set at which it is a normal.

    For a soft term the proximal map takes the place of the projection. A clip's dual is returned
    as it is, since its sign alone makes it a normal.
    """
    shifted = term.apply(x) + step * dual
    support = term.project(shifted)
    removed = term.prox_residual(shifted, shifted - support, step)
    if term.soft:
        support = shifted - removed
    if term.entrywise:
        return dual, support
    return jnp.where(term.block_lengths(dual) > 0, removed / step, 0), support
