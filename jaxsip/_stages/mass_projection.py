"""Algorithm 5.1: cut with every set, and project the iterate onto the recent cuts."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import folded_norm, largest
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Cuts, Gauge, join
from jaxsip._solution import Status
from jaxsip._stages.cutting import project_onto, sharp
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import only_if


class _Work(NamedTuple):
    x: Array
    # Newest first, relative to x.
    cuts: Cuts
    patience: Patience


@dataclasses.dataclass(frozen=True)
class Cutting(Stage):
    window: int
    patience: int | None
    unroll: bool

    def init(self, task: Task, progress: Progress) -> _Work:
        fresh, _, _ = _cut(task, progress.x)
        unused = Cuts(*(jnp.zeros_like(field) for field in fresh))
        cuts = join([fresh, *[unused] * self.window], progress.x)
        return _Work(progress.x, cuts, Patience.start(progress.x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        x, inconsistent = project_onto(
            task, task.terms, task.linear, work.x, work.cuts, steps_left > 0, self.unroll
        )
        fresh, violation, inside = _cut(task, x)
        kept = len(work.cuts.excess) - len(fresh.excess)
        older = Cuts(*(field[:kept] for field in work.cuts)).moved(x - work.x)

        patience = work.patience.after(violation)
        stuck = (folded_norm(x - work.x) == 0) | (violation == jnp.inf)
        if self.patience is not None:
            stuck |= inconsistent | (patience.waited >= self.patience)
        status = verdict((inside, Status.CONVERGED), (stuck, Status.STALLED))
        return _Work(x, join([fresh, older], x), patience), Report(x, status)


def _cut(task: Task, x: Array) -> tuple[Cuts, Array, Array]:
    """Returns the cuts at x, the violation, and whether that is within the tolerance."""
    cuts = [term.cuts(x) for term in task.terms.curved]
    exact = task.gauges(x, task.terms.polyhedral + task.restated)
    violation = largest([cut.excess for cut in cuts] + [gauge.distances for gauge in exact], x)
    violation = lax.stop_gradient(violation)

    def within(_: Array) -> Array:
        pairs = zip(task.terms.curved, lax.stop_gradient(cuts), strict=True)
        sized = [
            Gauge(c.excess, t.scales(task.sizes(t, lax.stop_gradient(x)), c.normals))
            for t, c in pairs
        ]
        return task.within(lax.stop_gradient(exact) + sized)

    # No piece's scale is above the size of the whole.
    close = violation <= task.atol + 2 * task.rtol * (folded_norm(x) + task.reach)
    deepest = largest((cut.excess for cut in cuts), x)
    pairs = zip(task.terms.curved, cuts, strict=True)
    return (
        join([c if term.spherical else sharp(c, x, deepest) for term, c in pairs], x),
        violation,
        only_if(close, within, jnp.array(False)),
    )
