"""The active-set method within the equalities, where those leave few dimensions.

Its steps do not depend on the conditioning, which a metric spoils for projected gradient.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import divide, epsilon, norm
from jaxsip._problem.kinds import ByKind, joined, split
from jaxsip._problem.task import Task
from jaxsip._qp import active_set
from jaxsip._qp.constraints import Rows
from jaxsip._qp.linear import FIXED_POWER
from jaxsip._qp.pool import Pool
from jaxsip._stages.active_set import guessed, in_one_step
from jaxsip._stages.loop import Progress, Report, Stage

# Violations are chased down to this many roundings of the step.
_THRESHOLD_ROUNDINGS = 4


class _Work(NamedTuple):
    """x is origin + z @ basis, and the pool holds the rows on z, times their `gains`."""

    origin: Array
    basis: Array
    pool: Pool
    gains: Array
    earlier: Array


@dataclasses.dataclass(frozen=True)
class Reduced(Stage):
    warm: bool

    def init(self, task: Task, progress: Progress) -> _Work:
        linear: Any = task.linear
        # Dependent equalities leave a freedom that this basis lacks. The fallback then takes over.
        basis = linear.hull.complement()[: task.start.size - len(linear.equalities.upper)]
        origin = task.start + linear.to_hull(task.start)
        earlier = joined(_inequalities(progress.duals), origin)
        return _Work(origin, basis, *_pool(task, origin, basis), earlier)

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        linear: Any = task.linear
        origin, basis, pool, gains, earlier = work
        zero = jnp.zeros(len(basis), origin.dtype)
        state = active_set.start(pool, zero, jnp.zeros_like(task.atol))
        if self.warm:
            state = guessed(task, pool, state, zero, divide(earlier, gains))

        def advance(state: active_set.State) -> active_set.State:
            noise = _THRESHOLD_ROUNDINGS * epsilon(zero) * norm(state.x)
            state = state._replace(threshold=jnp.maximum(state.threshold, noise))
            return active_set.advance(pool, state, task.allowed(norm(state.x)), refine=False)

        state, steps, status = in_one_step(advance, state, pool, steps_left)
        x = origin + state.x @ basis
        x = task.clipped(x + linear.to_hull(x))
        terms = _inequalities(task.terms)
        duals = split(terms, gains * active_set.multipliers(pool, state))
        rest = task.start - x - sum(terms.map(lambda term, dual: term.pull(x, dual), duals))
        duals = dataclasses.replace(duals, equalities=linear.hull.multipliers(rest))
        return work, Report(x, status, task.residual(x, duals), duals, steps)


def _inequalities(values: ByKind[Any]) -> ByKind[Any]:
    return dataclasses.replace(values, equalities=None)


def _pool(task: Task, origin: Array, basis: Array) -> tuple[Pool, Array]:
    """Returns the rows and bounds as unit rows on the coordinates, and what they were scaled by."""
    linear = task.linear
    lower, upper = Pool(linear.rows, linear.bounds).around(origin).limits()
    parts = [] if linear.rows is None else [linear.rows.matrix @ basis.T]
    matrix = jnp.concatenate(parts + ([] if linear.bounds is None else [basis.T]))
    lengths = norm(matrix)
    gains = divide(1, jnp.where(lengths > epsilon(lengths) ** FIXED_POWER, lengths, 0))
    lower, upper = (
        jnp.where(gains > 0, gains * limit, end)
        for limit, end in ((lower, -jnp.inf), (upper, jnp.inf))
    )
    return Pool(Rows(gains[:, None] * matrix, lower, upper), None), gains
