"""The base class of all sets."""

import abc
import copy
import operator
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._qp.constraints import Bounds, clip
from jaxsip._sets.parts import Flaws, Part, Projected
from jaxsip._sets.reading import as_point
from jaxsip._sets.space import Space
from jaxsip._tracing.meshes import without_explicit_axes
from jaxsip._tracing.products import exact_products


class Described:
    """Makes each subclass a pytree of its attributes."""

    # Attribute names: those that hold arrays, and those that are known at trace time.
    _dynamic: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(instance: Described) -> tuple[list[Any], tuple[Any, ...]]:
            key = jax.tree_util.GetAttrKey
            children = [(key(name), getattr(instance, name)) for name in cls._dynamic]
            return children, tuple(getattr(instance, name) for name in cls._static)

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Described:
            # JAX unflattens with placeholders, which the constructor would reject.
            instance = object.__new__(cls)
            vars(instance).update(zip(cls._dynamic + cls._static, [*children, *fixed], strict=True))
            return instance

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __repr__(self) -> str:
        fields = (name for name in self._dynamic + self._static if not name.startswith("_"))
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in fields)
        return f"{type(self).__name__}({shown})"

    def _replace(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed


class ConvexSet(Described, abc.ABC):
    """A closed convex set, and a pytree whose leaves are the set's arrays.

    Use it in annotations and `isinstance`. To make a set of your own, use `Projection` or
    `Sublevel` rather than a subclass.
    """

    # Whether the user wrote out this set's rows, and so can read multipliers for them.
    _lists_rows: ClassVar[bool] = False
    # Whether its members may be complex.
    _takes_complex: ClassVar[bool] = False

    def project(self, x: Any) -> Any:
        """Returns the point of this set nearest to `x`, or NaN if none was found."""
        point = as_point(x, "x")
        if (direct := project_directly(self, point)) is not None:
            projected, flaws = direct
            flawed = flaws.empty | flaws.invalid
            return jax.tree.map(lambda leaf: jnp.where(flawed, jnp.nan, leaf), projected)
        # The one place where a set calls upward; hence the late import.
        from jaxsip._solve import nearest_point

        solution = nearest_point(point, self)
        return jax.tree.map(lambda leaf: jnp.where(solution.converged, leaf, jnp.nan), solution.x)

    def _bind(self, space: Space) -> "ConvexSet":
        """Returns this set with its Python functions traced for points of `space`."""
        return self

    def _bind_among(self, traces: dict[Any, Any], space: Space) -> "ConvexSet":
        """As `_bind`, but may share `traces` with the other sets of the same call."""
        return self._bind(space)

    @abc.abstractmethod
    def _parts(self, space: Space) -> list[Part]:
        """Checks shapes, and describes the bound set as an intersection of parts."""

    def _multipliers(self, space: Space, duals: Iterator[Array]) -> Any:
        """Returns what the user sees of the duals, one for each part that constrains."""
        return next(duals) if self._lists_rows else space.unflatten(next(duals))

    def _whole(self) -> "ConvexSet":
        """Returns this set with no `Simplex` in it taken apart into bounds and a row."""
        return self._replace(set=vars(self)["set"]._whole()) if "set" in self._dynamic else self


def require_set(value: Any, name: str) -> ConvexSet:
    """Returns `value` if it is a set."""
    if not isinstance(value, ConvexSet):
        raise TypeError(
            f"{name} must be a jaxsip set, not {value!r}. Call a class to make its set, as in "
            "Simplex(), and wrap a projection function in Projection(fn)."
        )
    return value


def require_axis(axis: Any, name: str) -> int:
    try:
        return operator.index(axis)
    except TypeError:
        raise TypeError(f"{name}: axis must be an integer, not {axis!r}.") from None


def bound_within(inner: ConvexSet, space: Space, traces: dict[Any, Any] | None = None) -> ConvexSet:
    """Binds a set that suits the space. See `ConvexSet._bind_among` for `traces`."""
    if space.complex and not inner._takes_complex:
        raise TypeError(
            f"{type(inner).__name__} holds no complex numbers. Put it At the real leaves, or in a "
            "Preimage of a real function such as jnp.real."
        )
    return inner._bind(space) if traces is None else inner._bind_among(traces, space)


def project_directly(given: ConvexSet, point: Any) -> tuple[Any, Flaws] | None:
    """Returns the projection and the set's flaws, or None if the set has no direct projection."""

    def bind_and_project(given: ConvexSet, point: Any) -> Any:
        with exact_products():
            return _project(bound_within(given, Space.of(point).widened()), point)

    return without_explicit_axes(bind_and_project, given, point)


@jax.jit
def _project(bound: ConvexSet, point: Any) -> tuple[Any, Flaws] | None:
    space = Space.of(point)
    parts = bound._parts(space.widened())
    vector = space.flatten(point)
    match [part for part in parts if not isinstance(part, Flaws)]:
        case [Bounds(lower, upper, None)]:
            vector = clip(lower, upper, vector)
        case [Projected(project, linear=None, caps=None)]:
            vector = project(vector)
        case _:
            return None
    flaws = [Flaws(), *(part for part in parts if isinstance(part, Flaws))]
    return space.unflatten(vector), jax.tree.map(lambda *f: jnp.any(jnp.array(f)), *flaws)
