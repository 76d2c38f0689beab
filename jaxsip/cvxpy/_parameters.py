"""Checks the values of a problem's parameters against their shapes and attributes."""

from typing import Any, NamedTuple

import cvxpy
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon, largest
from jaxsip._linalg.graded import eigh
from jaxsip._sets.reading import as_array

# A matrix may miss symmetry or definiteness by eps to this power of its largest entry. One that was
# computed as a product or an inverse is off by many roundings.
_STRUCTURE_POWER = 0.5


class Parameter(NamedTuple):
    """What CVXPY's parameter says of its values.

    Attributes:
        name: For errors.
        shape: Of a value.
        complex: Whether a value may be complex.
        lower: The least real part of each entry. An entry that must be zero has two equal limits.
        upper: The greatest.
        whole: Which entries must be integers.
        hermitian: Whether a value must equal its conjugate transpose.
        definite: One if it must be positive semidefinite, minus one if negative, and else zero.
    """

    name: str
    shape: tuple[int, ...]
    complex: bool
    lower: Any
    upper: Any
    whole: Any
    hermitian: bool
    definite: int

    @classmethod
    def of(cls, given: Any) -> "Parameter":
        attributes, shape = given.attributes, given.shape
        lower, upper = map(_limit, given.bounds or (-np.inf, np.inf), (-np.inf, np.inf))
        if attributes["nonneg"] or attributes["pos"]:
            lower = np.maximum(lower, 0)
        if attributes["nonpos"] or attributes["neg"]:
            upper = np.minimum(upper, 0)
        boolean, integer = (_marked(attributes[name], shape) for name in ("boolean", "integer"))
        if boolean.any():
            lower = np.where(boolean, np.maximum(lower, 0), lower)
            upper = np.where(boolean, np.minimum(upper, 1), upper)
        free = np.array(not attributes["imag"])
        if attributes["diag"]:
            free = np.eye(shape[0], dtype=bool)
        elif given.sparse_idx is not None:
            free = _marked(given.sparse_idx, shape)
        return cls(
            name=given.name(),
            shape=shape,
            complex=given.is_complex(),
            lower=np.where(free, lower, 0),
            upper=np.where(free, upper, 0),
            whole=boolean | integer,
            hermitian=any(attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD")),
            definite=bool(attributes["PSD"]) - bool(attributes["NSD"]),
        )

    def read(self, value: Any) -> Any:
        """Checks what is known at trace time."""
        array = as_array(value, f"Layer: the value of {self.name}", real=not self.complex)
        if array.shape == self.shape:
            return array
        is_batch = array.shape[array.ndim - len(self.shape) :] == self.shape
        hint = " A Layer solves one instance; map it over a batch with jax.vmap or jaxsip.batch."
        raise ValueError(
            f"Layer: the value of {self.name} has shape {array.shape}; expected {self.shape}."
            + hint * is_batch
        )

    def flat(self, value: Array, dtype: Any) -> tuple[Array, Array]:
        """Returns the real entries of a value, and whether it is valid. If not, they are zero."""
        value = jnp.asarray(value).astype(jnp.result_type(dtype, 1j) if self.complex else dtype)
        fixed = lax.stop_gradient(value)
        valid = ~jnp.any(jnp.isnan(fixed))
        for limit, holds in (self.lower, jnp.greater_equal), (self.upper, jnp.less_equal):
            if np.isfinite(limit).any():
                valid &= jnp.all(
                    holds(fixed.real, np.broadcast_to(limit, self.shape).astype(dtype))
                )
        if self.whole.any():
            valid &= jnp.all((fixed == jnp.round(fixed)) | ~self.whole)
        if self.hermitian:
            # CVXPY reads one triangle, which would give a gradient that is not symmetric.
            value = (value + value.mT.conj()) / 2
            valid &= self._has_structure(fixed, lax.stop_gradient(value))
        value = jnp.where(valid, value, 0).ravel()
        return jnp.append(value.real, value.imag) if self.complex else value, valid

    def _has_structure(self, given: Array, symmetric: Array) -> Array:
        sizes = jnp.abs(given)
        allowed = epsilon(sizes) ** _STRUCTURE_POWER * largest([sizes], sizes)
        valid = jnp.all(jnp.abs(given - symmetric) <= allowed)
        if self.definite:
            values, _ = eigh(jnp.where(valid & jnp.isfinite(symmetric), symmetric, 0))
            valid &= jnp.all(self.definite * values >= -allowed)
        return valid


def _limit(bound: Any, default: float) -> Any:
    """A bound that is itself an expression of parameters is not checked."""
    if isinstance(bound, cvxpy.Expression):
        return default if bound.parameters() else bound.value
    return bound.toarray() if scipy.sparse.issparse(bound) else bound


def _marked(places: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Takes an attribute that is a flag for all entries, or the indices of some."""
    if isinstance(places, bool):
        return np.full(shape, places)
    marked = np.zeros(shape, bool)
    marked[tuple(places)] = True
    return marked
