"""Keeps the latest work on shared data, so that a batch on the same data need not repeat it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsip._tracing.caches import cached
from jaxsip._tracing.memory import bytes_of

# This many results are kept, which covers a model with a few constrained layers.
_KEPT = 4
# Inputs of more bytes than this are not kept, nor is what they give, which is a few times as much.
_MOST_BYTES = 64 << 20


class _Call:
    """The arguments of a call, which equal others if their contents do.

    A NumPy array may have been changed in place, so only a copy of its bytes will do as a key.
    """

    def __init__(self, arguments: Any) -> None:
        self.arguments = arguments
        self._contents = [np.asarray(own).tobytes() for own in jax.tree.leaves(arguments)]

    def __hash__(self) -> int:
        # Comparing is many times faster than hashing, and there are few to compare with.
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self._contents == other._contents


def reusing(compiled: Callable[..., Any], *arguments: Any) -> Any:
    """Returns compiled(*arguments), from an earlier call if every array has the same bits."""
    leaves = jax.tree.leaves(arguments)
    opaque = any(jnp.issubdtype(jax.typeof(own).dtype, jax.dtypes.extended) for own in leaves)
    if opaque or bytes_of(map(jax.typeof, leaves)) > _MOST_BYTES:
        return compiled(*arguments)
    return _result(compiled, _Call(arguments))


@cached(_KEPT)
def _result(compiled: Callable[..., Any], call: _Call) -> Any:
    result = compiled(*call.arguments)
    # The key outlives this call, and must not keep the user's arrays alive.
    call.arguments = None
    return result
