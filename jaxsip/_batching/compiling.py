"""Compiles the two halves of a chunked program ahead of time, for threads to call."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsip._batching.chunks import Chunked
from jaxsip._batching.reuse import reusing
from jaxsip._tracing.caches import cached, settings
from jaxsip._tracing.compiler import ON_ONE_THREAD, QUICKLY, WIDE_VECTORS, accepted

# XLA gives each kernel its own memory maps, some hundreds to two thousand for a solve, and crashes
# when Linux refuses the 65,531st.
_CACHE_SIZE = 32


class Halves(NamedTuple):
    """The methods of `Chunked`. `typical` is None if the program asks nothing of a sample."""

    typical: Callable[..., Any] | None
    prepare: Callable[..., Any]
    run: Callable[..., Any]

    def prepared(self, shared: list[Any], sample: list[Any]) -> list[Any]:
        typical = [] if self.typical is None else self.typical(shared, sample)
        return reusing(self.prepare, shared, typical)


class _Signature(NamedTuple):
    kind: Any
    placement: Any

    @classmethod
    def of(cls, array: Any) -> "_Signature":
        committed = getattr(array, "committed", False)
        return cls(jax.typeof(array), array.sharding if committed else None)

    def example(self) -> jax.ShapeDtypeStruct:
        kind = self.kind
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=self.placement, weak_type=kind.weak_type
        )


def compiled(
    chunked: Chunked, shared: list[Any], sample: list[Any], block: list[Any], crowded: bool
) -> Halves:
    """Returns the halves for inputs like these, on the default device.

    `crowded` says that every core gets a block.
    """
    signatures = (tuple(map(_Signature.of, arrays)) for arrays in (shared, sample, block))
    return _compile(chunked, crowded, settings(), *signatures)


@cached(_CACHE_SIZE)
def _compile(
    chunked: Chunked, crowded: bool, _: Any, *signatures: tuple[_Signature, ...]
) -> Halves:
    shared, sample, block = ([one.example() for one in group] for group in signatures)
    typical = None
    if chunked.needs_sample:
        typical = jax.jit(chunked.typical).lower(shared, sample).compile(accepted(QUICKLY))
    first = jax.jit(chunked.prepare).lower(shared, [] if typical is None else typical.out_info)
    # XLA compiles the first half while Python traces the second.
    with ThreadPoolExecutor(1) as pool:
        preparing = pool.submit(first.compile, accepted(QUICKLY))
        # Only the compiler knows where the results of placed inputs will lie.
        placed = any(example.sharding is not None for example in shared + sample)
        prepared = preparing.result().out_info if placed else first.out_info
        second = jax.jit(chunked.run_some).lower(prepared, block, np.int32(0), np.int32(0))
        run = second.compile(accepted(WIDE_VECTORS, *[ON_ONE_THREAD] * crowded))
    return Halves(typical, preparing.result(), run)
