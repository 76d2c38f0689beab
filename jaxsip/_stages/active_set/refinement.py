"""The step rule for a projection, whose first round is the answer.

Each later round refines the last with a fresh factorisation, so that an answer far smaller than x0
comes to hold at its own scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsip._judge.candidate import Conditioning
from jaxsip._judge.nearness import ALLOWED_AMPLIFICATION
from jaxsip._linalg.arithmetic import dot, epsilon, norm
from jaxsip._problem.problem import Problem
from jaxsip._problem.tolerances import Tolerances
from jaxsip._qp.active_set import ROUNDINGS, Ending, Result
from jaxsip._qp.pool import Pool
from jaxsip._qp.whitened import Whitened
from jaxsip._stages.active_set.rule import Round, State, StepRule, Subproblem
from jaxsip._stages.stage import Offer
from jaxsip._tracing.instances import only_if

# This many rounds work within the eliminated equalities: one to solve and one to refine. If that is
# not enough, the rounding of the elimination itself is in the way.
_ELIMINATING_ROUNDS = 2
# Refinement gains digits quickly or not at all. This many rounds leave room for a few conflicts
# that prove nothing.
_MAX_ROUNDS = 9
# A point is trusted up to this many times the problem's scale from x0. Farther out, its rounding
# exceeds the tolerance at that scale in float32.
TRUSTED_RADIUS = 1e4


class _Memory(NamedTuple):
    """Whether the last round refined one that was solved, and its estimate of the error in x."""

    refined: Array
    error: Array


def is_near_start(problem: Problem, x: Array) -> Array:
    return norm(x - problem.start) <= TRUSTED_RADIUS * problem.scale


class Refinement(StepRule):
    name = "active-set method"
    careful_from = 1

    def first_memory(self, problem: Problem, x: Array) -> _Memory:
        return _Memory(refined=jnp.array(False), error=jnp.full_like(problem.scale, jnp.inf))

    def before_round(
        self, problem: Problem, pool: Pool, state: State, steps_left: Array, warm: bool
    ) -> tuple[State, Subproblem]:
        """Starts again from x0 after a failed round."""
        state = state._replace(
            x=jnp.where(state.failed, problem.start, state.x),
            multipliers=jnp.where(state.failed, 0, state.multipliers),
            solved=state.solved & ~state.failed,
        )
        return state, Subproblem(
            whitened=Whitened.of(pool, None),
            length=1.0,
            steps=steps_left,
            may_eliminate=state.rounds < _ELIMINATING_ROUNDS,
            tolerance=Partial(Tolerances.allowed, problem.tolerances),
            least_scale=0.0,
        )

    def estimated_error(self, problem: Problem, pool: Pool, state: State, found: Result) -> Array:
        """A refinement shows the error of the round before. A cold round has a running bound."""
        error = super().estimated_error(problem, pool, state, found)
        if not problem.optimises:
            return error
        solved = found.ending == Ending.SOLVED.value
        if problem.soft:
            cold = jnp.all(state.multipliers == 0)
            error = jnp.where(cold & solved, epsilon(error) * found.drift, error)
        error = only_if(state.solved & solved, lambda _: _error(pool, state.x, found), error)
        return error / ALLOWED_AMPLIFICATION

    def after_round(self, problem: Problem, before: State, after: State, found: Round) -> State:
        return after._replace(memory=_Memory(refined=before.solved, error=found.error))

    def gives_up(self, state: State) -> Array:
        return state.rounds >= _MAX_ROUNDS

    def amended(self, problem: Problem, state: State, offer: Offer) -> Offer:
        """Adds the estimate of the error, which may limit what large multipliers imply.

        Without it, 2 in 5 control problems with unstable dynamics stall in float32.

        `find_point` has no multipliers to show that rounding hides no gap far from x0. So it needs
        a point near x0, or one that a refinement has confirmed.
        """
        refined, error = state.memory
        if not problem.optimises:
            trusted = is_near_start(problem, state.x) | state.solved & refined
            return offer._replace(eligible=offer.eligible & trusted)
        conditioning = Conditioning(
            of_all=jnp.where(refined, error, jnp.inf),
            of_dual_residual=error if problem.soft else None,
        )
        return offer._replace(candidate=offer.candidate._replace(conditioning=conditioning))


def _error(pool: Pool, x: Array, found: Result) -> Array:
    """Returns how far a refinement moved x, plus how far one more rounding of the rows would."""
    sizes = pool.absolute()
    # The entries of bounds, and of rows like them, are exact.
    inexact = sizes.values(jnp.ones_like(x)) > 1 + epsilon(x)
    of_values = jnp.where(inexact, sizes.values(jnp.abs(x)), 0)
    of_normals = sizes.adjoint(jnp.where(inexact, jnp.abs(found.multipliers), 0))
    freedom = jnp.where(found.freedom > 2 * ROUNDINGS * epsilon(x), found.freedom, 0)
    moves = dot(found.leverage, of_values**2) + dot(freedom, of_normals**2)
    return norm(found.point) + epsilon(x) / 2 * jnp.sqrt(moves)
