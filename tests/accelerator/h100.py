"""Runs XLA's compiler for an NVIDIA H100, which needs JAX's CUDA plugin but no GPU."""

import functools
import os
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pytest
from jax.experimental import topologies

from experiments.accelerator.contests import CAPTURE_FLAG

# The H100 SXM with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 79 << 30,
    "memory_bandwidth": 3_350_000_000_000,
    "cuda_compute_capability": "{ major: 9 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}


class Loop(NamedTuple):
    """A `while` loop, and what lies around it."""

    in_graph: bool
    in_branch: bool
    in_loop: bool


class Compiled(NamedTuple):
    text: str
    workspace: int
    loops: list[Loop]


def compiled(fn: Any, *arrays: Any) -> Compiled:
    """Compiles `fn` for arrays of these shapes, with loops captured in CUDA graphs if possible."""
    placed = functools.partial(jax.ShapeDtypeStruct, sharding=_sharding())
    lowered = jax.jit(fn).lower(*jax.tree.map(lambda own: placed(own.shape, own.dtype), arrays))
    with tempfile.TemporaryDirectory() as dumps:
        program = lowered.compile({"xla_dump_to": dumps})
        # If XLA makes any graph, it dumps the schedule a second time under a longer name.
        loops = _loops(max(Path(dumps).glob("*thunk_sequence*")).read_text())
    return Compiled(program.as_text(), program.memory_analysis().temp_size_in_bytes, loops)


@functools.cache
def _sharding() -> jax.sharding.Sharding:
    pytest.importorskip("jax_cuda13_plugin", reason="`make test-gpu` installs the compiler")
    assert CAPTURE_FLAG in os.environ["XLA_FLAGS"], "Run these tests with `make test-gpu`."
    card = " ".join(f"{field}: {value}" for field, value in _CARD.items())
    target = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "H100" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
    )
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def _loops(schedule: str) -> list[Loop]:
    """Reads XLA's list of what it launches, in which indentation shows nesting."""
    loops, around = [], []
    for indent, kind in re.findall(r"^( *)\d+: k(\w+)", schedule, re.MULTILINE):
        around = [outer for outer in around if outer[0] < len(indent)]
        kinds = {outer for _, outer in around}
        if kind == "While":
            loops.append(Loop("CommandBuffer" in kinds, "Conditional" in kinds, "While" in kinds))
        around.append((len(indent), kind))
    return loops
