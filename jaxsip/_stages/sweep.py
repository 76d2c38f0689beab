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

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsip._linalg.anderson import Anderson
from jaxsip._linalg.arithmetic import divide, dot, norm
from jaxsip._problem.task import Duals, Task
from jaxsip._problem.terms import Cuts, Term, join
from jaxsip._qp import window
from jaxsip._sets.parts import Tangents
from jaxsip._solution import Status
from jaxsip._stages.cutting import linear_duals, qp_limit
from jaxsip._stages.dykstra import correct
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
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
_MARGIN = 0.7


class _Duals(NamedTuple):
    """The multipliers of the rows, the smooth pieces and the rough pieces, and what they weight."""

    multipliers: Array
    clipped: Array | None
    corrections: Duals
    witnesses: Duals


class _Work(NamedTuple):
    x: Array
    corrections: Duals
    # At x, where no extrapolation moves it after they are computed.
    tangents: Tangents | None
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


def _tangents(smooth: list[Term], x: Array) -> Tangents:
    none = Tangents(x[None][:0], x[:0], x[:0])
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), none, *(t.tangents(x) for t in smooth))


def _dykstra(rough: list[Term], x: Array, corrections: Duals) -> tuple[Duals, Duals, Cuts]:
    """Sweeps over the rough terms. Returns the corrections, their witnesses and their cuts at x."""
    swept, renewed, witnesses, cuts = x, [], [], []
    for term, earlier in zip(rough, corrections, strict=True):
        swept, correction, witness = correct(term, swept, earlier)
        renewed.append(correction)
        witnesses.append(witness)
        cuts.append(term.supported(x, correction, witness))
    return tuple(renewed), tuple(witnesses), join(cuts, x)


@dataclasses.dataclass(frozen=True)
class Sweep(Stage):
    def init(self, task: Task, progress: Progress) -> _Work:
        smooth, rough = _split(task)
        x = progress.x
        dual = {id(term): y for term, y in zip(task.terms, progress.duals, strict=True)}
        linear = list(progress.duals[: len(task.terms) - len(task.curved)])
        clipped = None if task.linear.box is None else linear.pop()
        rows = [x[:0]] if task.linear.rows is None else linear[-1:]
        multipliers = jnp.concatenate(rows + [t.lengths(dual[id(t)]) for t in smooth + rough])
        corrections = tuple(dual[id(term)] for term in rough)
        latest = _Duals(multipliers, clipped, corrections, corrections)
        if all(term.spherical for term in task.curved):
            return _Work(x, corrections, _tangents(smooth, x), latest, None, Patience.start(x))
        anderson = Anderson.start(ravel_pytree((x, corrections))[0])
        return _Work(x, corrections, None, latest, anderson, Patience.start(x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        smooth, rough = _split(task)
        x, active, rows = work.x, steps_left > 0, task.linear.row_count
        before = _tangents(smooth, x) if work.tangents is None else work.tangents
        known = rows + len(before.excess)
        earlier = work.latest.multipliers[:known]
        stiffness = 1 + dot(earlier[rows:], jnp.maximum(before.curvature, 0))
        # A finished instance projects zero, which an eigendecomposition does at once.
        live = active.astype(x.dtype)
        corrections, witnesses, rough_cuts = _dykstra(
            rough, live * x, tuple(live / stiffness * y for y in work.corrections)
        )
        lengths = norm(rough_cuts.normals)
        cuts = join([Cuts(before.normals, before.excess), rough_cuts.unit()], x)
        start = jnp.concatenate([earlier / stiffness, lengths])

        tolerance = _MARGIN * task.tolerance(x)
        cutting = jnp.any((cuts.excess > 0) | (start[rows:] > 0))
        limit = qp_limit(len(start)) if task.curved else _POLYHEDRAL_ITERATIONS + rows
        # Curved sets must share the tolerance with the QP.
        slack = 4 if task.curved else 2
        found = window.project(
            task.linear,
            x,
            *cuts,
            pull=(task.start - x) / stiffness,
            start=start,
            tolerance=jnp.where(active, tolerance / (slack * stiffness), jnp.inf),
            forcing=jnp.where(cutting, _FORCING, 0).astype(x.dtype),
            limit=limit if task.curved else jnp.minimum(limit, steps_left),
        )
        x, multipliers = x + found.step, stiffness * found.multipliers

        # The QP balanced the normals at the old point, so what is left is how they have turned.
        after, weights = _tangents(smooth, x), multipliers[rows:known]
        turned = weights @ (after.normals - before.normals) + (1 - stiffness) * found.step
        imbalance = norm(task.linear.along(turned)) if smooth else jnp.zeros_like(stiffness)
        excess = jnp.where(weights > 0, after.excess, jnp.maximum(after.excess, 0))
        exact = jnp.abs(jnp.concatenate([found.slope[:rows], excess]))
        misfits, effort = [exact], dot(jnp.abs(multipliers[:known]), exact)
        factors, weighted = _shares(divide(found.multipliers[known:], lengths), rough), []
        for term, factor, correction, witness in zip(
            rough, factors, corrections, witnesses, strict=True
        ):
            length, misfit = term.lengths(correction), term.lengths(term.apply(x) - witness)
            # A correction that the QP had to magnify may be nothing but magnified rounding.
            misfits += [misfit, (factor - 2) * length]
            effort += stiffness * dot(factor * length, misfit)
            weighted.append(term.scaled(stiffness * factor, correction))
        residual = task.combined(x, imbalance, misfits, effort)

        patience = work.patience.after(residual)
        if task.curved:
            steps, stuck = jnp.int32(1), patience.waited >= _PATIENCE
        else:
            steps = jnp.maximum(found.iterations, 1)
            stuck = found.inconsistent | (found.iterations >= limit) | (patience.waited > 0)
        stuck &= steps < steps_left
        status = verdict((residual <= tolerance, Status.CONVERGED), (stuck, Status.STALLED))

        clipped = None if found.clipped is None else stiffness * found.clipped
        latest = select(
            active, _Duals(multipliers, clipped, tuple(weighted), witnesses), work.latest
        )
        following = _Work(x, tuple(weighted), after, latest, None, patience)
        if work.anderson is not None:
            given, _ = ravel_pytree((work.x, work.corrections))
            output, unravel = ravel_pytree((x, following.corrections))
            anderson, mixed = work.anderson.extrapolate(given, output)
            mixed_x, mixed_corrections = unravel(mixed)
            following = _Work(mixed_x, mixed_corrections, None, latest, anderson, patience)
        return following, Report(x, status, steps=steps)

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
