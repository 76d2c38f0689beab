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
from jaxsip._sets.space import Space, as_point
from jaxsip._solution import Solution, Status, require_converged
from jaxsip._solve import Sets, nearest_point
from jaxsip._stages.loop import verdict

# Version 0.1 saved two statuses, three measures, four arrays of a certificate and its memory.
_OTHER_RELEASED_LEAVES = 10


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
    sets on separate leaves are separate problems.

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
    if unknown := sorted(set(options) - {"solver", "rtol", "atol", "max_steps"}):
        raise TypeError(
            f"constrain takes solver, rtol, atol and max_steps, not {', '.join(unknown)}."
        )

    sets = listed(sets)

    def init(params: Any) -> ConstrainState:
        zero, params = jnp.zeros(()), _without_wrappers(params)
        # `optax.tree_map_params` asks for the state of a tree without leaves.
        last = LastProjection(params, zero, zero, zero, zero, zero)
        if jax.tree.leaves(params):
            shapes = jax.eval_shape(lambda p: _project(sets, options, p, p, None)[1], params)
            last = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        # Any failure keeps the first projection from starting at this blank.
        unsolved = last._replace(status=jnp.int32(Status.MAX_STEPS))
        return ConstrainState(jnp.int32(Status.CONVERGED), unsolved)

    def update(
        updates: Any, state: ConstrainState, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("constrain needs the parameters: call update(grads, state, params).")
        earlier = state.solution if isinstance(state.solution, LastProjection) else None
        changes, last = _project(sets, options, _without_wrappers(params), updates, earlier)
        return jax.tree.unflatten(jax.tree.structure(params), changes), ConstrainState(
            last.status, last
        )

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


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
        before = problem.point(leaves)
        proposed = as_point(optax.apply_updates(before, problem.point(changes)), "params")
        result = _directly(problem, proposed)
        if result is None:
            warm: Any = None
            if earlier is not None:
                x, nothing = problem.point(jax.tree.leaves(earlier.x)), [warm] * 5
                warm = Solution(x, earlier.status, *nothing, next(memories))  # type: ignore[call-arg]
            found = nearest_point(proposed, problem.sets, warm_start=warm, **options)
            result = LastProjection(*(getattr(found, name) for name in LastProjection._fields))
        groups = gather(problem.sets, Space.of(proposed).widened(), in_order=False)
        steps = jax.tree.leaves(_steps_within(groups, before, result.x))
        for place, step, x in zip(problem.places, steps, jax.tree.leaves(result.x), strict=True):
            changes[place], reached[place] = step, x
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
    status = verdict((flaws.empty, Status.INFEASIBLE), (~finite, Status.INVALID_INPUT))
    status = jnp.maximum(status, Status.CONVERGED.value)
    missed = jnp.where(status == Status.CONVERGED.value, zero, jnp.inf)
    x = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), x)
    return LastProjection(x, status, jnp.int32(1), missed, missed, None)


@jax.jit
def _steps_within(groups: tuple[Group, ...], before: Any, after: Any) -> Any:
    """Returns after - before, rounded so that adding it to `before` does not pass a bound."""
    space = Space.of(after)
    box: Any = lower(groups, space.widened(), in_order=False).terms.box
    if box is None:
        return jax.tree.map(jnp.subtract, after, before)

    def rounded(before: Array, after: Array, least: Array, most: Array) -> Array:
        step = after - before
        known, ends = lax.stop_gradient(step), before + step
        toward = jnp.where(ends < least, jnp.inf, jnp.where(ends > most, -jnp.inf, known))
        return step + (jnp.nextafter(known, lax.stop_gradient(toward)) - known)

    return jax.tree.map(rounded, before, after, *map(space.unflatten, (box.lower, box.upper)))
