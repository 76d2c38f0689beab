"""Packs what a solution remembers into `Solution.memory`, and reads it back for a warm start.

The memory holds the duals, and then the *trend*: how far x and the duals moved from that solve's
own warm start. Solutions are pickled, so this layout must not change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsip._problem.kinds import Duals, joined, split
from jaxsip._problem.problem import Problem
from jaxsip._sets.space import Space
from jaxsip._solution import Status


class Stored(NamedTuple):
    """The fields of an earlier `Solution` that a warm start reads."""

    x: Any
    memory: Array
    status: Array

    def flattened(self, space: Space) -> "Stored | None":
        """Checks the shape of x. A solution from `find_point` has no memory, and gives None."""
        found = Space.of(self.x)
        if (found.tree, found.shapes) != (space.tree, space.shapes):
            raise ValueError(f"warm_start.x has shape {found}; expected that of x0, {space}.")
        if not self.memory.size:
            return None
        return Stored(space.flatten(self.x), space.cast(self.memory), self.status)


class Earlier(NamedTuple):
    """An earlier solution, in the variables of this solve.

    Attributes:
        state: Its x and its duals, as one vector in the stored order.
        trend: How far that vector had moved from its own warm start, or zero.
        converged: Whether it converged. Otherwise it is of no use.
    """

    state: Array
    trend: Array
    converged: Array


class Remembered(NamedTuple):
    """What to store: the duals, and the earlier solution from which to measure a trend, if any."""

    duals: Duals
    since: Earlier | None


def packed(
    problem: Problem, spare: int, x: Array, remembered: Remembered | None, dual_units: Duals | None
) -> Array:
    """Returns the memory, with room for `spare` more duals and each dual times its unit."""
    if remembered is None:
        return x[:0]
    duals, earlier = remembered
    stored = _stored(problem, duals if dual_units is None else duals.map(jnp.multiply, dual_units))
    state = jnp.append(x, stored)
    trend = jnp.zeros_like(state)
    if earlier is not None:
        trend = jnp.where(earlier.converged, state - earlier.state, trend)
    return jnp.pad(jnp.append(stored, trend), (0, 2 * spare))


def read(problem: Problem, spare: int, stored: Stored, dual_units: Duals | None) -> Earlier:
    """Undoes `packed`. The stored x must be in the solver's variables already."""
    size, count = stored.x.size, sum(term.size for term in problem.terms)
    if stored.memory.shape != (size + 2 * (count + spare),):
        raise ValueError(
            "warm_start must come from the same solver, on the same kinds and shapes of sets."
        )
    duals, trend, _ = jnp.split(stored.memory, [count, size + 2 * count])
    if dual_units is not None:
        duals /= _stored(problem, problem.zero_duals().map(jnp.add, dual_units))
    return Earlier(jnp.append(stored.x, duals), trend, stored.status == Status.CONVERGED.value)


def unpacked(problem: Problem, state: Array) -> tuple[Array, Duals]:
    """Splits a vector such as `Earlier.state` into x and the duals."""
    x, duals = state[: problem.start.size], state[problem.start.size :]
    if (order := _stored_order(problem)) is not None:
        duals = jnp.append(duals[np.argsort(order)], duals[len(order) :])
    return x, split(problem.terms, duals)


def _stored(problem: Problem, duals: Duals) -> Array:
    vector = joined(duals, problem.start)
    if (order := _stored_order(problem)) is None:
        return vector
    return jnp.append(vector[order], vector[len(order) :])


def _stored_order(problem: Problem) -> np.ndarray | None:
    """Returns where each stored multiplier of a row is among the duals, or None if they agree.

    The stored order is that of the duals, except that beside a box the equalities and the other
    rows lie as the user gave them.
    """
    terms: Any = problem.terms
    if len(terms.polyhedral) < 3:
        return None
    order = np.argsort(terms.equalities.serials + terms.rows.serials)
    return None if np.all(np.diff(order) > 0) else order
