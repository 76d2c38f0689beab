"""The step rule for a quadratic cost: the proximal point method, with adaptive step lengths.

M is the cost's Hessian plus a ridge. Without a ridge the first round is the answer, and later ones
refine it. Where the cost is flat, the length grows as the last step's curvature allows (Barzilai
and Borwein), so a linear program ends after a few rounds too. The first round on a singular Hessian
has a wide ridge, which keeps its unconstrained minimum near the constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsip._judge.candidate import Residuals
from jaxsip._linalg.arithmetic import divide, epsilon, quick_dot, quick_norm
from jaxsip._problem.problem import Problem
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._qp.pool import Pool
from jaxsip._qp.whitened import Whitened
from jaxsip._stages.active_set.rule import Round, State, StepRule, Subproblem
from jaxsip._stages.stage import Offer
from jaxsip._tracing.instances import any_instance, only_if

# A linear cost's first step is eps to minus this power times the problem's size. That reaches most
# vertices at once, and its rounding is still within the tolerance.
_FIRST_POWER = 0.3
# A round's length is at most this many times the last, and a failure shortens it as much. Each such
# factor costs the step two digits.
_GROWTH = 100.0
# This many rounds work within the eliminated equalities, which is more than most linear programs
# need. Beyond them, the rounding of the elimination is taken to be in the way.
_ELIMINATING_ROUNDS = 8
# The rule gives up after this many rounds. Only an ill-conditioned cost on which each round gains
# a little comes near it.
_MAX_ROUNDS = 300
# It also gives up after this many rounds that gain no more than rounding. The first few may still
# improve the multipliers.
_MAX_IDLE = 8
# And it gives up after this many failed rounds, by when the length has fallen by eight digits.
_MAX_FAILURES = 4
# A fit is refined until its step is this share of the promised accuracy, because the judge tests
# its cost, which says little about x along nearly parallel columns.
_FIT_SHARE = 0.1
# A singular Q is refined for at most this many rounds, since its rounding alone can keep x moving.
_MAX_REFINING_ROUNDS = 6


class _Memory(NamedTuple):
    """What the rule keeps between rounds.

    Attributes:
        length: That of the next round.
        ray: The last step, if the cost was flat along it, or zero.
        moved: The norm of the last step.
        refining: Whether the next round should still improve the answer of an ill-conditioned cost.
        idle: The number of rounds that gained no more than rounding.
    """

    length: Array
    ray: Array
    moved: Array
    refining: Array
    idle: Array


class Proximal(StepRule):
    name = "proximal active-set method"
    careful_from = 3

    def first_memory(self, problem: Problem, x: Array) -> _Memory:
        length = _first_length(problem, problem.quadratic_model(x))
        return _Memory(
            length=length,
            ray=jnp.zeros_like(x),
            moved=jnp.full_like(length, jnp.inf),
            refining=jnp.array(False),
            idle=jnp.int32(0),
        )

    def before_round(
        self, problem: Problem, pool: Pool, state: State, steps_left: Array, warm: bool
    ) -> tuple[State, Subproblem]:
        """With the cost dropped, a round uses the rows as they are, without whitening.

        A batch shares its whitening, so the instances that still have a cost skip such a round.
        """
        cost, tolerances = problem.quadratic_model(state.x), problem.tolerances
        unwhitened = any_instance(cost.dropped & (steps_left > 0))
        steps = jnp.where(unwhitened == cost.dropped, steps_left, 0)
        cold = (state.rounds == 0) & (not warm or jnp.all(state.multipliers == 0))
        whitened, usual = _variables(problem, cost, pool, unwhitened, cold & (steps > 0))
        return state, Subproblem(
            whitened=whitened,
            length=state.memory.length,
            steps=steps,
            may_eliminate=usual & (state.rounds < _ELIMINATING_ROUNDS) & (state.memory.idle == 0),
            tolerance=Partial(jnp.multiply, tolerances.rtol),
            least_scale=divide(tolerances.atol, tolerances.rtol),
        )

    def after_round(self, problem: Problem, before: State, after: State, found: Round) -> State:
        """Discards a failed round, backtracks from one that overshot, and sets the next length."""
        cost, memory, length = (
            problem.quadratic_model(before.x),
            before.memory,
            before.memory.length,
        )
        best = _best_length(cost, found, length)
        overshot = before.solved & (length > 2 * best)
        x = jnp.where(overshot, before.x + best / length * found.displacement, after.x)
        multipliers = jnp.where(overshot, before.multipliers, after.multipliers)

        tested = found.ran & (before.rounds >= self.careful_from)
        idle = only_if(tested, lambda _: _is_idle(cost, x, found, best, length), jnp.array(False))
        # An idle round along a flat direction has only followed rounding, and must not lengthen.
        longest = jnp.where(before.solved & (~idle | (best < jnp.inf)), _GROWTH, 1) * length
        shortens = after.failed & ~cost.dropped
        is_flat = after.solved & before.solved & (best > 2 * length)
        return after._replace(
            x=jnp.where(after.failed, before.x, x),
            multipliers=jnp.where(after.failed, 0, multipliers),
            memory=_Memory(
                length=jnp.where(shortens, length / _GROWTH, jnp.minimum(best, longest)),
                ray=jnp.where(is_flat, found.displacement, 0),
                moved=quick_norm(found.displacement),
                refining=_needs_refining(problem, cost, before, x, found),
                idle=memory.idle + idle.astype(jnp.int32),
            ),
        )

    def gives_up(self, state: State) -> Array:
        stuck = (state.memory.idle >= _MAX_IDLE) | (state.failures >= _MAX_FAILURES)
        return stuck | (state.rounds >= _MAX_ROUNDS)

    def amended(self, problem: Problem, state: State, offer: Offer) -> Offer:
        """An instance that has been waiting for its first round has nothing to offer."""
        eligible = offer.eligible & ~state.memory.refining & (state.rounds > 0)
        return offer._replace(eligible=eligible, ray=state.memory.ray)

    def after_measurement(self, state: State, residuals: Residuals) -> State:
        """A long step magnifies rounding, so a point that is only infeasible gets a short one.

        The length falls by two factors of `_GROWTH`, since the round may just have raised it by
        one.
        """
        length = state.memory.length
        shorter = jnp.minimum(length, jnp.maximum(length / _GROWTH**2, 1))
        length = jnp.where(residuals.optimal, shorter, length)
        return state._replace(memory=state.memory._replace(length=length))


def _first_length(problem: Problem, cost: QuadraticFunction) -> Array:
    """A cost with curvature takes Newton's step, and a linear one a long step.

    The exception is a linear cost beside soft rows. In a long step, each soft row that is missed
    would throw x far beyond the others.
    """
    long = 1 if problem.soft else epsilon(problem.scale) ** -_FIRST_POWER
    length = jnp.full_like(problem.scale, long)
    if cost.has_hessian:
        length = jnp.where(jnp.any(cost.diagonal > 0), divide(1, cost.weight), length)
    return jnp.where(cost.dropped, 1, length)


def _variables(
    problem: Problem, cost: QuadraticFunction, pool: Pool, unwhitened: Array, first: Array
) -> tuple[Whitened, Array]:
    """Returns the variables of this round, and whether they are the ones that were prepared."""
    prepared, factor = problem.linear.whitened, cost.factor
    assert prepared is not None
    if factor is None:
        return prepared, ~unwhitened
    usual = ~unwhitened & ~any_instance(first & factor.singular)
    identity = jnp.eye(len(factor.basis), dtype=factor.basis.dtype) if factor.basis.ndim == 2 else 1

    def others() -> Whitened:
        return Whitened.of(pool, jnp.where(unwhitened, identity, factor.wide_basis))

    return lax.cond(usual, lambda: prepared, others), usual


def _best_length(cost: QuadraticFunction, found: Round, length: Array) -> Array:
    """Returns the length at which this step would have ended where the cost stops decreasing."""
    squared = found.squared_length
    best = (
        divide(squared, cost.curvature(found.displacement), jnp.inf)
        if cost.has_hessian
        else jnp.inf
    )
    return jnp.where(cost.dropped, 1, jnp.where(squared > 0, best, length))


def _is_idle(cost: QuadraticFunction, x: Array, found: Round, best: Array, length: Array) -> Array:
    """Says whether the round lowered the cost by no more than its rounding."""
    noise = cost.rounding(x) + epsilon(x) * jnp.abs(cost.value(x))
    return cost.dropped | (jnp.minimum(best / length, 1) * found.squared_length <= noise * length)


def _needs_refining(
    problem: Problem, cost: QuadraticFunction, before: State, x: Array, found: Round
) -> Array:
    """Says whether another round is needed, although the judge might accept this one.

    An ill-conditioned fit goes on while its steps are large and shrinking. Its first round, under
    the wide ridge, leaves most of the way to the second. A singular Q goes on while rounds lower
    the cost noticeably, since the ridge holds x back by a dual residual that looks like rounding.
    """
    if cost.factor is None:
        return jnp.array(False)
    enough = _FIT_SHARE * problem.precision.accuracy
    if cost.rows is not None:
        moved = quick_norm(found.displacement)
        shrinking = (moved < before.memory.moved / 2) | (before.rounds == 1)
        ill_conditioned = epsilon(x) * cost.factor.condition > enough
        return (moved > enough * quick_norm(x)) & shrinking & ~cost.dropped & ill_conditioned
    gain = found.squared_length / before.memory.length
    size = cost.weight * jnp.abs(quick_dot(cost.linear, x))
    noticeable = (gain > enough * size) & (size > 0)
    return cost.factor.singular & noticeable & (before.rounds < _MAX_REFINING_ROUNDS)
