"""The fast stage of the default `nearest_point`: a Dykstra sweep, then the QP on its cuts.

Each step makes one cut from each set that is not linear. A set with a smooth boundary is
linearised at x. Any other takes a step of Dykstra's method, whose correction is a cut's normal.
The QP then re-weights all the normals at once, together with the rows and bounds.

Cuts are flat, so the QP alone would overshoot along a curved boundary. It therefore aims only
1 / h of the way to x0, where h is one plus the multipliers times the curvatures. For balls that
is Newton's method. Anderson acceleration makes up for curvature that one number cannot describe.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsip._linalg.anderson import Anderson
from jaxsip._linalg.arithmetic import divide, dot, epsilon, folded_norm, norm
from jaxsip._problem.kinds import joined
from jaxsip._problem.polyhedron import to_duals, to_multipliers
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Cuts, Gauge, Term, join
from jaxsip._qp import window
from jaxsip._sets.parts import Tangents
from jaxsip._solution import Status
from jaxsip._stages.cutting import qp_limit
from jaxsip._stages.dykstra import correct
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import only_if, select

# Steps without halving the residual before the fallback takes over.
_PATIENCE = 12
# The QP is solved to this share of the violation that it starts from, since the cuts will change.
_FORCING = 1e-3
# The residual that a step can estimate for free must be this share of the tolerance, so that
# the one measured at the end passes.
_MARGIN = 0.7
# The QP gets this share of that, since each row's own tolerance is smaller.
_QP_SHARE = 0.1


Vectors = tuple[Array, ...]


class _Forces(NamedTuple):
    """The multipliers of the last QP, and what they weight.

    Attributes:
        rows: Of the QP's rows.
        clipped: Of the box.
        smooth: Of each smooth piece.
        corrections: The dual vector of each rough term.
        witnesses: Where each of those is a normal to its set.
    """

    rows: Array
    clipped: Array | None
    smooth: Array
    corrections: Vectors
    witnesses: Vectors


class _Work(NamedTuple):
    x: Array
    corrections: Vectors
    # At x, where no extrapolation moves it after they are computed.
    tangents: Tangents | None
    latest: _Forces
    anderson: Anderson | None
    patience: Patience


class _Model(NamedTuple):
    """The sets as seen from x, with everything that pulls divided by the stiffness h."""

    tangents: Tangents
    stiffness: Array
    corrections: Vectors
    witnesses: Vectors
    # The cuts of the corrections, whose normals are as long as their pulls.
    rough: Cuts


@dataclasses.dataclass(frozen=True)
class Sweep(Stage):
    def init(self, task: Task, progress: Progress) -> _Work:
        x, duals = task.clipped(progress.x), progress.duals
        smooth, _ = _apart(task, task.terms.curved)
        pulls, corrections = _apart(task, duals.curved)
        weights = joined((term.lengths(y) for term, y in zip(smooth, pulls, strict=True)), x)
        rows = to_multipliers(task.linear, duals, x)
        latest = _Forces(
            rows, None if task.linear.box is None else duals.box, weights, corrections, corrections
        )
        if all(term.spherical for term in task.terms.curved):
            return _Work(x, corrections, _tangents(task, x), latest, None, Patience.start(x))
        anderson = Anderson.start(ravel_pytree((x, corrections))[0])
        return _Work(x, corrections, None, latest, anderson, Patience.start(x))

    def step(self, task: Task, work: _Work, steps_left: Array) -> tuple[_Work, Report]:
        active = steps_left > 0
        model = _cut(task, work, active)
        found = _solve(task, work, model, steps_left)
        x = work.x + found.step
        tangents = _tangents(task, x)
        forces, residual = _estimate(task, model, found, x, tangents)
        tolerance = task.tolerance(x)
        residual = only_if(
            active & (residual <= tolerance),
            lambda estimate: jnp.maximum(estimate, tolerance * _strain(task, model, x, tangents)),
            residual,
        )
        patience = work.patience.after(residual)
        report = _judge(task, x, residual, patience, steps_left)
        latest = select(active, forces, work.latest)
        following = _Work(x, forces.corrections, tangents, latest, None, patience)
        return _extrapolate(work, following), report

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        x, latest = select(progress.steps > 0, task.clipped(progress.x), progress.x), work.latest
        smooth, _ = _apart(task, task.terms.curved)
        pulls = [
            term.scaled(weights, term.tangents(x).normals) if term.linear else weights
            for term, weights in zip(smooth, _shares(latest.smooth, smooth), strict=True)
        ]
        curved = _together(task, pulls, latest.corrections)
        rest = task.start - x
        for term, dual in zip(task.terms_at(x).curved, curved, strict=True):
            rest -= term.pull(x, dual)
        duals = to_duals(task.terms, task.linear, latest.rows, latest.clipped, rest)
        duals = dataclasses.replace(duals, curved=curved)
        witnesses = _together(task, [None] * len(smooth), latest.witnesses)
        residual = task.residual(x, duals, (None,) * len(duals.polyhedral) + witnesses)
        return progress._replace(x=x, duals=duals, residual=residual)


def _cut(task: Task, work: _Work, active: Array) -> _Model:
    """Linearises the smooth sets, and sweeps over the rough ones."""
    tangents = _tangents(task, work.x) if work.tangents is None else work.tangents
    stiffness = 1 + dot(work.latest.smooth, jnp.maximum(tangents.curvature, 0))
    # A finished instance projects zero, which an eigendecomposition does at once.
    live = active.astype(work.x.dtype)
    x = swept = live * work.x
    corrections, witnesses, cuts = [], [], []
    for term, earlier in zip(_apart(task, task.terms.curved)[1], work.corrections, strict=True):
        swept, correction, witness = correct(term, swept, live / stiffness * earlier)
        corrections.append(correction)
        witnesses.append(witness)
        cuts.append(term.supported(x, correction, witness))
    return _Model(tangents, stiffness, tuple(corrections), tuple(witnesses), join(cuts, x))


def _solve(task: Task, work: _Work, model: _Model, steps_left: Array) -> window.Outcome:
    """Projects the point 1 / h of the way to x0 onto the cuts, the rows and the bounds."""
    x, stiffness = work.x, model.stiffness
    cuts = join([Cuts(model.tangents.normals, model.tangents.excess), model.rough.unit()], x)
    weights = jnp.append(work.latest.smooth / stiffness, norm(model.rough.normals))
    cutting = jnp.any((cuts.excess > 0) | (weights > 0))
    tolerance = _MARGIN * _QP_SHARE * task.tolerance(x) / stiffness
    pull = (task.start - x) / stiffness
    return window.project(
        task.linear,
        x,
        *cuts,
        pull=pull + task.linear.steadily_to_equalities(x + pull),
        start=jnp.append(work.latest.rows / stiffness, weights),
        tolerance=jnp.where(steps_left > 0, tolerance, jnp.inf),
        forcing=jnp.where(cutting, _FORCING, epsilon(x)).astype(x.dtype),
        limit=qp_limit(task.linear.row_count + len(weights)),
    )


def _estimate(
    task: Task, model: _Model, found: window.Outcome, x: Array, after: Tangents
) -> tuple[_Forces, Array]:
    """Returns the forces at the new x, and the residual as far as they show it for free."""
    stiffness, rows = model.stiffness, task.linear.row_count
    known = rows + len(after.excess)
    exact, on_rough = stiffness * found.multipliers[:known], found.multipliers[known:]
    weights = exact[rows:]
    imbalance = jnp.zeros_like(stiffness)
    if len(weights):
        # The QP balanced the normals at the old point, so what is left is how they have turned.
        turned = weights @ (after.normals - model.tangents.normals) + (1 - stiffness) * found.step
        imbalance = folded_norm(task.linear.along(turned))
    excess = jnp.where(weights > 0, after.excess, jnp.maximum(after.excess, 0))
    misfits = [jnp.abs(jnp.append(found.slope[:rows], excess))]
    effort = dot(jnp.abs(exact), misfits[0])

    _, rough = _apart(task, task.terms.curved)
    factors, weighted = _shares(divide(on_rough, norm(model.rough.normals)), rough), []
    for term, factor, correction, witness in zip(
        rough, factors, model.corrections, model.witnesses, strict=True
    ):
        length, misfit = term.lengths(correction), term.lengths(term.apply(x) - witness)
        # A correction that the QP had to magnify may be nothing but magnified rounding.
        misfits += [misfit, (factor - 2) * length]
        effort += stiffness * dot(factor * length, misfit)
        weighted.append(term.scaled(stiffness * factor, correction))
    clipped = None if found.clipped is None else stiffness * found.clipped
    forces = _Forces(exact[:rows], clipped, weights, tuple(weighted), model.witnesses)
    return forces, task.combined(x, imbalance, misfits, effort)


def _strain(task: Task, model: _Model, x: Array, after: Tangents) -> Array:
    """Estimates the violations at their own scales, which may be far below that of the residual."""
    smooth, rough = _apart(task, task.terms.curved)
    rows = [term for term in task.terms.polyhedral if term is not task.terms.box]
    depths = _shares(after.excess, smooth) + [
        jnp.where(term.lengths(correction) > 0, term.lengths(term.apply(x) - witness), 0)
        for term, correction, witness in zip(rough, model.corrections, model.witnesses, strict=True)
    ]
    normals = _shares(after.normals, smooth) + _shares(model.rough.normals, rough)
    curved = [
        Gauge(depth, term.scales(task.sizes(term, x), normal))
        for term, depth, normal in zip(smooth + rough, depths, normals, strict=True)
    ]
    return task.strain(task.gauges(task.clipped(x), rows) + curved)


def _judge(task: Task, x: Array, residual: Array, patience: Patience, steps_left: Array) -> Report:
    stuck = (patience.waited >= _PATIENCE) & (steps_left > 1)
    status = verdict(
        (residual <= _MARGIN * task.tolerance(x), Status.CONVERGED),
        (stuck, Status.STALLED),
    )
    return Report(x, status)


def _extrapolate(work: _Work, following: _Work) -> _Work:
    if work.anderson is None:
        return following
    given, _ = ravel_pytree((work.x, work.corrections))
    output, unravel = ravel_pytree((following.x, following.corrections))
    anderson, mixed = work.anderson.extrapolate(given, output)
    x, corrections = unravel(mixed)
    return following._replace(x=x, corrections=corrections, tangents=None, anderson=anderson)


def _tangents(task: Task, x: Array) -> Tangents:
    smooth, _ = _apart(task, task.terms.curved)
    none = Tangents(x[None][:0], x[:0], x[:0])
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), none, *(t.tangents(x) for t in smooth))


def _apart(task: Task, values: Iterable[Any]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Sorts a value for each curved term into those of the smooth terms and of the rough."""
    pairs = list(zip(task.terms.curved, values, strict=True))
    return tuple(v for t, v in pairs if t.smooth), tuple(v for t, v in pairs if not t.smooth)


def _together(task: Task, smooth: Iterable[Any], rough: Iterable[Any]) -> tuple[Any, ...]:
    """Undoes `_apart`."""
    smooth, rough = iter(smooth), iter(rough)
    return tuple(next(smooth if term.smooth else rough) for term in task.terms.curved)


def _shares(values: Array, terms: Iterable[Term]) -> list[Array]:
    shares, start = [], 0
    for term in terms:
        shares.append(values[start : start + term.pieces])
        start += term.pieces
    return shares
