"""The fast stage of the default `nearest_point`: a Dykstra sweep, then the QP on its cuts.

Each step makes one cut from each set that is not linear. A set with a smooth boundary is
linearised at x. Any other takes a step of Dykstra's method, whose correction is a cut's normal.
The QP then re-weights all the normals at once, together with the rows and bounds.

Cuts are flat, so the QP alone would overshoot along a curved boundary. It therefore aims only
1 / h of the way to x0, where h is one plus the multipliers times the curvatures. For balls that
is Newton's method. Anderson acceleration makes up for curvature that one number cannot describe.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsip._loop import Progress, Report, Stage, verdict
from jaxsip._numerics import divide, dot, norm
from jaxsip._qp import window
from jaxsip._solution import Status
from jaxsip._solvers.anderson import Anderson
from jaxsip._solvers.cutting import linear_duals, qp_limit
from jaxsip._solvers.dykstra import correct
from jaxsip._solvers.patience import Patience
from jaxsip._task import Duals, Task
from jaxsip._terms import Cuts, Term, join
from jaxsip._tracing.instances import select

# Steps without halving the residual before the fallback takes over.
_PATIENCE = 12
# The QP is solved to this share of the violation that it starts from, since the cuts will change.
_FORCING = 1e-3
# With no cuts the QP is the whole problem. Past this many iterations, plus one a row, it is
# ill-conditioned enough that the fallback is faster.
_POLYHEDRAL_ITERATIONS = 200
# The residual that a step can estimate for free must be this share of the tolerance, so that
# the one measured at the end passes.
_MARGIN = 0.5


class _Duals(NamedTuple):
    """The multipliers of the rows, the smooth pieces and the rough pieces, and what they weight."""

    multipliers: Array
    clipped: Array | None
    corrections: Duals
    witnesses: Duals


class _Work(NamedTuple):
    x: Array
    corrections: Duals
    latest: _Duals
    anderson: Anderson | None
    patience: Patience


def _split(task: Task) -> tuple[list[Term], list[Term]]:
    return [t for t in task.curved if t.smooth], [t for t in task.curved if not t.smooth]


def _shares(values: Array, terms: list[Term]) -> list[Array]:
    shares, start = [], 0
    for term in terms:
        shares.append(values[start : start + term.pieces])
        start += term.pieces
    return shares


@dataclasses.dataclass(frozen=True)
class Sweep(Stage):
    def init(self, task: Task, progress: Progress) -> _Work:
        smooth, rough = _split(task)
        dual = {id(term): y for term, y in zip(task.terms, progress.duals, strict=True)}
        linear = list(progress.duals[: len(task.terms) - len(task.curved)])
        clipped = None if task.linear.box is None else linear.pop()
        rows = [progress.x[:0]] if task.linear.rows is None else linear[-1:]
        multipliers = jnp.concatenate(rows + [t.lengths(dual[id(t)]) for t in smooth + rough])
        corrections = tuple(dual[id(term)] for term in rough)
        anderson = None
        if not all(term.spherical for term in task.curved):
            anderson = Anderson.start(ravel_pytree((progress.x, corrections))[0])
        latest = _Duals(multipliers, clipped, corrections, corrections)
        return _Work(progress.x, corrections, latest, anderson, Patience.start(progress.x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        smooth, rough = _split(task)
        x, active, rows = work.x, steps_left > 0, task.linear.row_count
        tangents = [term.tangents(x) for term in smooth]
        curvatures = jnp.concatenate([x[:0], *(tangent.curvature for tangent in tangents)])
        known = rows + len(curvatures)
        stiffness = 1 + dot(work.latest.multipliers[rows:known], jnp.maximum(curvatures, 0))

        swept, corrections, witnesses, supported = x, [], [], []
        for term, earlier in zip(rough, work.corrections, strict=True):
            swept, correction, witness = correct(term, swept, earlier / stiffness)
            corrections.append(correction)
            witnesses.append(witness)
            supported.append(term.supported(x, correction, witness))
        rough_cuts = join(supported, x)
        lengths = norm(rough_cuts.normals)
        cuts = join([*(Cuts(t.normals, t.excess) for t in tangents), rough_cuts.unit()], x)

        tolerance = _MARGIN * task.tolerance(x)
        limit = qp_limit(known + len(lengths))
        found = window.project(
            task.linear,
            x,
            *cuts,
            pull=(task.start - x) / stiffness,
            start=jnp.concatenate([work.latest.multipliers[:known] / stiffness, lengths]),
            tolerance=jnp.where(active, tolerance / (4 * stiffness), jnp.inf),
            forcing=_FORCING if task.curved else 0.0,
            limit=limit if task.curved else jnp.minimum(_POLYHEDRAL_ITERATIONS + rows, steps_left),
        )
        x = x + found.step
        multipliers = stiffness * found.multipliers

        misfits, work_done = [jnp.abs(found.slope)], jnp.sum(jnp.abs(multipliers * found.slope))
        factors = _shares(divide(found.multipliers[known:], lengths), rough)
        for index, (term, factor) in enumerate(zip(rough, factors, strict=True)):
            length = term.lengths(corrections[index])
            misfit = term.lengths(term.apply(x) - witnesses[index])
            # A correction that the QP had to magnify may be nothing but magnified rounding.
            misfits += [misfit, (factor - 2) * length]
            work_done += stiffness * dot(factor * length, misfit)
            corrections[index] = term.scaled(stiffness * factor, corrections[index])
        imbalance = stiffness * norm(found.step) if smooth else jnp.zeros_like(stiffness)
        residual = task.combined(x, imbalance, misfits, work_done)

        patience = work.patience.after(residual)
        stuck = (
            patience.waited >= _PATIENCE
            if task.curved
            else found.inconsistent
            | (found.iterations == 0)
            | (found.iterations >= _POLYHEDRAL_ITERATIONS + rows)
            | (patience.waited > 0)
        )
        status = verdict((residual <= tolerance, Status.CONVERGED), (stuck, Status.STALLED))
        report = Report(x, status, steps=1 if task.curved else jnp.maximum(found.iterations, 1))

        clipped = None if found.clipped is None else stiffness * found.clipped
        latest = _Duals(multipliers, clipped, tuple(corrections), tuple(witnesses))
        following, anderson = (x, latest.corrections), work.anderson
        if anderson is not None:
            output, unravel = ravel_pytree(following)
            anderson, mixed = anderson.extrapolate(
                ravel_pytree((work.x, work.corrections))[0], output
            )
            following = unravel(mixed)
        return _Work(*following, select(active, latest, work.latest), anderson, patience), report

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        smooth, rough = _split(task)
        x, latest, rows = task.clipped(progress.x), work.latest, task.linear.row_count
        x = select(progress.steps > 0, x, progress.x)
        dual = dict(zip(map(id, rough), latest.corrections, strict=True))
        witness = dict(zip(map(id, rough), latest.witnesses, strict=True))
        for term, weights in zip(smooth, _shares(latest.multipliers[rows:], smooth), strict=True):
            dual[id(term)] = (
                term.scaled(weights, term.tangents(x).normals) if term.linear else weights
            )
        rest = task.start - x
        for term in task.curved:
            rest -= term.at(x, task.reach).pull(x, dual[id(term)])
        duals = linear_duals(task.linear, latest.multipliers[:rows], latest.clipped, rest)
        duals += tuple(dual[id(term)] for term in task.curved)
        residual = task.residual(x, duals, [witness.get(id(term)) for term in task.terms])
        return progress._replace(x=x, duals=duals, residual=residual)
