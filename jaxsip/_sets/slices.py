"""Rearranges a flat point as a matrix with one slice a row, and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._sets.space import Space


@dataclasses.dataclass(frozen=True)
class Slices:
    """The slices of a space. If they are `stacked`, so are the arrays of what acts on them."""

    space: Space
    axes: tuple[int, ...]
    stacked: bool

    @classmethod
    def of(cls, space: Space, axis: int, name: str, stacked: bool = False) -> "Slices":
        lengths = {s[axis] if -len(s) <= axis < len(s) else None for s in space.shapes}
        if None in lengths or len(lengths) > 1:
            raise ValueError(
                f"{name}: x has shape {space}; expected an axis {axis} of one length throughout."
            )
        return cls(space, tuple(axis % len(shape) for shape in space.shapes), stacked)

    @property
    def count(self) -> int:
        return self.space.shapes[0][self.axes[0]]

    @property
    def inner(self) -> Space:
        """The space of one slice."""
        pairs = zip(self.space.shapes, self.axes, strict=True)
        return dataclasses.replace(self.space, shapes=tuple(s[:a] + s[a + 1 :] for s, a in pairs))

    def split(self, x: Any) -> Any:
        library: Any = np if isinstance(x, np.ndarray) else jnp
        pairs = zip(self.space.split(x), self.axes, strict=True)
        rows = [library.moveaxis(leaf, axis, 0).reshape(self.count, -1) for leaf, axis in pairs]
        return library.concatenate(rows, axis=1)

    def places(self) -> np.ndarray:
        """Returns the index in x of each entry of each slice."""
        return self.split(np.arange(self.space.size))

    def join(self, rows: Array) -> Array:
        shapes = self.inner.flat_shapes
        blocks = jnp.split(rows, np.cumsum([math.prod(s) for s in shapes], dtype=int)[:-1], axis=1)
        leaves = zip(blocks, shapes, self.axes, strict=True)
        return jnp.concatenate(
            [jnp.moveaxis(b.reshape(self.count, *s), 0, axis).ravel() for b, s, axis in leaves]
        )

    def each(self, values: Array) -> Array:
        """Returns a part's array with a leading axis of slices."""
        return values if self.stacked else jnp.broadcast_to(values, (self.count, *values.shape))

    def call(self, fn: Callable[[Array], Array], rows: Array) -> Array:
        """Calls a part's function on each row."""
        axes = 0 if self.stacked else None, 0
        return jax.vmap(lambda own, row: own(row), axes)(fn, rows)
