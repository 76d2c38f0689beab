"""Processes that work for the command, so that a crash or a hang costs one result and no more."""

import multiprocessing
import os
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any


class OutOfTime(Exception):
    """The deadline came before the answer."""


class Failure(Exception):
    """The worker raised an error, or died."""


class Worker:
    """Calls functions in a new process, which keeps what they leave in their modules.

    Args:
        deadline: The value of `time.monotonic()` at which any call is given up.
        xla_flags: Added to `XLA_FLAGS` before JAX starts there.
    """

    def __init__(self, deadline: float, xla_flags: str = "") -> None:
        context = multiprocessing.get_context("spawn")
        self._deadline = deadline
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, xla_flags), daemon=True)
        self._process.start()
        theirs.close()

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        try:
            self._pipe.send((fn, args))
            if not self._pipe.poll(max(self._deadline - time.monotonic(), 0)):
                raise OutOfTime
            failed, result = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            raise Failure(f"its process ended with status {self._process.exitcode}") from None
        if failed:
            raise Failure(result)
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(pipe: Connection, xla_flags: str) -> None:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {xla_flags}".strip()
    while True:
        fn, args = pipe.recv()
        try:
            pipe.send((False, fn(*args)))
        except Exception as error:
            pipe.send((True, f"{type(error).__name__}: {error}".splitlines()[0][:300]))
