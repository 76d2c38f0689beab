"""The default tolerances, and the accuracy that they are chosen to deliver."""

from typing import Any, NamedTuple

import numpy as np


class Precision(NamedTuple):
    """What a floating-point type allows.

    Attributes:
        rtol: Far enough below `accuracy` to allow for the conditioning of thin intersections.
        atol: Above the rounding in sets of about unit size, which matters when x and x0 are zero.
        accuracy: The promised relative distance from the true nearest point.
        cancellation: Unit normals whose weighted mean is this short sum to zero within rounding.
        escape: Iterates that go this many times the problem's size have escaped.
        pressure: A mask is moved to this many times the problem's size, whose rounding is harmless.
    """

    rtol: float
    atol: float
    accuracy: float
    cancellation: float
    escape: float
    pressure: float

    @classmethod
    def of(cls, dtype: Any) -> "Precision":
        return _DOUBLE if np.dtype(dtype) == np.float64 else _SINGLE


_DOUBLE = Precision(
    rtol=1e-9, atol=1e-13, accuracy=1e-6, cancellation=2e-14, escape=2e9, pressure=100
)
_SINGLE = Precision(rtol=1e-5, atol=2e-7, accuracy=1e-3, cancellation=4e-7, escape=1e7, pressure=16)
