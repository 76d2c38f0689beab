"""The precision of matrix products in traced code."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Makes traced products keep every bit; GPUs default to fewer."""
    # JAX's caches tell an unset mesh from the empty one that its rules run under. Setting it to
    # what it is saves tracing the fallback twice.
    mesh = jax.sharding.get_abstract_mesh()
    with jax.default_matmul_precision("highest"), jax.sharding.use_abstract_mesh(mesh):
        yield
