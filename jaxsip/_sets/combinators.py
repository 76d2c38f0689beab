"""Sets made from other sets."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsip._linalg.sparse import DENSE_PRODUCT_SPEED, Indices, Sparse, has_sparse, times
from jaxsip._sets import lifting
from jaxsip._sets.base import ConvexSet, bound_within, require_axis, require_set
from jaxsip._sets.linear import Box
from jaxsip._sets.maps import affine_parts, image_of, stage_map
from jaxsip._sets.parts import Flaws, Part, not_finite
from jaxsip._sets.reading import as_matrix, as_tree, stored_entries
from jaxsip._sets.rows import read_matrix
from jaxsip._sets.simplex import Simplex
from jaxsip._sets.slices import Slices
from jaxsip._sets.space import Space, is_complex
from jaxsip._tracing.meshes import at_once
from jaxsip._tracing.program import operations


class Preimage(ConvexSet):
    """linear(x) + offset lies in `set`.

    `linear` is a matrix of shape (*image, x.size), or a linear function from x to an array or
    pytree. Either may be complex. No matrix is formed for a function.

    Examples:
        A bound on total variation:

        >>> smooth = jaxsip.Preimage(jnp.diff, jaxsip.L1Ball(0.0, 1.0))
        >>> print(smooth.project([0.0, 3.0]).round(3))
        [1. 2.]
    """

    _dynamic = ("_matrix", "set", "offset", "_staged")
    _static = ("_function", "_image")
    _takes_complex = True

    def __init__(self, linear: Any, set: ConvexSet, offset: Any = 0.0) -> None:
        self._function = linear if callable(linear) else None
        self._matrix: Any = (
            None if callable(linear) else as_matrix(linear, "Preimage: linear", real=False)
        )
        self._stored_entries = stored_entries(linear, self._matrix)
        self.set = require_set(set, "Preimage: set")
        self.offset = as_tree(offset, "Preimage: offset", real=False)
        self._staged: Any = None
        self._image: Any = None

    @property
    def linear(self) -> Any:
        return self._function or self._matrix

    def _by_entries(self) -> ConvexSet:
        """Undoes making a very sparse matrix dense. Rows stay dense, to be merged with others."""
        stored, inner = getattr(self, "_stored_entries", None), self.set
        while "set" in inner._dynamic:
            inner = vars(inner)["set"]
        if stored is None or inner._lists_rows or isinstance(inner, Box | Simplex):
            return self
        if not 0 < DENSE_PRODUCT_SPEED * np.mean(stored[1]) <= 1:
            return self
        rows, columns = np.nonzero(stored[1])
        listed = Sparse.of(self._matrix[rows, columns], rows, columns, stored[1].shape)
        return self._replace(_matrix=listed, _stored_entries=None)

    def _bind(self, space: Space) -> ConvexSet:
        if self._function is None:
            image = space.with_shape(self._matrix.shape[:-1] or (1,))
            image = image.all_paired(space.complex or is_complex(self._matrix))
            return self._replace(set=bound_within(self.set, image), _image=image)
        staged = stage_map(self._function, space)
        image = image_of(staged)
        return self._replace(
            set=bound_within(self.set, image), _function=None, _staged=staged, _image=image
        )

    def _parts(self, space: Space) -> list[Part]:
        offset = self._image.spread(self.offset, "Preimage: offset", broadcast=True)
        matrix, invalid = None, not_finite(offset)
        if self._staged is None:
            matrix = self._matrix
            matrix = matrix.reshape(-1, matrix.shape[-1]) if matrix.ndim > 2 else matrix
            matrix = read_matrix(matrix, space, "Preimage: linear", self._image.complex)
            linear = Partial(times, matrix)
            invalid |= not_finite(matrix)
        else:
            # A constant term in the function belongs with the offset.
            linear, constant = affine_parts(self._staged, space, "Preimage", "Sublevel")
            offset += constant
        parts = self.set._parts(self._image)
        lifted = [lifting.behind_map(part, linear, offset, matrix) for part in parts]
        return [*(part for group in lifted for part in group), Flaws(invalid=invalid)]

    def _multipliers(self, space: Space, duals: Iterator[Array]) -> Any:
        parts = lifting.constraints(self.set._parts(self._image))
        own = [lifting.dual_of(part, duals, split=self._staged is None) for part in parts]
        return self.set._multipliers(self._image, iter(own))


class At(ConvexSet):
    """where(x) lies in `set`, and the rest of x is free.

    `where` picks a leaf, a subtree or a slice of x, and no entry twice.

    Examples:
        >>> head = jaxsip.At(lambda x: x[:2], jaxsip.Ball(0.0, 5.0))
        >>> print(head.project([6.0, 8.0, 9.0]))
        [3. 4. 9.]
    """

    _dynamic = ("set", "_indices")
    _static = ("where", "_image", "_known")
    # The indices once more, where the pattern of a sparse factorisation may depend on them.
    _known: Indices | None = None
    _takes_complex = True

    def __init__(self, where: Callable[[Any], Any], set: ConvexSet) -> None:
        if not callable(where):
            raise TypeError(f"At: where must be a function such as lambda x: x[0], not {where!r}.")
        self.where = where
        self.set = require_set(set, "At: set")
        self._indices: Any = None
        self._image: Any = None

    def _bind(self, space: Space) -> ConvexSet:
        def pick(labels: np.ndarray) -> Any:
            point = space.tree.unflatten(map(jnp.asarray, entries.split(labels)))
            return jax.tree.map(jnp.asarray, self.where(point))

        entries = space.all_paired(False)
        labels = np.arange(entries.size, dtype=np.int32)
        with at_once():
            picked = pick(labels)
            indices = _joined(picked)
            mirrored = _joined(pick(~labels))
        # Labels that run backward expose arithmetic, sorting and constants.
        if isinstance(indices, np.ndarray) and not (
            np.issubdtype(indices.dtype, np.integer)
            and np.array_equal(mirrored, ~indices)
            and np.all((indices >= 0) & (indices < entries.size))
            and 0 < len(indices) == np.count_nonzero(np.bincount(indices))
        ):
            raise ValueError(
                "At: where must pick entries of x, at least one and none twice, without computing "
                "on them. For other linear functions use Preimage."
            )
        image = Space.of(jax.tree.map(lambda p: jax.ShapeDtypeStruct(p.shape, space.dtype), picked))
        if space.complex:
            image, indices = _among_pairs(self.where, space, indices)
        patterned = has_sparse(self) or isinstance(self.set, Each)
        known = Indices(indices) if isinstance(indices, np.ndarray) and patterned else None
        bound = bound_within(self.set, image)
        return self._replace(set=bound, where=None, _indices=indices, _image=image, _known=known)

    def _parts(self, space: Space) -> list[Part]:
        parts = self.set._parts(self._image)
        # Indices that were traced could not be checked when the set was bound.
        repeated = jnp.any(jnp.zeros(space.size, jnp.int32).at[self._indices].add(1) > 1)
        indices = self._indices if self._known is None else self._known.array
        lifted = [lifting.on_entries(part, indices, space.size) for part in parts]
        return [*lifted, Flaws(invalid=repeated)]

    def _multipliers(self, space: Space, duals: Iterator[Array]) -> Any:
        pairs = zip(lifting.constraints(self.set._parts(self._image)), duals, strict=True)
        own = [dual[self._indices] if lifting.in_place(part) else dual for part, dual in pairs]
        return self.set._multipliers(self._image, iter(own))

    def _product(self, places: Indices) -> "At":
        """Returns a stack of bound sets as one, given the separate entries of each as a row."""
        count, image = len(places.array), self._image
        rows = dataclasses.replace(image, shapes=tuple((count, *shape) for shape in image.shapes))
        order = Slices.of(rows, 0, "At").places()
        indices = np.empty(order.size, np.int32)
        indices[order] = places.array
        each = Each(self.set, stacked=True)
        return self._replace(set=each, _indices=indices, _image=rows, _known=Indices(indices))


def _among_pairs(where: Any, space: Space, entries: Any) -> tuple[Space, Any]:
    """Returns the space of what is picked from a complex point, and its places in a flat one."""
    traced, picked = jax.make_jaxpr(where, return_shape=True)(space.example())
    image = Space.of(picked).widened()
    library: Any = np if isinstance(entries, np.ndarray) else jnp
    firsts = library.asarray(np.cumsum(space.widths) - space.widths, np.int32)[entries]
    computes = any(eqn.primitive.name in ("conj", "imag") for eqn in operations(traced.jaxpr))
    if computes or (library is np and np.any(space.widths[entries] < image.widths)):
        raise ValueError(
            "At: where must pick complex entries or real ones, without computing on them. For "
            "other linear functions use Preimage."
        )
    own = np.repeat(np.arange(image.entries), image.widths)
    second = np.arange(image.size) - (np.cumsum(image.widths) - image.widths)[own]
    return image, firsts[own] + second.astype(np.int32)


def _joined(tree: Any) -> Any:
    leaves = jax.tree.leaves(tree)
    library: Any = jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) else np
    return library.concatenate([library.ravel(leaf) for leaf in leaves] or [np.zeros(0)])


class Each(ConvexSet):
    """Every `x.take(i, axis)` lies in `set`: with `axis=0`, each row of a matrix.

    For a pytree, every leaf is sliced along that axis. With `stacked`, every array of `set` that is
    not a scalar has a leading axis, with one entry for each slice.

    Examples:
        Doubly stochastic matrices:

        >>> sets = [jaxsip.Each(jaxsip.Simplex(), axis) for axis in (0, 1)]
        >>> print(jaxsip.nearest_point([[1.0, 0.0], [0.5, 0.5]], sets).x.round(3))
        [[0.75 0.25]
         [0.25 0.75]]
    """

    _dynamic = ("set",)
    _static = ("axis", "stacked")
    _takes_complex = True
    # For a set that was pickled without it.
    stacked = False

    def __init__(self, set: ConvexSet, axis: int = 0, *, stacked: bool = False) -> None:
        self.set = require_set(set, "Each: set")
        self.axis = require_axis(axis, "Each")
        self.stacked = bool(stacked)

    def _slices(self, space: Space) -> Slices:
        return Slices.of(space, self.axis, "Each", self.stacked)

    def _bind(self, space: Space) -> ConvexSet:
        slices = self._slices(space)
        if not self.stacked:
            return self._replace(set=bound_within(self.set, slices.inner))
        leaves, tree = jax.tree.flatten(self.set)
        shapes = [np.shape(leaf) for leaf in leaves]
        if any(shape[:1] not in ((), (slices.count,)) for shape in shapes):
            raise ValueError(
                f"Each: the stacked set has arrays of shapes {shapes}; expected scalars or a "
                f"leading axis of {slices.count}, one entry for each slice."
            )
        bind = jax.vmap(
            lambda *own: bound_within(jax.tree.unflatten(tree, own), slices.inner),
            tuple(0 if shape else None for shape in shapes),
            axis_size=slices.count,
        )
        return self._replace(set=bind(*leaves))

    def _parts(self, space: Space) -> list[Part]:
        slices = self._slices(space)
        describe = operator.methodcaller("_parts", slices.inner)
        each = jax.vmap(describe, axis_size=slices.count) if self.stacked else describe
        return [lifting.on_slices(part, slices) for part in each(self.set)]

    def _multipliers(self, space: Space, duals: Iterator[Array]) -> Any:
        slices = self._slices(space)
        one = jax.tree.map(operator.itemgetter(0), self.set) if self.stacked else self.set
        rows = [
            slices.split(y)
            if lifting.in_place(part)
            else y.reshape(slices.count, len(y) // slices.count)
            for part, y in zip(lifting.constraints(one._parts(slices.inner)), duals, strict=True)
        ]
        each = jax.vmap(
            lambda inner, own: inner._multipliers(slices.inner, iter(own)),
            (0 if self.stacked else None, 0),
        )
        return each(self.set, rows)
