"""The stage for a lone set with a projection of its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge.candidate import Candidate
from jaxsip._problem.problem import Problem
from jaxsip._solution import Status
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import first_of
from jaxsip._tracing.records import record

# From far away, a projection's rounding can leave its result outside. It is then projected again.
_MAX_STEPS = 3


class _State(NamedTuple):
    x: Array
    # The projection of x0.
    support: Array
    steps: Array


@record
class Direct(Stage):
    offers = Offers.AT_EVERY_STEP
    guards_own_iterates = True
    uses_warm_start = False

    @property
    def name(self) -> str:
        return "direct projection"

    def init(self, problem: Problem, progress: Progress) -> _State:
        return _State(x=problem.start, support=problem.start, steps=jnp.int32(0))

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        (term,) = problem.terms
        x = term.project(state.x)
        support = jnp.where(state.steps == 0, x, state.support)
        state = _State(x=x, support=support, steps=state.steps + 1)
        return state, Report(None, first_of((state.steps >= _MAX_STEPS, Status.STALLED)))

    def offer(self, problem: Problem, state: _State, progress: Progress) -> Offer:
        duals = problem.terms.like([problem.start - state.support])
        return Offer(Candidate(state.x, duals, supports=[state.support]))
