"""Hard constraints on the parameters that Optax trains."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsip._solution import Solution, Status
from jaxsip._solve import Sets, nearest_point
from jaxsip._tracing.instances import select


class ConstrainState(NamedTuple):
    """The state of `constrain`.

    Attributes:
        status: How the last projection ended; `CONVERGED` before the first.
        solution: The last projection, which warm-starts the next.
    """

    status: Array
    solution: Solution


jax.export.register_namedtuple_serialization(
    ConstrainState, serialized_name="jaxsip.ConstrainState"
)


def constrain(sets: Sets, **options: Any) -> optax.GradientTransformation:
    """Projects each update so that the updated parameters lie in the sets.

    It must be the last link of a chain, and `update` needs `params`. If a projection fails, the
    update is zero and the state's `status` says why.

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

    def init(params: Any) -> ConstrainState:
        shapes = jax.eval_shape(lambda p: nearest_point(p, sets, **options), params)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        # Any failure keeps the first projection from starting at this blank.
        unsolved = dataclasses.replace(blank, status=jnp.int32(Status.MAX_STEPS))
        return ConstrainState(jnp.int32(Status.CONVERGED), unsolved)

    def update(
        updates: Any, state: ConstrainState, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("constrain needs the parameters: call update(grads, state, params).")
        proposed = optax.apply_updates(params, updates)
        solution = nearest_point(proposed, sets, warm_start=state.solution, **options)
        reached = select(solution.converged, solution.x, params)
        return jax.tree.map(jnp.subtract, reached, params), ConstrainState(
            solution.status, solution
        )

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
