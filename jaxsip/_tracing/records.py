"""Immutable pytrees with named fields."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(default: Any = dataclasses.MISSING) -> Any:
    """Marks a field of a `record` that is known at trace time."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: Any) -> Any:
    """Makes a class an immutable pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
