"""The fast stage for large problems behind linear maps: accelerated gradient steps on the duals.

For duals y, the point is x = clip(x0 - sum of A' y). Each turn takes a proximal gradient step on
all of y at once, with Nesterov's momentum, which restarts when it points uphill. It holds only a
few vectors, and crosses an image in about as many turns as that is wide.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import nearness
from jaxsip._judge.candidate import Candidate, Residuals
from jaxsip._linalg.arithmetic import divide, dot, operator_norm, probe, root
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term
from jaxsip._solution import Status
from jaxsip._stages.patience import Patience
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._tracing.loops import if_light
from jaxsip._tracing.records import record

# A step is this many turns. Only the last measures the primal residual and tests whether the
# momentum points uphill, since that costs as much as a turn.
_TURNS = 10
# The fallback takes over after this many steps that do not halve the primal residual. It is long,
# since the method needs about as many turns as an image is wide.
_PATIENCE = 240
# A turn's length, times the maps' squared norm. Momentum is stable up to 4 / 3, which leaves room
# for an estimate of that norm that is low.
_LENGTH = 1.05
# A test costs as much as a step. One that fails shows how far the estimate fell short, and the next
# waits for that, up to this factor.
_MOST_SHORTFALL = 4


class _Turn(NamedTuple):
    # The point of `ahead`. Were it not carried, XLA would compute it afresh inside each map.
    x: Array
    duals: Duals
    ahead: Duals
    # Of the 1-norm balls, whose projections start from them.
    thresholds: ByKind[Array]
    since_restart: Array
    estimate: Array


class _State(NamedTuple):
    length: Array
    turn: _Turn
    shortfall: Array
    patience: Patience


@record
class Momentum(Stage):
    offers = Offers.AT_TIMES

    @property
    def name(self) -> str:
        return "accelerated dual gradient method"

    def init(self, problem: Problem, progress: Progress) -> _State:
        x, duals = problem.start, dataclasses.replace(progress.duals, box=None)
        gain = operator_norm(
            lambda z: joined((term.apply(z) for term in _terms(problem)), z), probe(x.size, x.dtype)
        )
        x = problem.clipped(_unclipped(problem, duals))
        thresholds = _terms(problem).map(
            lambda t: jnp.zeros((t.l1_bounds is not None) * t.pieces, x.dtype)
        )
        turn = _Turn(
            x=x,
            duals=duals,
            ahead=duals,
            thresholds=thresholds,
            since_restart=jnp.zeros_like(gain),
            estimate=problem.scale,
        )
        return _State(
            length=divide(_LENGTH, gain**2, 1),
            turn=turn,
            shortfall=jnp.ones_like(gain),
            patience=Patience.start(x),
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        turn = lax.fori_loop(0, _TURNS, functools.partial(_turn, problem, state.length), state.turn)
        patience = state.patience.after(turn.estimate)
        status = first_of(
            (patience.waited >= _PATIENCE, Status.STALLED),
            (state.shortfall * turn.estimate <= problem.tolerance(turn.x), OFFERED),
        )
        return state._replace(turn=turn, patience=patience), Report(turn.x, status)

    def offer(self, problem: Problem, state: _State, progress: Progress) -> Offer:
        free = _unclipped(problem, state.turn.duals)
        x = problem.clipped(free)
        box = None if problem.terms.box is None else free - x
        return Offer(Candidate(x, dataclasses.replace(state.turn.duals, box=box)))

    def after_measurement(self, problem: Problem, state: _State, found: Residuals) -> _State:
        error = jnp.maximum(
            found.residual, found.relative_violation * problem.tolerance(state.turn.x)
        )
        return state._replace(
            shortfall=jnp.clip(divide(error, state.turn.estimate), 1, _MOST_SHORTFALL)
        )


def _terms(problem: Problem) -> ByKind[Term]:
    return dataclasses.replace(problem.terms, box=None)


def _unclipped(problem: Problem, duals: Duals) -> Array:
    return problem.start - sum(
        _terms(problem).map(lambda term, y: term.adjoint(problem.start, y), duals)
    )


def _removed(term: Any, values: Array, thresholds: Array) -> tuple[Array, Array]:
    if term.l1_bounds is None:
        return values - term.project(values), thresholds
    removed, thresholds = term.l1_bounds.removed(term.by_piece(values), thresholds)
    return removed.ravel(), thresholds


def _turn(problem: Problem, length: Array, index: Array, turn: _Turn) -> _Turn:
    terms = _terms(problem)
    values = terms.map(lambda term, y: term.apply(turn.x) + y / length, turn.ahead)
    removed, thresholds = zip(*terms.map(_removed, values, turn.thresholds), strict=True)
    duals = terms.like([length * part for part in removed])

    def look() -> tuple[Array, Array]:
        changes = duals.map(jnp.subtract, turn.ahead)
        slopes = changes.map(lambda c, new, old: dot(c, new - old), duals, turn.duals)
        residuals, multipliers = (root(jnp.stack([dot(v, v) for v in d])) for d in (changes, duals))
        residuals /= length
        estimate = nearness.with_amplification(
            problem, turn.x, [residuals], dot(multipliers, residuals)
        )
        return jnp.where(jnp.asarray(sum(slopes)) < 0, 0, turn.since_restart + 1), estimate

    count, estimate = if_light(index == _TURNS - 1, look, (turn.since_restart + 1, turn.estimate))
    ahead = duals.map(lambda y, old: y + count / (count + 3) * (y - old), turn.duals)
    x = problem.clipped(_unclipped(problem, ahead))
    return _Turn(
        x=x,
        duals=duals,
        ahead=ahead,
        thresholds=terms.like(thresholds),
        since_restart=count,
        estimate=estimate,
    )
