"""Warm starts: what a solution remembers, and the start that it offers the next solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._judge.residuals import Candidate, optimality
from jaxsip._problem.kinds import Duals, joined, split
from jaxsip._problem.problem import Problem
from jaxsip._problem.set_term import is_lone
from jaxsip._sets.space import Space
from jaxsip._solution import Status
from jaxsip._stages.stage import RUNNING, Progress
from jaxsip._tracing.instances import select


class Earlier(NamedTuple):
    """An earlier solution.

    Attributes:
        state: Its x and its duals, as one vector in the stored order.
        trend: How far that had moved from its own warm start, or zero.
        converged: Whether it is of any use.
    """

    state: Array
    trend: Array
    converged: Array


def memory(problem: Problem, spare: int, progress: Progress, earlier: Earlier | None) -> Array:
    """Returns the duals and the trend, which is all that `read` needs beside x and the status."""
    if not problem.optimises:
        return progress.x[:0]
    duals = _stored(problem, progress.duals)
    state = jnp.append(progress.x, duals)
    trend = jnp.zeros_like(state)
    if earlier is not None:
        trend = jnp.where(earlier.converged, state - earlier.state, trend)
    return jnp.pad(jnp.append(duals, trend), (0, 2 * spare))


def _stored(problem: Problem, duals: Duals) -> Array:
    vector = joined(duals, problem.start)
    if (order := _stored_order(problem)) is None:
        return vector
    return jnp.append(vector[order], vector[len(order) :])


def _stored_order(problem: Problem) -> np.ndarray | None:
    """Returns where each stored multiplier of a row is among the duals, unless they agree.

    Solutions are pickled, so the stored order is fixed. It is that of the duals, except that beside
    a box the equalities and the other rows lie as the user gave them.
    """
    terms: Any = problem.terms
    if len(terms.polyhedral) < 3:
        return None
    order = np.argsort(terms.equalities.serials + terms.rows.serials)
    return None if np.all(np.diff(order) > 0) else order


def flattened(space: Space, given: Any) -> tuple[Array, Array, Array] | None:
    """Checks a solution's x, memory and status. One from `find_point` has nothing to offer."""
    if given is None:
        return None
    x, remembered, status = given
    found = Space.of(x)
    if (found.tree, found.shapes) != (space.tree, space.shapes):
        raise ValueError(f"warm_start.x has shape {found}; expected that of x0, {space}.")
    return (space.flatten(x), space.cast(remembered), status) if remembered.size else None


def read(
    problem: Problem,
    spare: int,
    x: Array,
    remembered: Array,
    status: Array,
    units: tuple[Array, Duals] | None = None,
) -> Earlier | None:
    """`units` are what this problem's x and duals are multiplied by to be remembered."""
    count = sum(term.size for term in problem.terms)
    if remembered.shape != (x.size + 2 * (count + spare),):
        raise ValueError(
            "warm_start must come from the same solver, on the same kinds and shapes of sets."
        )
    if problem.cost is None and is_lone(problem.terms) and not problem.terms.listed:
        return None
    duals, trend, _ = jnp.split(remembered, [count, x.size + 2 * count])
    if units is not None:
        factors = problem.zero_duals().map(jnp.add, units[1])
        x, duals = x / units[0], duals / _stored(problem, factors)
    return Earlier(jnp.append(x, duals), trend, status == Status.CONVERGED.value)


def resume(problem: Problem, progress: Progress, earlier: Earlier) -> Progress:
    """Starts from the earlier solution, or from where its trend leads, if either beats x0."""
    size = problem.start.size

    def unpacked(state: Array) -> tuple[Array, Duals]:
        x, duals = state[:size], state[size:]
        if (order := _stored_order(problem)) is not None:
            duals = jnp.append(duals[np.argsort(order)], duals[len(order) :])
        return x, split(problem.terms, duals)

    if problem.cost is not None:
        # Duals are remembered in the user's units. x0 is only a guess, and no better one.
        x, duals = unpacked(earlier.state)
        duals, near = duals.map(lambda dual: problem.cost.weight * dual), problem.scale / 1000
        useful = earlier.converged & jnp.all(jnp.isfinite(earlier.state))
        resumed = progress._replace(x=x, duals=duals, residual=near)
        useful &= progress.status == RUNNING
        return select(useful, resumed, progress)._replace(warm=useful)
    ahead = earlier.state + earlier.trend
    # A multiplier that would change its sign has run out instead.
    ahead = jnp.where((ahead * earlier.state > 0) | (jnp.arange(ahead.size) < size), ahead, 0)
    plain, led = jax.lax.map(
        lambda s: optimality(problem, Candidate(*unpacked(s))), jnp.stack([earlier.state, ahead])
    )
    x, duals = unpacked(jnp.where(led < plain, ahead, earlier.state))
    useful = earlier.converged & (progress.status == RUNNING)
    useful &= jnp.minimum(plain, led) < progress.residual
    return select(
        useful, progress._replace(x=x, duals=duals, residual=jnp.minimum(plain, led)), progress
    )
