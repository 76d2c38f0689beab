"""Hard constraints on the parameters that Optax trains."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsip._problem.gathering import Group, gather, listed
from jaxsip._problem.leaves import Subproblem, separate
from jaxsip._problem.lowering import lower
from jaxsip._sets.base import project_directly
from jaxsip._sets.parts import not_finite
from jaxsip._sets.reading import as_point
from jaxsip._sets.space import Space
from jaxsip._solution import Solution, Status, require_converged
from jaxsip._solve import Sets, nearest_point
from jaxsip._stages.status import first_of
from jaxsip._tracing.meshes import without_explicit_axes

# Version 0.1 saved two statuses, three measures, four arrays of a certificate and its memory.
_OTHER_RELEASED_LEAVES = 10
_HALVES = (jnp.bfloat16, jnp.float16)


class LastProjection(NamedTuple):
    """The last projection, with the fields of a `Solution` that a checkpoint can hold.

    Where the sets make separate problems, these describe the worst of them.
    """

    x: Any
    status: Array
    steps: Array
    violation: Array
    residual: Array
    memory: Any

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def check(self) -> Self:
        require_converged(self.status)
        return self


class _FieldsBesideStatus(tuple[str, ...]):
    """Names that leave out `status` when they are searched, though not when they are listed.

    `optax.tree.get` searches every named tuple in a state, and refuses a name that it finds twice.
    Checkpoints list the names, and hold both statuses under that one.
    """

    def __contains__(self, name: object) -> bool:
        return name != "status" and super().__contains__(name)


LastProjection._fields = _FieldsBesideStatus(LastProjection._fields)  # type: ignore[misc, assignment]


class ConstrainState(NamedTuple):
    """The state of `constrain`.

    Attributes:
        status: How the last projection ended; `CONVERGED` before the first.
        solution: Its `x`, `status`, `steps`, `violation` and `residual`.
    """

    status: Array
    solution: LastProjection

    def restored(self, leaves: Sequence[Any]) -> "ConstrainState":
        """Returns a state like this one, from the leaves of one that version 0.1 saved."""
        tree: Any = jax.tree.structure(self.solution.x)
        count = tree.num_leaves
        if len(leaves) != 2 * count + _OTHER_RELEASED_LEAVES:
            raise ValueError(
                f"Version 0.1 saved {2 * count + _OTHER_RELEASED_LEAVES} leaves for these "
                f"parameters, not {len(leaves)}. Pass those of constrain's state alone."
            )
        status, *rest = map(jnp.asarray, leaves)
        x, measures = tree.unflatten(rest[:count]), rest[count : count + 4]
        memory = jax.tree.map(jnp.zeros_like, self.solution.memory)
        return ConstrainState(status, LastProjection(x, *measures, memory))  # type: ignore[call-arg]


for _state in (ConstrainState, LastProjection):
    jax.export.register_namedtuple_serialization(
        _state, serialized_name=f"jaxsip.{_state.__name__}"
    )


def constrain(sets: Sets, **options: Any) -> optax.GradientTransformation:
    """Projects each update so that the updated parameters lie in the sets.

    It must be the last link of a chain, and `update` needs `params`. If a projection fails, the
    update is zero and the state's `status` says why. Leaves that no set reads pass through, and
    sets on separate leaves are separate problems. Each update keeps its dtype and its sharding.

    Args:
        sets: One set or a sequence, over the whole parameter pytree. Use `At` for a part of it.
        **options: For `nearest_point`: `solver`, `rtol`, `atol` and `max_steps`.

    Examples:
        >>> import optax
        >>> optimizer = optax.chain(optax.sgd(1.0), jaxsip.constrain(jaxsip.Box(0.0, 1.0)))
        >>> params = jnp.array([0.5, 0.5])
        >>> updates, _ = optimizer.update(jnp.array([2.0, -0.25]), optimizer.init(params), params)
        >>> print(optax.apply_updates(params, updates))
        [0.   0.75]
    """
    # `optax.inject_hyperparams` passes the keywords back as one, named after the parameter.
    options = options.pop("options", {}) | options
    if unknown := sorted(set(options) - {"solver", "rtol", "atol", "max_steps"}):
        raise TypeError(
            f"constrain takes solver, rtol, atol and max_steps, not {', '.join(unknown)}."
        )

    sets = listed(sets)

    def init(params: Any) -> ConstrainState:
        zero, params = jnp.zeros(()), _without_wrappers(params)
        # A model may hold its activation functions, which get no update.
        params = jax.tree.map(lambda leaf: None if callable(leaf) else leaf, params)
        # `optax.tree_map_params` asks for the state of a tree without leaves.
        last = LastProjection(
            x=params, status=zero, steps=zero, violation=zero, residual=zero, memory=zero
        )
        if jax.tree.leaves(params):
            shapes = jax.eval_shape(lambda p: _project(sets, options, p, p, None)[1], params)
            # Like the parameters, so as to be sharded as they are.
            x = jax.tree.map(lambda leaf, own: jnp.zeros_like(leaf, own.dtype), params, shapes.x)
            rest = shapes._replace(x=None)
            last = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), rest)._replace(x=x)
        # Any failure keeps the first projection from starting at this blank.
        unsolved = last._replace(status=jnp.int32(Status.MAX_STEPS))
        return ConstrainState(jnp.int32(Status.CONVERGED), unsolved)

    def update(
        updates: Any, state: ConstrainState, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("constrain needs the parameters: call update(grads, state, params).")
        if not jax.tree.leaves(updates):
            return updates, state
        params = _trained(params, updates)
        earlier = None
        if isinstance(state.solution, LastProjection):
            earlier = state.solution._replace(x=_trained(state.solution.x, updates))
        changes, last = _project(sets, options, _without_wrappers(params), updates, earlier)
        return jax.tree.unflatten(jax.tree.structure(params), changes), ConstrainState(
            last.status, last
        )

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def _trained(params: Any, updates: Any) -> Any:
    """Leaves out what has None for an update, as the functions in an Equinox model do."""
    if len(jax.tree.leaves(params)) == len(jax.tree.leaves(updates)):
        return params
    return jax.tree.map(
        lambda update, leaf: None if update is None else leaf,
        updates,
        params,
        is_leaf=lambda node: node is None,
    )


def _without_wrappers(params: Any) -> Any:
    """Flax NNX wraps each array in a variable for `init`, and not for `update`."""

    def wraps(node: Any) -> bool:
        return hasattr(type(node), "__jax_array__") and len(jax.tree.leaves(node)) == 1

    return jax.tree.map(lambda node: jax.tree.leaves(node)[0], params, is_leaf=wraps)


def _project(
    sets: Sets, options: Any, params: Any, updates: Any, earlier: LastProjection | None
) -> tuple[list[Array], LastProjection]:
    """Returns the leaves of the updates to apply, and the projection."""
    leaves, tree = jax.tree.flatten(params)
    changes = [jnp.asarray(change) for change in jax.tree.leaves(updates)]
    reached, results = {}, []
    memories = iter(() if earlier is None else earlier.memory)
    for problem in separate(sets, params):
        before, change = jax.tree.map(_replicated, (problem.point(leaves), problem.point(changes)))
        proposed = as_point(optax.apply_updates(jax.tree.map(_widened, before), change), "params")
        result = _directly(problem, proposed)
        if result is None:
            warm: Any = None
            if earlier is not None:
                x = jax.tree.map(_replicated, problem.point(jax.tree.leaves(earlier.x)))
                nothing = [warm] * 5
                warm = Solution(x, earlier.status, *nothing, next(memories))  # type: ignore[call-arg]
            found = nearest_point(proposed, problem.sets, warm_start=warm, **options)
            result = LastProjection(*(getattr(found, name) for name in LastProjection._fields))
        steps = without_explicit_axes(_steps_within_sets, problem.sets, before, change, result.x)
        steps = jax.tree.leaves(steps)
        for place, step, x in zip(problem.places, steps, jax.tree.leaves(result.x), strict=True):
            changes[place] = _sharded_as(changes[place], step)
            reached[place] = _sharded_as(leaves[place], x)
        results.append(result)

    def worst(field: str, dtype: Any) -> Array:
        return functools.reduce(jnp.maximum, (getattr(r, field) for r in results), dtype(0))

    status = worst("status", jnp.int32)
    changes = [jnp.where(status == Status.CONVERGED.value, c, jnp.zeros_like(c)) for c in changes]
    x = [
        reached[place] if place in reached else optax.apply_updates(leaf, changes[place])
        for place, leaf in enumerate(leaves)
    ]
    measures = worst("violation", jnp.float32), worst("residual", jnp.float32)
    memory = tuple(result.memory for result in results if result.memory is not None)
    last = LastProjection(
        jax.tree.unflatten(tree, x), status, worst("steps", jnp.int32), *measures, memory
    )
    return changes, last


def _directly(problem: Subproblem, point: Any) -> LastProjection | None:
    """Projects onto a single set that needs no solver."""
    direct = project_directly(problem.sets[0], point) if len(problem.sets) == 1 else None
    if direct is None:
        return None
    (x, flaws), zero = direct, jnp.zeros((), Space.of(point).dtype)
    finite = ~not_finite(point, x) & ~flaws.invalid
    status = first_of((flaws.empty, Status.INFEASIBLE), (~finite, Status.INVALID_INPUT))
    status = jnp.maximum(status, Status.CONVERGED.value)
    missed = jnp.where(status == Status.CONVERGED.value, zero, jnp.inf)
    x = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), x)
    return LastProjection(
        x=x, status=status, steps=jnp.int32(1), violation=missed, residual=missed, memory=None
    )


def _widened(leaf: Any) -> Any:
    """Parameters in half precision are projected in float32."""
    return leaf.astype(jnp.float32) if jnp.result_type(leaf) in _HALVES else leaf


def _replicated(leaf: Any) -> Any:
    """A projection reads its leaves as one vector, which has no axis to be sharded along."""
    layout = jax.typeof(leaf).sharding
    if not layout.mesh.explicit_axes:
        return leaf
    return jax.sharding.reshard(leaf, getattr(leaf, "sharding", layout).update(spec=jax.P()))


def _sharded_as(like: Any, array: Array) -> Array:
    layout = jax.typeof(like).sharding
    if not layout.mesh.explicit_axes:
        return array
    return jax.sharding.reshard(array, getattr(like, "sharding", layout))


def _steps_within_sets(sets: Sets, before: Any, change: Any, after: Any) -> Any:
    groups = gather(sets, Space.of(after).widened(), in_order=False)
    return _steps_within(groups, before, change, after)


@jax.jit
def _steps_within(groups: tuple[Group, ...], before: Any, change: Any, after: Any) -> Any:
    """Returns after - before in the dtypes of `change`, rounded so as not to pass a bound."""
    space = Space.of(after)
    box: Any = lower(groups, space.widened(), in_order=False).terms.box
    bounds = () if box is None else map(space.unflatten, (box.lower, box.upper))
    return jax.tree.map(_step_within, before, change, after, *bounds)


def _step_within(before: Array, change: Array, after: Array, *bounds: Array) -> Array:
    kind, stored = (
        a.dtype if jnp.issubdtype(a.dtype, jnp.floating) else after.dtype for a in (change, before)
    )
    if not bounds or jnp.iscomplexobj(after):
        return (after - before.astype(after.dtype)).astype(kind)
    least, most = bounds
    if stored != after.dtype:
        # The sum will be rounded to a half, so aim for one that lies within the bounds.
        near = _rounded(after, stored)
        after = _rounded(_nudged(near, near, least, most), stored).astype(after.dtype)
    step = _rounded(after - before.astype(after.dtype), kind)
    return _rounded(_nudged(step, _rounded(before + step, stored), least, most), kind)


def _rounded(value: Array, dtype: Any) -> Array:
    """Rounds to a dtype. Without the barrier a GPU would skip a cast that a later one undoes."""
    return lax.optimization_barrier(value.astype(dtype))


def _nudged(value: Array, outcome: Array, least: Array, most: Array) -> Array:
    """Moves to the next float where the outcome is out of bounds, and keeps the derivative."""
    fixed, outcome = lax.stop_gradient((value, outcome.astype(least.dtype)))
    toward = jnp.where(outcome < least, jnp.inf, jnp.where(outcome > most, -jnp.inf, fixed))
    return value + (jnp.nextafter(fixed, toward) - fixed)
