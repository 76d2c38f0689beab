"""Recovers the value of a traced array that was computed from constants alone.

Under `jit`, JAX's sparse formats turn even NumPy indices into tracers. A tracer remembers the
operation that made it, so the way back to the constants can be followed and run again.
"""

from typing import Any

import jax
import numpy as np

from jaxsip._tracing.meshes import at_once

# For an operation and one of its results, the operands that this result does not depend on.
_UNREAD = {("bcoo_transpose", 1): (0,)}


def known(array: Any) -> np.ndarray | None:
    """Returns the values of an array, or None if they may differ between runs of the program."""
    try:
        with at_once():
            return np.asarray(_value(array, {}))
    except Exception:
        # An argument, or an operation that cannot run here. Either way the caller can do without.
        return None


def _value(array: Any, found: dict[int, Any]) -> Any:
    if not isinstance(array, jax.core.Tracer):
        return array
    if id(array) not in found:
        found[id(array)] = _computed(array, found)
    return found[id(array)]


def _computed(tracer: Any, found: dict[int, Any]) -> Any:
    if (constant := tracer.get_const()) is not None:
        return _value(constant, found)
    eqn = tracer.parent
    if eqn is None or eqn.effects:
        raise LookupError
    place = [id(var) for var in eqn.outvars].index(id(tracer.val))
    unread = _UNREAD.get((eqn.primitive.name, place), ())
    operands = [
        np.zeros(operand.shape, operand.dtype) if index in unread else _value(operand, found)
        for index, operand in enumerate(eqn.in_tracers)
    ]
    results = eqn.primitive.bind(*operands, **eqn.params)
    return results[place] if eqn.primitive.multiple_results else results
