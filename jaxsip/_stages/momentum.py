"""The fast stage for large problems behind linear maps: accelerated gradient steps on the duals.

For duals y, the point is x = clip(x0 - sum of pull(y)). Each turn takes a proximal gradient step on
all of y at once, with Nesterov's momentum, which restarts when it points uphill. It holds only a
few vectors, and crosses an image in about as many turns as that is wide.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import divide, dot, operator_norm, probe
from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Term
from jaxsip._solution import Status
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import only_if

# A step is this many turns, and one test.
_TURNS = 40
# So many turns lie between two looks at whether the momentum points uphill.
_TURNS_PER_RESTART = 8
# Steps without halving the residual before the fallback takes over.
_PATIENCE = 60
# The estimate of the maps' squared norm may be low by this factor.
_MARGIN = 1.1


class _Work(NamedTuple):
    # The point of `ahead`. Were it not carried, XLA would compute it afresh inside each map.
    x: Array
    duals: Duals
    ahead: Duals
    witnesses: Duals
    since_restart: Array
    patience: Patience


@dataclasses.dataclass(frozen=True)
class Momentum(Stage):
    def init(self, task: Task, progress: Progress) -> tuple[Array, _Work]:
        x, duals = task.start, dataclasses.replace(progress.duals, box=None)
        gain = operator_norm(
            lambda z: joined((term.apply(z) for term in _terms(task)), z), probe(x.size, x.dtype)
        )
        length = divide(1, _MARGIN * gain**2, 1)
        x = task.clipped(_unclipped(task, duals))
        return length, _Work(x, duals, duals, duals, jnp.zeros_like(gain), Patience.start(x))

    def step(
        self, task: Task, work: tuple[Array, _Work], steps_left: Array
    ) -> tuple[tuple[Array, _Work], Report]:
        length, state = work
        state = lax.fori_loop(0, _TURNS, functools.partial(_turn, task, length), state)
        free = _unclipped(task, state.duals)
        x = task.clipped(free)
        duals = dataclasses.replace(state.duals, box=None if task.terms.box is None else free - x)
        witnesses = dataclasses.replace(state.witnesses, box=None if task.terms.box is None else x)
        residual = task.residual(x, duals, list(witnesses))
        close = residual <= task.tolerance(x)
        converged = only_if(close, lambda _: task.feasibility(x).inside, jnp.array(False))
        patience = state.patience.after(residual)
        status = verdict(
            (converged, Status.CONVERGED), (patience.waited >= _PATIENCE, Status.STALLED)
        )
        return (length, state._replace(patience=patience)), Report(x, status, residual, duals)


def _terms(task: Task) -> ByKind[Term]:
    return dataclasses.replace(task.terms, box=None)


def _unclipped(task: Task, duals: Duals) -> Array:
    return task.start - sum(_terms(task).map(lambda term, y: term.pull(task.start, y), duals))


def _turn(task: Task, length: Array, index: Array, work: _Work) -> _Work:
    terms = _terms(task)
    values = terms.map(lambda term, y: term.apply(work.x) + y / length, work.ahead)
    witnesses = terms.map(lambda term, z: term.project(z), values)
    duals = values.map(lambda z, witness: length * (z - witness), witnesses)

    def uphill() -> Array:
        slopes = duals.map(lambda y, old, ahead: dot(ahead - y, y - old), work.duals, work.ahead)
        return jnp.asarray(sum(slopes)) > 0

    restart = lax.cond(index % _TURNS_PER_RESTART == 0, uphill, lambda: jnp.array(False))
    count = jnp.where(restart, 0, work.since_restart + 1)
    ahead = duals.map(lambda y, old: y + count / (count + 3) * (y - old), work.duals)
    x = task.clipped(_unclipped(task, ahead))
    return _Work(x, duals, ahead, witnesses, count, work.patience)
