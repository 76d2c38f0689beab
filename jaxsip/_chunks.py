"""Runs a traced function over a batch, one chunk at a time, on one device."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax

from jaxsip._tracing.hoist import Hoisted
from jaxsip._tracing.program import Program


def default_chunk_size(program: Program, platform: str) -> int:
    return 64


@dataclasses.dataclass(frozen=True)
class Chunked:
    """A program whose captured arrays are shared by the batch, and whose arguments are not."""

    program: Program
    size: int

    @property
    def outputs(self) -> list[Any]:
        return jax.tree.leaves(self.program.outputs)

    @property
    def bytes_per_instance(self) -> int:
        arrays = [*self.program.inputs, *self.outputs]
        return max(sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays), 1)

    def prepare(self, shared: Sequence[Any]) -> list[Any]:
        return _hoisted(self.program).prepare(shared)

    def run(self, prepared: Sequence[Any], own: Sequence[Any]) -> list[Array]:
        """Maps over instances whose number is a multiple of the chunk size."""
        count = len(own[0])
        chunks = [array.reshape(count // self.size, self.size, *array.shape[1:]) for array in own]
        results = lax.map(jax.vmap(functools.partial(_hoisted(self.program).finish, prepared)), chunks)
        return [result.reshape(count, *result.shape[2:]) for result in results]


@functools.lru_cache(maxsize=64)
def _hoisted(program: Program) -> Hoisted:
    inputs = len(program.jaxpr.constvars) + len(program.jaxpr.invars)
    own = len(program.inputs)
    return Hoisted(program.jaxpr, [False] * (inputs - own) + [True] * own)
