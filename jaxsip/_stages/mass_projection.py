"""Algorithm 5.1: cut with every set, and project the iterate onto the recent cuts.

On the way into a thin intersection each step goes half of what is left, in one direction. So the
default solver nearly doubles a step that follows the last. Below a factor of two that is still
Fejér monotone. The next step is plain, since only that damps the error across the way.
Without that, a thin intersection of balls takes 1.7 times as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import residuals
from jaxsip._linalg.arithmetic import largest, quick_dot, quick_norm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Cuts, Violations, join
from jaxsip._solution import Status
from jaxsip._stages.cutting import Differentiate, project_onto, sharp
from jaxsip._stages.patience import Patience
from jaxsip._stages.stage import Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._tracing.instances import only_if, select
from jaxsip._tracing.records import record, static

# A step is over-relaxed by this factor, which is just short of where Fejér monotonicity ends.
_RELAXATION = 1.98
# That is done if its cosine with a plain step before it is this high, so that it is on its way down
# a wedge rather than crossing one.
_ALIGNED = 0.99


class _State(NamedTuple):
    x: Array
    # Newest first, relative to x.
    cuts: Cuts
    # The last step if it was plain, else zero.
    plain: Array
    patience: Patience


@record
class Cutting(Stage):
    """Without a limit to its `patience`, this is the paper's algorithm."""

    window: int = static()
    patience: int | None = static()
    differentiate: Differentiate | None = static()

    @property
    def name(self) -> str:
        return "Algorithm 5.1"

    def init(self, problem: Problem, progress: Progress) -> _State:
        fresh, _, _ = _cut(problem, progress.x, self.patience is None)
        unused = Cuts(*(jnp.zeros_like(field) for field in fresh))
        cuts = join([fresh, *[unused] * self.window], progress.x)
        return _State(
            x=progress.x,
            cuts=cuts,
            plain=jnp.zeros_like(progress.x),
            patience=Patience.start(progress.x),
        )

    def step(self, problem: Problem, state: _State, steps_left: Array) -> tuple[_State, Report]:
        x, inconsistent = project_onto(
            problem,
            problem.terms,
            problem.linear,
            state.x,
            state.cuts,
            steps_left > 0,
            self.differentiate,
        )
        plain, stuck = state.plain, quick_norm(x - state.x) == 0
        if self.patience is not None and problem.terms.nonpolyhedral:
            x, plain = _relaxed(problem, state, x)
        fresh, violation, inside = _cut(problem, x, self.patience is None)
        kept = len(state.cuts.excess) - len(fresh.excess)
        older = Cuts(*(field[:kept] for field in state.cuts)).moved(x - state.x)

        patience = state.patience.after(violation)
        stuck |= violation == jnp.inf
        if self.patience is not None:
            stuck |= inconsistent | (patience.waited >= self.patience)
        status = first_of((inside, OFFERED), (stuck, Status.STALLED))
        after = _State(x=x, cuts=join([fresh, older], x), plain=plain, patience=patience)
        return after, Report(x, status)


def _relaxed(problem: Problem, state: _State, x: Array) -> tuple[Array, Array]:
    step = x - state.x
    aligned = quick_dot(step, state.plain) > _ALIGNED * quick_norm(step) * quick_norm(state.plain)
    return select(aligned, (problem.clipped(state.x + _RELAXATION * step), 0 * step), (x, step))


def _cut(problem: Problem, x: Array, paper: bool) -> tuple[Cuts, Array, Array]:
    """Returns the cuts at x, the violation, and whether that is within the tolerance."""
    # A ball's tangent from inside keeps the step after an overshoot from leaving it again.
    cuts = [
        Cuts(*term.tangents(x)[:2]) if term.geometry.spherical and not paper else term.cuts(x)
        for term in problem.terms.nonpolyhedral
    ]
    exact = problem.violations(x, problem.terms.polyhedral + problem.restated)
    violation = largest(
        [cut.excess for cut in cuts] + [violations.distances for violations in exact], x
    )
    violation = lax.stop_gradient(violation)

    def within(_: Array) -> Array:
        pairs = zip(problem.terms.nonpolyhedral, lax.stop_gradient(cuts), strict=True)
        sized = [
            Violations(c.excess, t.scales(problem.sizes(t, lax.stop_gradient(x)), c.normals))
            for t, c in pairs
        ]
        return residuals.within(problem, lax.stop_gradient(exact) + sized)

    # No piece's scale is above the size of the whole.
    close = violation <= problem.tolerances.atol + 2 * problem.tolerances.rtol * (
        quick_norm(x) + problem.scale
    )
    deepest = largest((cut.excess for cut in cuts), x)
    pairs = zip(problem.terms.nonpolyhedral, cuts, strict=True)
    return (
        join([c if term.geometry.spherical else sharp(c, x, deepest) for term, c in pairs], x),
        violation,
        only_if(close, within, jnp.array(False)),
    )
