"""Moves between the user's pytrees and flat vectors."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsip._sets.reading import BATCH_HINT, require_real


def as_pairs(array: Any) -> Array:
    return jnp.stack([jnp.real(array), jnp.imag(array)], axis=-1)


def from_pairs(pairs: Array) -> Array:
    return lax.complex(pairs[..., 0], pairs[..., 1])


def is_complex(*values: Any) -> bool:
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(values))


@dataclasses.dataclass(frozen=True)
class Space:
    """The structure of a point. Solvers see it as one flat vector of its widest dtype.

    The `dtypes` are real. Each entry of a leaf that is `paired` is a complex number, which takes
    two places in that vector.
    """

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    paired: tuple[bool, ...]

    @classmethod
    def of(cls, point: Any) -> "Space":
        leaves, tree = jax.tree.flatten(point)
        given = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
        dtypes = tuple(np.finfo(dtype).dtype if dtype.kind == "c" else dtype for dtype in given)
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(tree, shapes, dtypes, tuple(dtype.kind == "c" for dtype in given))

    @property
    def complex(self) -> bool:
        return any(self.paired)

    @property
    def flat_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the leaves, with a last axis for pairs."""
        return [shape + (2,) * flag for shape, flag in zip(self.shapes, self.paired, strict=True)]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.flat_shapes))

    @property
    def entries(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def widths(self) -> np.ndarray:
        """The places that each entry takes."""
        return np.repeat(1 + np.array(self.paired), [math.prod(shape) for shape in self.shapes])

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of a point that is a single array, else None."""
        return self.shapes[0] if self.tree == jax.tree.structure(0) else None

    def __str__(self) -> str:
        return str(self.tree.unflatten(self.shapes))

    def example(self) -> Any:
        """Returns a point without values, for tracing."""
        pairs = zip(self.dtypes, self.paired, strict=True)
        dtypes = (np.result_type(dtype, np.complex64) if flag else dtype for dtype, flag in pairs)
        return self.tree.unflatten(map(jax.ShapeDtypeStruct, self.shapes, dtypes))

    def all_paired(self, flag: bool = True) -> "Space":
        return dataclasses.replace(self, paired=(flag,) * len(self.paired))

    def widened(self) -> "Space":
        return dataclasses.replace(self, dtypes=(self.dtype,) * len(self.dtypes))

    def with_shape(self, shape: tuple[int, ...]) -> "Space":
        return Space.of(jax.ShapeDtypeStruct(shape, self.dtype))

    def cast(self, array: Any) -> Array:
        return jnp.asarray(array).astype(self.dtype)

    def flatten(self, point: Any) -> Array:
        leaves = jax.tree.leaves(point)
        if self.complex:
            pairs = zip(leaves, self.paired, strict=True)
            leaves = [as_pairs(leaf) if flag else jnp.real(leaf) for leaf, flag in pairs]
        return jnp.concatenate([self.cast(leaf).ravel() for leaf in leaves])

    def unflatten(self, vector: Any) -> Any:
        leaves = [a.astype(dtype) for a, dtype in zip(self.split(vector), self.dtypes, strict=True)]
        pairs = zip(leaves, self.paired, strict=True)
        return self.tree.unflatten(from_pairs(leaf) if flag else leaf for leaf, flag in pairs)

    def converted(self, vector: Array, other: "Space") -> Array:
        """Returns a point of this space as one of another that differs only in what is paired."""
        return vector if self == other else other.flatten(self.unflatten(vector))

    def split(self, vector: Any) -> list[Any]:
        """Cuts a flat vector into arrays shaped as the leaves, with a last axis for pairs."""
        shapes = self.flat_shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        return [
            vector[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, shapes, strict=True)
        ]

    def spread(self, value: Any, name: str, *, broadcast: bool = False) -> Array:
        """Flattens a parameter that has one number per entry of the point.

        Args:
            value: A scalar, a flat vector, or a pytree like the point or like its top levels.
            name: What to call it in an error.
            broadcast: Whether leaves broadcast as in NumPy. Otherwise only scalars do, so that a
                batch passed by mistake is noticed.
        """
        single = self.shape is not None
        if single and isinstance(value, list | tuple):
            value = jnp.asarray(value)
        for array in () if self.complex else jax.tree.leaves(value):
            require_real(array, name)
        if getattr(value, "shape", None) == (self.entries,) and not (single and broadcast):
            return self.flatten(self.all_paired(False).split(value) if self.complex else value)

        def leaf(part: Any, like: Any) -> Array:
            fits = hasattr(part, "shape") and part.ndim <= like.ndim
            if fits and broadcast:
                pairs = zip(part.shape[::-1], like.shape[::-1], strict=False)
                fits = all(given in (1, wanted) for given, wanted in pairs)
            if not fits or not (broadcast or part.shape in ((), like.shape)):
                raise ValueError
            if like.dtype.kind != "c":
                require_real(part, name)
            return jnp.broadcast_to(part, like.shape)

        try:
            return self.flatten(
                jax.tree.map(
                    lambda part, sub: jax.tree.map(lambda like: leaf(part, like), sub),
                    value,
                    self.example(),
                )
            )
        except ValueError:
            raise ValueError(
                self.missing_keys(value, name)
                or f"{name} has shape {Space.of(value)}; expected a scalar or the shape of x, "
                f"{self}. {BATCH_HINT}"
            ) from None

    def missing_keys(self, value: Any, name: str) -> str | None:
        """Returns the complaint if a dictionary in `value` has other keys than the point's has."""
        pending = [("", value, self.example())]
        while pending:
            path, given, wanted = pending.pop()
            if not (isinstance(given, dict) and isinstance(wanted, dict)):
                continue
            if extra := [key for key in given if key not in wanted]:
                return f"{name}{path} has the key {extra[0]!r}, which x{path} lacks."
            if missing := [key for key in wanted if key not in given]:
                return (
                    f"{name}{path} lacks the key {missing[0]!r} of x{path}. To act on a part of x, "
                    "put a set At it, or give a cost of=."
                )
            pending += [(f"{path}[{key!r}]", given[key], wanted[key]) for key in wanted]
        return None

    def weights(self, value: Any, name: str) -> Array:
        """Flattens real weights that broadcast to the point. Both parts of an entry share one."""
        weights = self.all_paired(False).spread(value, name, broadcast=True)
        return weights[np.repeat(np.arange(self.entries), self.widths)] if self.complex else weights

    def scalar(self, value: Any, name: str) -> Array:
        if value.size != 1:
            raise ValueError(f"{name} has shape {value.shape}; expected a scalar. {BATCH_HINT}")
        return self.cast(value).reshape(())
