"""Records the iterates, for `history=True`. A step that is not written has a violation of NaN."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._problem.problem import Problem
from jaxsip._solution import History
from jaxsip._stages.stage import Progress


def started(problem: Problem, progress: Progress, max_steps: int) -> History:
    """Returns a history with only x0 in it."""
    first = jnp.where(progress.violation == jnp.inf, jnp.inf, problem.violation(problem.start))
    violations = jnp.full(max_steps + 1, jnp.nan, first.dtype).at[0].set(first)
    x0 = problem.big_m.given if problem.optimises else problem.start
    return History(jnp.tile(x0, (max_steps + 1, 1)), violations)


def recorded(problem: Problem, progress: Progress, where: Array) -> History | None:
    """Returns the history with the latest iterate in it."""
    if progress.history is None:
        return None
    violation = lax.stop_gradient(problem).violation(lax.stop_gradient(progress.x))
    place = jnp.where(where, progress.steps, len(progress.history.violation))
    return History(
        progress.history.x.at[place].set(progress.x, mode="drop"),
        progress.history.violation.at[place].set(violation, mode="drop"),
    )


def finished(problem: Problem, progress: Progress) -> History | None:
    """Records the answer, and repeats the latest entry in the steps that were never written."""
    if (history := recorded(problem, progress, progress.steps > 0)) is None:
        return None
    steps = jnp.arange(len(history.violation))
    latest = lax.cummax(jnp.where(jnp.isnan(history.violation), 0, steps))
    return History(history.x[latest], history.violation[latest])
