"""The steps of the sweep: cut, solve, estimate, judge and extrapolate."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsip._linalg.anderson import Anderson
from jaxsip._linalg.arithmetic import epsilon
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.polyhedron import to_duals, to_multipliers
from jaxsip._problem.task import Task
from jaxsip._problem.terms import Cuts, join
from jaxsip._qp import window
from jaxsip._solution import Status
from jaxsip._stages.cutting import qp_limit
from jaxsip._stages.loop import Progress, Report, Stage, verdict
from jaxsip._stages.patience import Patience
from jaxsip._stages.sweep.curvature import Bend, look_round
from jaxsip._stages.sweep.cuts import cut, is_learnt, turning_of, vouched
from jaxsip._stages.sweep.estimate import estimate, strain
from jaxsip._stages.sweep.state import (
    Forces,
    Model,
    Work,
    apart,
    shares,
    tangents_at,
    together,
)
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

# Sets that look round are no longer taken to be so after this many steps without progress.
_ROUND_PATIENCE = 6


@dataclasses.dataclass(frozen=True)
class Sweep(Stage):
    def init(self, task: Task, progress: Progress) -> Work:
        x, duals = task.clipped(progress.x), progress.duals
        smooth, rough = apart(task, task.terms.curved)
        pulls, corrections = apart(task, duals.curved)
        corrections = tuple(t.by_piece(y) for t, y in zip(rough, corrections, strict=True))
        weights = joined((term.lengths(y) for term, y in zip(smooth, pulls, strict=True)), x)
        rows = to_multipliers(task.linear, duals, x)
        bends = tuple(Bend.unknown(term.pieces, x) if is_learnt(term) else None for term in rough)
        may_be_round = all(t.spherical or not t.trusted for t in smooth) and all(bends)
        round_, anderson = jnp.array(True) if may_be_round else None, None
        if not all(term.spherical for term in task.terms.curved):
            anderson = Anderson.start(ravel_pytree((x, corrections))[0])
        # A warm start's corrections come without their witnesses.
        clipped = None if task.linear.box is None else duals.box
        unknown = jax.tree.map(jnp.zeros_like, corrections)
        lengths, turning = (
            tuple(jnp.zeros(t.pieces, x.dtype) for t in rough),
            turning_of(round_, bends),
        )
        known = Forces(rows, clipped, weights, unknown, lengths, corrections, turning)
        return Work(
            x, corrections, tangents_at(task, x), bends, round_, known, anderson, Patience.start(x)
        )

    def step(self, task: Task, work: Work, steps_left: Array) -> tuple[Work, Report]:
        active = steps_left > 0
        model = cut(task, work, active)
        found = _solve(task, work, model, steps_left)
        x = work.x + found.step
        tangents = tangents_at(task, x)
        forces, residual = estimate(task, model, found, x, tangents)
        tolerance = task.tolerance(x)
        residual = only_if(
            active & (residual <= tolerance),
            lambda least: jnp.maximum(least, tolerance * strain(task, model, x, tangents)),
            residual,
        )
        # On the way into a thin wedge the residual stays level while the stiffness grows.
        stiffness = jnp.minimum(model.stiffness, epsilon(x) ** -0.5)
        patience = work.patience.after(residual / stiffness)
        report = _judge(task, x, residual, patience, steps_left)
        latest = select(active, forces, work.latest)
        following = Work(
            x, forces.corrections, tangents, model.bends, None, latest, work.anderson, patience
        )
        return _extrapolate(task, work, following, active), report

    def finish(self, task: Task, work: Work, progress: Progress) -> Progress:
        x = select(progress.steps > 0, task.clipped(progress.x), progress.x)
        duals, witnesses = self.duals(task, work, x)
        residual = task.residual(x, duals, (None,) * len(duals.polyhedral) + witnesses)
        return progress._replace(x=x, duals=duals, residual=residual)

    def duals(self, task: Task, work: Work, x: Array) -> tuple[Duals, tuple[Array | None, ...]]:
        """Returns the duals at x, and the witnesses of the curved terms where those are known."""
        latest, (smooth, rough) = work.latest, apart(task, task.terms.curved)
        pulls = [
            term.scaled(weights, term.tangents(x).normals) if term.linear else weights
            for term, weights in zip(smooth, shares(latest.smooth, smooth), strict=True)
        ]
        pairs = [vouched(task, term, latest, k, x) for k, term in enumerate(rough)]
        curved = together(task, pulls, (correction for correction, _ in pairs))
        rest = task.start - x
        for term, dual in zip(task.terms_at(x).curved, curved, strict=True):
            rest -= term.pull(x, dual)
        duals = to_duals(task.terms, task.linear, latest.rows, latest.clipped, rest)
        known = together(task, [None] * len(smooth), (witness for _, witness in pairs))
        return dataclasses.replace(duals, curved=curved), known


def _solve(task: Task, work: Work, model: Model, steps_left: Array) -> window.Outcome:
    """Projects the point 1 / h of the way to x0 onto the cuts, the rows and the bounds."""
    x, stiffness = work.x, model.stiffness
    cuts = join([Cuts(model.tangents.normals, model.tangents.excess), model.rough], x)
    weights = jnp.append(work.latest.smooth / stiffness, model.pulls)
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


def _judge(task: Task, x: Array, residual: Array, patience: Patience, steps_left: Array) -> Report:
    stuck = (patience.waited >= _PATIENCE) & (steps_left > 1)
    status = verdict(
        (residual <= _MARGIN * task.tolerance(x), Status.CONVERGED),
        (stuck, Status.STALLED),
    )
    return Report(x, status)


def _extrapolate(task: Task, work: Work, following: Work, active: Array) -> Work:
    if work.anderson is None:
        return following._replace(round=work.round)
    anderson, round_ = work.anderson, _still_round(work, following)
    following = following._replace(round=round_)

    def accelerated() -> Work:
        given, _ = ravel_pytree((work.x, work.corrections))
        output, unravel = ravel_pytree((following.x, following.corrections))
        state, mixed = anderson.extrapolate(given, output)
        x, corrections = unravel(mixed if round_ is None else jnp.where(round_, output, mixed))
        tangents = tangents_at(task, x)
        return following._replace(x=x, corrections=corrections, tangents=tangents, anderson=state)

    if round_ is None:
        return accelerated()
    return lax.cond(any_instance(active & ~round_), accelerated, lambda: following)


def _still_round(work: Work, following: Work) -> Array | None:
    if work.round is None:
        return None
    looks = [bend.round for bend in following.bends if bend]
    if len(weights := following.latest.smooth):
        turns = look_round(work.tangents.normals, following.tangents.normals, following.x - work.x)
        looks.append(turns | (weights == 0))
    gaining = following.patience.waited < _ROUND_PATIENCE
    return work.round & jnp.all(jnp.concatenate(looks)) & gaining
