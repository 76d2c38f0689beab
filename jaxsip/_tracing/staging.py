"""Traces the user's functions, once for each shape of input and each state of their closure."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any, NamedTuple

import jax

from jaxsip._tracing.program import Program, detached

# How far to follow the functions that a function refers to, looking for changed variables.
_CLOSURE_DEPTH = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A callable pytree whose leaves are the arrays that a function captured."""

    captured: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.captured, *jax.tree.leaves(args))
        return self.program.output_tree.unflatten(results)


class _Entry(NamedTuple):
    staged: Staged
    # Held, so that their identities cannot be reused.
    variables: list[Any]


_cache: weakref.WeakKeyDictionary[Any, dict[Hashable, _Entry]] = weakref.WeakKeyDictionary()


def stage(
    source: Callable[..., Any], key: Hashable, wrapper: Callable[..., Any], *examples: Any
) -> Staged:
    """Traces a wrapper of the user's function for arguments shaped like `examples`.

    As with `jax.jit`, a function is traced once. Unlike there, it is traced again when a variable
    that it refers to has been rebound, since a stale radius would give a wrong answer.

    Args:
        source: The user's function.
        key: Whatever else the wrapper depends on.
        wrapper: The function to trace.
        *examples: Pytrees of arrays or of `jax.ShapeDtypeStruct`.
    """
    leaves, tree = jax.tree.flatten(examples)
    shapes = tuple(
        leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf) for leaf in leaves
    )
    key = (key, tree, shapes, jax.dtypes.canonicalize_dtype(float))
    try:
        entries = _cache.setdefault(source, {})
        entry = entries.get(key)
    except TypeError:
        entries, key, entry = {}, None, None
    if entry is not None and list(map(id, entry.variables)) == list(map(id, _variables(source))):
        return entry.staged

    closed, outputs = jax.make_jaxpr(wrapper, return_shape=True)(*examples)
    jaxpr, captured = detached(closed)
    staged = Staged(captured, Program(jaxpr, closed.in_avals, outputs, _Identity(source)))
    if not any(isinstance(value, jax.core.Tracer) for value in captured):
        entries[key] = _Entry(staged, _variables(source))
    return staged


class _Identity:
    """Stands for a function without keeping it alive, and never for a later one at its address."""

    def __init__(self, source: Any) -> None:
        self._hash = id(source)
        try:
            self._get: Callable[[], Any] = weakref.ref(source)
        except TypeError:
            self._get = lambda: source

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Identity):
            return False
        return self is other or (self._get() is not None and self._get() is other._get())


def _variables(fn: Any, depth: int = _CLOSURE_DEPTH) -> list[Any]:
    """Lists the leaves of the closure and the globals that a Python function refers to."""
    if not isinstance(fn, FunctionType) or not depth:
        return []
    names: set[str] = set()
    codes = [fn.__code__]
    while codes:
        code = codes.pop()
        names.update(code.co_names)
        codes.extend(const for const in code.co_consts if isinstance(const, type(code)))
    values = [fn.__globals__[name] for name in sorted(names) if name in fn.__globals__]
    found = []
    for value in values + list(fn.__closure__ or ()):
        try:
            leaves = jax.tree.leaves(getattr(value, "cell_contents", value))
        except (TypeError, ValueError):
            # An empty cell, or a dictionary whose keys cannot be sorted.
            continue
        for leaf in leaves:
            # A tracer that the trace did not capture does not matter, and must not be kept.
            if leaf is not fn and not isinstance(leaf, jax.core.Tracer):
                found += [leaf, *_variables(leaf, depth - 1)]
    return found
