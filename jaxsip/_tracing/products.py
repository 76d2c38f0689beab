"""The precision of matrix products in traced code."""

from typing import Any

import jax


def exact_products() -> Any:
    """Returns a context in which traced products keep every bit; GPUs default to fewer."""
    return jax.default_matmul_precision("highest")
