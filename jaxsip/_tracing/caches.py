"""Caches that behave as JAX's own do."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

T = TypeVar("T")

_nothing = jax.jit(lambda: None)


def cached(size: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Keeps the latest results until `jax.clear_caches()`.

    A thread that asks for a result that another is computing waits for it.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        @functools.lru_cache(size)
        def entry(*args: Any) -> tuple[Any, Callable[[], T]]:
            return threading.RLock(), functools.cache(functools.partial(fn, *args))

        @functools.wraps(fn)
        def kept(*args: Any) -> T:
            with table:
                lock, result = entry(*args)
            with lock:
                return result()

        table = threading.RLock()
        register_backend_cache(entry, fn.__name__)
        return kept

    return decorate


def settings() -> Any:
    """Returns a key for all the settings under which `jax.jit` would compile again."""
    return _nothing.trace().jaxpr
