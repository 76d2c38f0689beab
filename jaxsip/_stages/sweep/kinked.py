"""The sweep, with 1-norm balls inside its QP.

One cut a step finds the face of such a ball only slowly, since the face has as many normals as the
answer has entries at the center.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._problem.kinds import ByKind, Duals, joined
from jaxsip._problem.polyhedron import linear_part
from jaxsip._problem.task import Task
from jaxsip._qp.constraints import Bounds
from jaxsip._stages.loop import Progress, Report
from jaxsip._stages.sweep.stage import Sweep


def is_kinked(term: Any) -> bool:
    return getattr(term, "kinks", None) is not None and term.linear_map is None


@dataclasses.dataclass(frozen=True)
class KinkedSweep(Sweep):
    """The balls' multipliers follow those of the rows, and their pulls count as the box's."""

    def init(self, task: Task, progress: Progress) -> Any:
        duals = progress.duals
        pairs = list(zip(task.terms.curved, duals.curved, strict=True))
        peaks = [jnp.max(jnp.abs(t.by_piece(y)), axis=1) for t, y in pairs if is_kinked(t)]
        others = ByKind(
            duals.equalities,
            joined([*([] if duals.rows is None else [duals.rows]), *peaks], progress.x),
            jnp.zeros_like(progress.x),
            tuple(y for t, y in pairs if not is_kinked(t)),
        )
        return super().init(_inner(task), progress._replace(duals=others))

    def step(self, task: Task, work: Any, steps_left: Array) -> tuple[Any, Report]:
        return super().step(_inner(task), work, steps_left)

    def duals(self, task: Task, work: Any, x: Array) -> tuple[Duals, tuple[Array | None, ...]]:
        inner: Any = _inner(task)
        kinks, latest, near = inner.linear.kinks, work.latest, task.rounding(x)
        rows, peaks = jnp.split(latest.rows, [len(latest.rows) - len(kinks.radii)])
        found, known = super().duals(inner, work._replace(latest=latest._replace(rows=rows)), x)
        shares = kinks.shares(peaks, x, latest.clipped, near)
        rest, box = latest.clipped - sum(shares), inner.linear.box
        pressed = jnp.where(rest > 0, x >= box.upper - near, x <= box.lower + near)
        others, curved, witnesses = iter(zip(found.curved, known, strict=True)), [], []
        for term in task.terms.curved:
            if is_kinked(term):
                dual, witness, shares = shares[: term.pieces].ravel(), None, shares[term.pieces :]
            else:
                dual, witness = next(others)
            curved.append(dual)
            witnesses.append(witness)
        on_box = None if task.terms.box is None else jnp.where(pressed, rest, 0)
        return ByKind(found.equalities, found.rows, on_box, tuple(curved)), tuple(witnesses)


def _inner(task: Task) -> Task:
    """Returns the task with the balls among its linear constraints."""
    balls: list[Any] = [term for term in task.terms.curved if is_kinked(term)]
    kinks = jax.tree.map(lambda *rows: jnp.concatenate(rows), *(term.kinks for term in balls))
    linear = linear_part(task.terms, eliminate=False)
    free = jnp.full_like(task.start, jnp.inf)
    linear = dataclasses.replace(linear, kinks=kinks, box=linear.box or Bounds(-free, free))
    curved = tuple(term for term in task.terms.curved if not is_kinked(term))
    terms, restated = dataclasses.replace(task.terms, curved=curved), (*task.restated, *balls)
    return dataclasses.replace(task, terms=terms, restated=restated, linear=linear)
