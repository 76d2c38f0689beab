"""Caches that behave as JAX's own do."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

T = TypeVar("T")

_nothing = jax.jit(lambda: None)


def cached(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Keeps the latest results until `jax.clear_caches()`."""

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        kept = functools.lru_cache(size)(fn)
        register_backend_cache(kept, fn.__name__)
        return kept

    return decorate


def settings() -> Any:
    """Returns a key for all the settings under which `jax.jit` would compile again."""
    return _nothing.trace().jaxpr
