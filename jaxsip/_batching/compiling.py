"""Compiles the two halves of a chunked program ahead of time, for threads to call."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsip._batching.chunks import Chunked
from jaxsip._tracing.caches import cached, settings

# XLA gives each kernel its own memory maps, some hundreds to two thousand for a solve, and crashes
# when Linux refuses the 65,531st.
_CACHE_SIZE = 32


class Halves(NamedTuple):
    prepare: Callable[..., Any]
    run: Callable[..., Any]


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
    first = jax.jit(chunked.prepare).lower(shared, sample)
    # XLA compiles the first half while Python traces the second.
    with ThreadPoolExecutor(1) as pool:
        preparing = pool.submit(first.compile)
        # Only the compiler knows where the results of placed inputs will lie.
        placed = any(example.sharding is not None for example in shared + sample)
        prepared = preparing.result().out_info if placed else first.out_info
        second = jax.jit(chunked.run_some).lower(prepared, block, np.int32(0), np.int32(0))
    if crowded:
        # With a block on every core, XLA's own threads only get in the way. XLA does not promise
        # to keep its options, and this one affects speed alone.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return Halves(preparing.result(), second.compile({"xla_cpu_multi_thread_eigen": False}))
    return Halves(preparing.result(), second.compile())
