"""Orders rows by a priority, which shares an integer with each one's number.

One maximum then finds both. On a CPU that is several times faster than `argmax`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._tracing.kernel import put, total


def of(priorities: Array) -> Array:
    """Returns the queue of the rows whose priorities are positive. Others have zero."""
    return _codes(priorities, lax.iota(np.int32, len(priorities)), _number_bits(priorities))


def with_priority(queue: Array, number: Array, priority: Array) -> Array:
    return put(queue, number, _codes(priority, number, _number_bits(queue)))


def first(queue: Array) -> tuple[Array, Array]:
    """Returns the first row and roughly its priority, or zeros if the queue is empty."""
    code = total(lax.max, queue)
    bits = _number_bits(queue)
    return code & bits, lax.bitcast_convert_type(code & ~bits, jnp.float32)


def _codes(priorities: Array, numbers: Array, bits: np.int32) -> Array:
    rounded = jnp.maximum(priorities.astype(jnp.float32), np.finfo(np.float32).tiny)
    return jnp.where(
        priorities > 0, lax.bitcast_convert_type(rounded, jnp.int32) & ~bits | numbers, 0
    )


def _number_bits(rows: Array) -> np.int32:
    return np.int32((1 << len(rows).bit_length()) - 1)
