"""Orders constraints by a priority, which shares an integer with each one's number.

One maximum then finds both. On a CPU that is several times faster than `argmax`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._tracing.kernel import reduced


def of(priorities: Array) -> Array:
    """Returns the queue of the constraints whose priorities are positive. Others have zero."""
    rounded = jnp.maximum(priorities.astype(jnp.float32), np.finfo(np.float32).tiny)
    bits = lax.bitcast_convert_type(rounded, jnp.int32) & ~_number_bits(priorities)
    return jnp.where(priorities > 0, bits | lax.iota(np.int32, len(priorities)), 0)


def first(queue: Array) -> tuple[Array, Array]:
    """Returns the first constraint and roughly its priority, or zeros if the queue is empty."""
    code, _ = reduced((lax.max, queue), (lax.min, queue))
    bits = _number_bits(queue)
    return code & bits, lax.bitcast_convert_type(code & ~bits, jnp.float32)


def _number_bits(constraints: Array) -> np.int32:
    return np.int32((1 << len(constraints).bit_length()) - 1)
