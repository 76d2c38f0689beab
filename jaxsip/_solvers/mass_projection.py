"""Algorithm 5.1: cut with every set, and project the iterate onto the recent cuts."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._loop import Progress, Report, Stage, verdict
from jaxsip._numerics import largest, norm
from jaxsip._solution import Status
from jaxsip._solvers.base import Solver, require_count
from jaxsip._solvers.cutting import project_onto, sharp
from jaxsip._solvers.fallback import fallback_stages
from jaxsip._solvers.patience import Patience
from jaxsip._space import check_dense
from jaxsip._task import Task
from jaxsip._terms import Cuts, join

# The default window is the longest that keeps this many cuts. A few sets need the memory, to
# stand in for the normals that each has at a corner. Many sets already fill the QP, whose cost
# grows as the square of the cuts.
_DEFAULT_CUTS = 8
# Steps without halving the violation before the fallback takes over. Rows are already exact, so
# with nothing but rows a second try at the QP is all that can help.
_PATIENCE = 20
_POLYHEDRAL_PATIENCE = 2


@dataclasses.dataclass(frozen=True)
class MassProjection(Solver):
    """Pang's Algorithm 5.1, the default of `find_point`.

    Attributes:
        window: The number of earlier steps whose cuts are kept. None keeps about eight cuts.
        fallback: Whether an instance whose cuts become inconsistent, or whose violation stops
            falling, goes to a slower method that finds a point or proves that there is none.
            Without it this is the paper's algorithm alone, and never returns `INFEASIBLE` for
            sets that are not empty by themselves.
    """

    window: int | None = None
    fallback: bool = True

    _nearest = False
    _in_order = False
    _has_fallback = True

    def __post_init__(self) -> None:
        if self.window is not None:
            require_count(self.window, "MassProjection: window")

    def _stages(self, task: Task, *, warm: bool, unroll: bool) -> list[Stage]:
        pieces = sum(term.pieces for term in task.curved)
        window = max(_DEFAULT_CUTS // max(pieces, 1) - 1, 0) if self.window is None else self.window
        check_dense(
            (window + 1) * pieces, task.start.size, "MassProjection", "Use a shorter window."
        )
        if unroll or not self.fallback:
            return [_Cutting(window, None, unroll)]
        patience = _PATIENCE if pieces else _POLYHEDRAL_PATIENCE
        return [_Cutting(window, patience, unroll), *fallback_stages(task)]


class _Work(NamedTuple):
    x: Array
    # Newest first, relative to x.
    cuts: Cuts
    patience: Patience


@dataclasses.dataclass(frozen=True)
class _Cutting(Stage):
    window: int
    patience: int | None
    unroll: bool

    def init(self, task: Task, progress: Progress) -> _Work:
        fresh, _ = _cut(task, progress.x)
        unused = Cuts(*(jnp.zeros_like(field) for field in fresh))
        cuts = join([fresh, *[unused] * self.window], progress.x)
        return _Work(progress.x, cuts, Patience.start(progress.x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        x, inconsistent = project_onto(
            task, task.terms, task.linear, work.x, work.cuts, steps_left > 0, self.unroll
        )
        fresh, violation = _cut(task, x)
        kept = len(work.cuts.excess) - len(fresh.excess)
        older = Cuts(*(field[:kept] for field in work.cuts)).moved(x - work.x)

        patience = work.patience.after(violation)
        stuck = (norm(x - work.x) == 0) | (violation == jnp.inf)
        if self.patience is not None:
            stuck |= inconsistent | (patience.waited >= self.patience)
        status = verdict(
            (violation <= task.tolerance(x), Status.CONVERGED), (stuck, Status.STALLED)
        )
        return _Work(x, join([fresh, older], x), patience), Report(x, status)


def _cut(task: Task, x: Array) -> tuple[Cuts, Array]:
    """Returns the cuts at x and the violation."""
    cuts = [term.cuts(x) for term in task.curved]
    exact = task.terms[: len(task.terms) - len(cuts)] + task.restated
    distances = [cut.excess for cut in cuts] + [term.distances(x) for term in exact]
    violation = lax.stop_gradient(largest(distances, x))
    deepest = largest((cut.excess for cut in cuts), x)
    pairs = zip(task.curved, cuts, strict=True)
    return join([c if term.spherical else sharp(c, x, deepest) for term, c in pairs], x), violation
