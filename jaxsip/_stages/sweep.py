"""The fast stage of the default `nearest_point`: a Dykstra sweep, then the QP on its cuts.

Each step makes one cut from each set that is not linear. A set with a smooth boundary is
linearised at x. Any other takes a step of Dykstra's method, whose correction is a cut's normal.
The QP then re-weights all the normals at once, together with the rows and bounds.

Cuts are flat, so the QP alone would overshoot along a curved boundary. It therefore aims only
1 / h of the way to x0, where h is one plus the multipliers times the curvatures. For balls that
is Newton's method. Anderson acceleration makes up for curvature that one number cannot describe.

The curvature of a user's projection is learnt on the way. While all the user's sets look round they
are treated as balls are: their normals are turned to follow x, and nothing is accelerated.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsip._linalg.anderson import Anderson
from jaxsip._linalg.arithmetic import divide, dot, epsilon, folded_norm, norm
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.polyhedron import to_duals, to_multipliers
from jaxsip._problem.task import Task
from jaxsip._problem.terms import NOISE_ROUNDINGS, Cuts, Gauge, Term, join
from jaxsip._qp import window
from jaxsip._sets.parts import Tangents
from jaxsip._solution import Status
from jaxsip._stages.curvature import Bend, look_round, turned
from jaxsip._stages.cutting import qp_limit
from jaxsip._stages.dykstra import correct
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._tracing.instances import any_instance, only_if, select

# Steps without progress before the fallback takes over.
_PATIENCE = 20
# The QP is solved to this share of the violation that it starts from, since the cuts will change.
_FORCING = 1e-3
# The residual that a step can estimate for free must be this share of the tolerance, so that
# the one measured at the end passes.
_MARGIN = 0.7
# The QP gets this share of that, since each row's own tolerance is smaller. From a far start it
# is much smaller, so a step without progress cubes the share.
_QP_SHARE = 0.1

# A round set is projected onto from this share of its correction away. Nearer, rounding would tilt
# the normal; farther, an error in the curvature would.
_PUSH = 0.1
# A term that adds less than this to the stiffness needs no turning of its normals at the end.
_FLAT = 0.1
# Sets that look round are no longer taken to be so after this many steps without progress.
_ROUND_PATIENCE = 6

Vectors = tuple[Array, ...]


class _Forces(NamedTuple):
    """The multipliers of the last QP, and what they weight.

    Attributes:
        rows: Of the QP's rows.
        clipped: Of the box.
        smooth: Of each smooth piece.
        corrections: The dual vector of each rough term, with a row for each piece.
        witnesses: Where each of those is a normal to its set.
        turning: The curvatures by which each of those turns away from its witness. They are None
            for a term that is not taken to be round, and zero once it is seen not to be.
    """

    rows: Array
    clipped: Array | None
    smooth: Array
    corrections: Vectors
    witnesses: Vectors
    turning: tuple[Array | None, ...]


class _Work(NamedTuple):
    x: Array
    corrections: Vectors
    tangents: Tangents
    # Of each rough term that is learnt.
    bends: tuple[Bend | None, ...]
    # Whether every set has looked round so far. None if that is known not to hold.
    round: Array | None
    latest: _Forces
    anderson: Anderson | None
    patience: Patience


class _Model(NamedTuple):
    """The sets as seen from x, with everything that pulls divided by the stiffness h."""

    tangents: Tangents
    bends: tuple[Bend | None, ...]
    stiffness: Array
    corrections: Vectors
    witnesses: Vectors
    turning: tuple[Array | None, ...]
    # The cuts of the corrections, whose normals are as long as their pulls.
    rough: Cuts


@dataclasses.dataclass(frozen=True)
class Sweep(Stage):
    def init(self, task: Task, progress: Progress) -> _Work:
        x, duals = task.clipped(progress.x), progress.duals
        smooth, rough = _apart(task, task.terms.curved)
        pulls, corrections = _apart(task, duals.curved)
        corrections = tuple(t.by_piece(y) for t, y in zip(rough, corrections, strict=True))
        weights = joined((term.lengths(y) for term, y in zip(smooth, pulls, strict=True)), x)
        rows = to_multipliers(task.linear, duals, x)
        bends = tuple(Bend.unknown(term.pieces, x) if _is_learnt(term) else None for term in rough)
        may_be_round = all(t.spherical or not t.trusted for t in smooth) and all(bends)
        round_, anderson = jnp.array(True) if may_be_round else None, None
        if not all(term.spherical for term in task.terms.curved):
            anderson = Anderson.start(ravel_pytree((x, corrections))[0])
        # A warm start's corrections come without their witnesses.
        clipped = None if task.linear.box is None else duals.box
        unknown = jax.tree.map(jnp.zeros_like, corrections)
        known = _Forces(rows, clipped, weights, unknown, corrections, _turning(round_, bends))
        return _Work(
            x, corrections, _tangents(task, x), bends, round_, known, anderson, Patience.start(x)
        )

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
        # On the way into a thin wedge the residual stays level while the stiffness grows.
        stiffness = jnp.minimum(model.stiffness, epsilon(x) ** -0.5)
        patience = work.patience.after(residual / stiffness)
        report = _judge(task, x, residual, patience, steps_left)
        latest = select(active, forces, work.latest)
        following = _Work(
            x, forces.corrections, tangents, model.bends, None, latest, work.anderson, patience
        )
        return _extrapolate(task, work, following, active), report

    def finish(self, task: Task, work: _Work, progress: Progress) -> Progress:
        x = select(progress.steps > 0, task.clipped(progress.x), progress.x)
        duals, witnesses = self.duals(task, work, x)
        residual = task.residual(x, duals, (None,) * len(duals.polyhedral) + witnesses)
        return progress._replace(x=x, duals=duals, residual=residual)

    def duals(self, task: Task, work: _Work, x: Array) -> tuple[Duals, tuple[Array | None, ...]]:
        """Returns the duals at x, and the witnesses of the curved terms where those are known."""
        latest, (smooth, rough) = work.latest, _apart(task, task.terms.curved)
        pulls = [
            term.scaled(weights, term.tangents(x).normals) if term.linear else weights
            for term, weights in zip(smooth, _shares(latest.smooth, smooth), strict=True)
        ]
        pairs = [_vouched(task, term, latest, k, x) for k, term in enumerate(rough)]
        curved = _together(task, pulls, (correction for correction, _ in pairs))
        rest = task.start - x
        for term, dual in zip(task.terms_at(x).curved, curved, strict=True):
            rest -= term.pull(x, dual)
        duals = to_duals(task.terms, task.linear, latest.rows, latest.clipped, rest)
        known = _together(task, [None] * len(smooth), (witness for _, witness in pairs))
        return dataclasses.replace(duals, curved=curved), known


def _vouched(task: Task, term: Term, forces: _Forces, k: int, x: Array) -> tuple[Array, Array]:
    """Returns the dual of the k-th rough term, and a point of its set at which that is a normal."""
    correction, witness, curvature = forces.corrections[k], forces.witnesses[k], forces.turning[k]
    known = correction.ravel(), witness.ravel()
    if curvature is None:
        return known
    # Only a projection can tell whether a set bends as it was taken to.
    tested = task.witnessed(term, x, turned(correction, witness, curvature, x).ravel())
    return select(dot(curvature, norm(correction)) > _FLAT, tested, known)


def _cut(task: Task, work: _Work, active: Array) -> _Model:
    """Linearises the smooth sets, and sweeps over the rough ones."""
    _, rough = _apart(task, task.terms.curved)
    before = _stiffness(work, work.bends)
    # A finished instance projects zero, which an eigendecomposition does at once.
    live = active.astype(work.x.dtype)
    x = swept = live * work.x
    corrections, witnesses, bends = [], [], list(work.bends)
    for k in range(len(rough)):
        swept, correction, witness = _corrected(task, work, k, swept, live / before)
        corrections.append(correction)
        witnesses.append(witness)
        if (bend := bends[k]) is not None:
            chord = witness - work.latest.witnesses[k]
            bends[k] = bend.after(work.latest.corrections[k], correction, chord, task.reach)
    stiffness = _stiffness(work, bends, witnesses)
    if any(bends):
        corrections = [before / stiffness * correction for correction in corrections]
    triples = zip(rough, corrections, witnesses, strict=True)
    cuts = join([Cuts(t.normals(x, y), dot(y, _image(t, x) - w)) for t, y, w in triples], x)
    turning = _turning(work.round, bends)
    return _Model(
        work.tangents, tuple(bends), stiffness, tuple(corrections), tuple(witnesses), turning, cuts
    )


def _turning(round_: Array | None, bends: Any) -> tuple[Array | None, ...]:
    return tuple(None if round_ is None else jnp.where(round_, b.curvature, 0) for b in bends)


def _image(term: Term, x: Array) -> Array:
    return term.by_piece(term.apply(x))


def _is_learnt(term: Any) -> bool:
    return not term.trusted and term.linear_map is None


def _stiffness(work: _Work, bends: Any, witnesses: Any = None) -> Array:
    """With `witnesses`, a learnt curvature is that of the level surface through x."""
    stiffness = 1 + dot(work.latest.smooth, jnp.maximum(work.tangents.curvature, 0))
    for k, bend in enumerate(bends):
        if bend is not None:
            away = norm(work.x[None] - witnesses[k]) if witnesses else 0
            curvature = bend.curvature / (1 + bend.curvature * away)
            stiffness += dot(norm(work.corrections[k]), curvature)
    return stiffness


def _corrected(task: Task, work: _Work, k: int, x: Array, weight: Array) -> tuple[Array, ...]:
    """Takes Dykstra's step, or cuts a round set at x with a correction of about the same length."""
    term, dual = _apart(task, task.terms.curved)[1][k], work.corrections[k]
    if not _is_learnt(term):
        swept, correction, witness = correct(term, x, weight * dual.ravel())
        return swept, term.by_piece(correction), term.by_piece(witness)
    round_ = jnp.array(False) if work.round is None else work.round
    share = jnp.where(round_, _PUSH, jnp.ones_like(weight))
    push = turned(dual, work.latest.witnesses[k], _turning(work.round, work.bends)[k], x)
    values = x[None] + term.gain * share * weight * push
    witness = term.by_piece(term.project(values.ravel()))
    correction = (values - witness) / term.gain
    swept = x - term.pull(x, (correction - weight * dual).ravel())
    lengths = norm(correction)
    growth = 1 + (1 - share) * weight * divide(norm(dual), lengths)
    # A user's projection may move a point of its set by rounding, in any direction.
    noise = jnp.minimum(NOISE_ROUNDINGS * epsilon(x) * task.reach, task.tolerance(x) / 10)
    growth = jnp.where(term.gain * lengths > noise, growth, 0)
    return jnp.where(round_, x, swept), growth[:, None] * correction, witness


def _solve(task: Task, work: _Work, model: _Model, steps_left: Array) -> window.Outcome:
    """Projects the point 1 / h of the way to x0 onto the cuts, the rows and the bounds."""
    x, stiffness = work.x, model.stiffness
    cuts = join([Cuts(model.tangents.normals, model.tangents.excess), model.rough.unit()], x)
    weights = jnp.append(work.latest.smooth / stiffness, norm(model.rough.normals))
    cutting = jnp.any((cuts.excess > 0) | (weights > 0))
    share = jnp.where(work.patience.waited > 0, _QP_SHARE**3, _QP_SHARE).astype(x.dtype)
    tolerance = _MARGIN * share * task.tolerance(x) / stiffness
    pull = (task.start - x) / stiffness
    return window.project(
        task.linear.weakened(stiffness),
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
    excess = jnp.where(weights > 0, after.excess, jnp.maximum(after.excess, 0))
    misfits = [jnp.abs(jnp.append(found.slope[:rows], excess))]
    effort = dot(jnp.abs(exact), misfits[0])

    # The QP balanced the normals at the old point, so what is left is how they have turned.
    unbalanced = weights @ after.normals - weights @ model.tangents.normals
    unbalanced += (1 - stiffness) * found.step

    _, rough = _apart(task, task.terms.curved)
    factors, weighted = _shares(divide(on_rough, norm(model.rough.normals)), rough), []
    for term, factor, correction, witness, curvature in zip(
        rough, factors, model.corrections, model.witnesses, model.turning, strict=True
    ):
        offset = _image(term, x) - witness
        length, misfit = norm(correction), norm(offset)
        # A correction that the QP had to magnify may be nothing but magnified rounding.
        misfits += [misfit, (factor - 2) * length]
        effort += stiffness * dot(factor * length, misfit)
        weighted.append((stiffness * factor)[:, None] * correction)
        if curvature is not None:
            unbalanced += (curvature * stiffness * factor * length) @ offset
    imbalance = jnp.zeros_like(stiffness)
    if len(weights) or any(model.bends):
        imbalance = folded_norm(task.linear.along(unbalanced))
    clipped = None if found.clipped is None else stiffness * found.clipped
    forces = _Forces(
        exact[:rows], clipped, weights, tuple(weighted), model.witnesses, model.turning
    )
    return forces, task.combined(x, imbalance, misfits, effort)


def _strain(task: Task, model: _Model, x: Array, after: Tangents) -> Array:
    """Estimates the violations at their own scales, which may be far below that of the residual."""
    smooth, rough = _apart(task, task.terms.curved)
    rows = [term for term in (*task.terms.polyhedral, *task.restated) if term is not task.terms.box]
    depths = _shares(after.excess, smooth) + [
        jnp.where(norm(correction) > 0, norm(_image(term, x) - witness), 0)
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


def _extrapolate(task: Task, work: _Work, following: _Work, active: Array) -> _Work:
    if work.anderson is None:
        return following._replace(round=work.round)
    anderson, round_ = work.anderson, _still_round(work, following)
    following = following._replace(round=round_)

    def accelerated() -> _Work:
        given, _ = ravel_pytree((work.x, work.corrections))
        output, unravel = ravel_pytree((following.x, following.corrections))
        state, mixed = anderson.extrapolate(given, output)
        x, corrections = unravel(mixed if round_ is None else jnp.where(round_, output, mixed))
        tangents = _tangents(task, x)
        return following._replace(x=x, corrections=corrections, tangents=tangents, anderson=state)

    if round_ is None:
        return accelerated()
    return lax.cond(any_instance(active & ~round_), accelerated, lambda: following)


def _still_round(work: _Work, following: _Work) -> Array | None:
    if work.round is None:
        return None
    looks = [bend.round for bend in following.bends if bend]
    if len(weights := following.latest.smooth):
        turns = look_round(work.tangents.normals, following.tangents.normals, following.x - work.x)
        looks.append(turns | (weights == 0))
    gaining = following.patience.waited < _ROUND_PATIENCE
    return work.round & jnp.all(jnp.concatenate(looks)) & gaining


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
