"""XLA's options for the programs that the library compiles itself. They affect speed alone."""

import functools
from typing import Any

import jax

Option = tuple[str, Any]

# The older emitters compile in two thirds of the time, and their code is up to a third slower.
# That suits work which is done once for many solves, or which takes less time than Python does.
QUICKLY = "xla_cpu_use_fusion_emitters", False
# Wide vectors, where a processor has them, save a batch about a tenth of its time.
WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
# With work for every core, XLA's own threads only get in the way.
ON_ONE_THREAD = "xla_cpu_multi_thread_eigen", False


def accepted(*options: Option) -> dict[str, Any]:
    """Returns those options that this version of XLA takes, since it promises to keep none."""
    return dict(filter(_is_accepted, options))


@functools.cache
def _is_accepted(option: Option) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
