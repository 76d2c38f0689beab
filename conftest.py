"""Settings for the tests and for the examples in docstrings."""

import os
from importlib.metadata import version

# Several CPU devices, for the tests of sharding. JAX reads these settings when it starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "3")
# The tests spend nearly all their time compiling small problems, so ask XLA to hurry. Its older
# code generator is twice as quick, where it still exists. Set XLA_FLAGS empty to test without.
_OLDER = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _OLDER)

import jax
import jax.numpy as jnp
import pytest

import jaxsip

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jaxsip=jaxsip, jnp=jnp)
