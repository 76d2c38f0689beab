"""The tolerances. A quantity passes if it is at most atol + rtol * its scale.

That scale is the size of the entries of x from which the quantity is computed. So a large entry
loosens only what reads it, whether it is a big-M entry, a free variable or one in other units.

- For a violation, it is the size of the entries that the constraint touches (`Tolerances.allowed`).
- For the residual of a projection, it is the size of the entries that moved (`Problem.tolerance`).
- A cost's dual residual and duality gap have their own units, and are tested in `_judge/gap.py`.

The *promised accuracy* is the error in x that the manual guarantees for `CONVERGED` at the default
tolerances. It is the fixed number `Precision.accuracy`, and does not follow the user's rtol.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._linalg.arithmetic import epsilon
from jaxsip._tracing.records import record, static

# A scale counts up to this multiple of the problem's. Otherwise a long jump between nearly parallel
# cuts would make a real gap look like rounding.
TRUSTED_GROWTH = 10
# Beyond that, the tolerance is eps to this power of the scale: a few hundred roundings in float64.
_FAR_POWER = 0.85
# Constraints that were computed in float32 may miss each other by this many of its roundings, which
# a solve in float64 must not take for a gap.
_DATA_ROUNDINGS = 4


class Precision(NamedTuple):
    """What a floating-point type allows.

    Attributes:
        rtol: Far enough below `accuracy` to allow for the conditioning of thin intersections.
        atol: Above the rounding in sets of about unit size, which matters when x and x0 are zero.
        accuracy: The promised relative distance from the true nearest point.
        cancellation: Unit normals whose weighted mean is this short sum to zero within rounding.
        escape: Iterates that go this many times the problem's size have escaped.
        big_m_clamp: A big-M entry of x0 is moved in to this many times the problem's size, where
            its rounding is harmless.
    """

    rtol: float
    atol: float
    accuracy: float
    cancellation: float
    escape: float
    big_m_clamp: float

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        return _DOUBLE if np.dtype(dtype) == np.float64 else _SINGLE


# The promised accuracy in float64 is a thousand times the default tolerance.
_DOUBLE = Precision(
    rtol=1e-9, atol=1e-13, accuracy=1e-6, cancellation=2e-14, escape=2e9, big_m_clamp=100
)
# Float32 has the digits for a margin of only a hundred.
_SINGLE = Precision(
    rtol=1e-5, atol=2e-7, accuracy=1e-3, cancellation=4e-7, escape=1e7, big_m_clamp=16
)


@record
class Tolerances:
    """How closely one problem is to be solved.

    Attributes:
        rtol: The user's relative tolerance.
        atol: The user's absolute tolerance.
        scale: Of the problem: the larger of norm(x0) and how far x0 is from a set. For a cost it
            also covers the size of the sets' data, and that of the iterate (`Problem.around`).
        data_precision: The rounding of float32 data in a float64 solve, or zero.
    """

    rtol: Array
    atol: Array
    scale: Array
    data_precision: float = static()

    def allowed(self, scales: Array) -> Array:
        """Returns the tolerance for violations with these scales.

        A scale counts in full only up to `TRUSTED_GROWTH` times the problem's. Beyond that, the
        tolerance grows only as fast as rounding does.
        """
        far = max(_DATA_ROUNDINGS * self.data_precision, epsilon(scales) ** _FAR_POWER) * scales
        most = jnp.maximum(self.rtol * TRUSTED_GROWTH * self.scale, far)
        return self.atol + jnp.minimum(self.rtol * scales, most)

    def with_float32_slack(self, where: Any = True) -> "Tolerances":
        """Returns tolerances that forgive the rounding of the data."""
        if not self.data_precision:
            return self
        coarse = jnp.maximum(self.rtol, _DATA_ROUNDINGS * self.data_precision)
        return dataclasses.replace(self, rtol=jnp.where(where, coarse, self.rtol))
