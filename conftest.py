"""Settings for the tests and for the examples in docstrings."""

import collections
import contextlib
import gc
import os
from importlib.metadata import version
from pathlib import Path

# Several CPU devices, for the tests of sharding. JAX reads these settings when it starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "3")
# The tests spend nearly all their time compiling small problems, so ask XLA to hurry. Its older
# code generator is twice as quick, where it still exists. Set XLA_FLAGS empty to test without.
_OLDER = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
_HURRY = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _HURRY + _OLDER)
# Two workers share the cores, so BLAS's idle threads would only spin in their way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects that live on, and Python's collector would keep revisiting them.
gc.set_threshold(100_000, 50, 100)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsip

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Source locations in XLA's programs take a fifth of the time to lower them.
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jaxsip=jaxsip, jnp=jnp)


@pytest.fixture(autouse=True)
def _same_draws(request):
    """What a test draws from its file's generator must not depend on the tests before it."""
    if rng := getattr(getattr(request, "module", None), "RNG", None):
        rng.bit_generator.state = np.random.default_rng(1000).bit_generator.state


@pytest.fixture(autouse=True)
def _room_for_kernels():
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """Returns a context that lists what XLA compiles within it, having checked that it can tell."""

    @contextlib.contextmanager
    def listing():
        def note(event, _, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details["fun_name"])

        names = []
        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            jax.jit(lambda x: x + 1)(0)
            assert names.pop()
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    return listing


def pytest_terminal_summary(terminalreporter):
    """Shows how the random problems of the statuses and of the derivatives ended."""
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    found = [value for r in reports for name, value in r.user_properties if name == "endings"]
    for dtype in sorted({dtype for dtype, _, _ in found}):
        rows = sorted((family, endings) for own, family, endings in found if own == dtype)
        cases = sum(sum(endings.values()) for _, endings in rows)
        solved = sum(endings.get("CONVERGED", 0) for _, endings in rows)
        terminalreporter.section(f"{dtype}: {cases - solved} honest failures in {cases} cases")
        for family, endings in rows:
            if set(endings) != {"CONVERGED"}:
                terminalreporter.line(f"{family}: {endings}")
    totals = collections.defaultdict(collections.Counter)
    for dtype, endings in (v for r in reports for k, v in r.user_properties if k == "derivatives"):
        totals[dtype].update(endings)
    for dtype, endings in sorted(totals.items()):
        terminalreporter.line(f"derivatives in {dtype}: {dict(endings)}")
