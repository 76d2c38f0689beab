"""Algorithm 4.1: alternating projections that keep one cut from each of two sets."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import residuals
from jaxsip._linalg.arithmetic import dot, epsilon
from jaxsip._problem.kinds import ByKind
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, Cuts, join
from jaxsip._qp.linear import Clipped, PolyhedralForm
from jaxsip._solution import Status
from jaxsip._stages.cutting import (
    Differentiate,
    onto_equalities,
    prepare_equalities,
    project_onto,
    sharp,
)
from jaxsip._stages.stage import Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._tracing.records import record, static


class _State(NamedTuple):
    x: Array
    cuts: Cuts
    equalities: tuple[PolyhedralForm | None, ...]
    turn: Array
    still: Array


@record
class TwoCuts(Stage):
    cyclic: bool = static()
    differentiate: Differentiate | None = static()

    @property
    def name(self) -> str:
        return "Algorithm 4.1"

    def init(self, problem: Problem, progress: Progress) -> _State:
        x = progress.x
        cuts = Cuts(jnp.zeros((2, x.size), x.dtype), jnp.zeros(2, x.dtype))
        return _State(
            x=x,
            cuts=cuts,
            equalities=prepare_equalities(problem),
            turn=jnp.int32(0),
            still=jnp.array(False),
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        fresh = join([self._cut(problem, state, owner) for owner in (0, 1)], state.x)
        fresh = sharp(fresh, state.x, jnp.max(fresh.excess, initial=0))
        its_turn = jnp.arange(2, dtype=jnp.int32) == state.turn
        renew = (fresh.excess > 0) & (its_turn if self.cyclic else True)
        cuts = Cuts(
            jnp.where(renew[:, None], fresh.normals, state.cuts.normals),
            jnp.where(renew, fresh.excess, state.cuts.excess),
        )
        # The paper projects from the iterate's projection onto the set whose turn it is.
        first = -jnp.where(its_turn & renew, fresh.excess, 0) @ fresh.normals
        x, _ = project_onto(
            problem,
            ByKind(),
            Clipped(),
            state.x + first,
            cuts.moved(first),
            steps_left > 0,
            self.differentiate,
        )
        still = jnp.all(x == state.x)
        inside = residuals.within(problem.with_float32_slack(), problem.violations(x))
        status = first_of((inside, OFFERED), (still & state.still, Status.STALLED))
        after = state._replace(x=x, cuts=cuts.moved(x - state.x), turn=1 - state.turn, still=still)
        return after, Report(x, status)

    def _cut(self, problem: Problem, state: _State, owner: int) -> Cuts:
        x = state.x
        cuts = [Cuts(jnp.zeros_like(x)[None], jnp.zeros(1, x.dtype))]
        for term, linear in zip(problem.terms, state.equalities, strict=True):
            if term.owners[0] != owner:
                continue
            if linear is None:
                cuts.append(term.cuts(x))
            else:
                removed = (x - onto_equalities(problem, term, linear, x, self.differentiate))[None]
                cut = Cuts(removed, dot(removed, removed)).unit()
                cuts.append(
                    cut.only(
                        cut.excess
                        > NOISE_ROUNDINGS * epsilon(x) * (jnp.abs(cut.normals) @ jnp.abs(x))
                    )
                )
        return join(cuts, x).deepest()
