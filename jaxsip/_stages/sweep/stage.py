"""The steps of the sweep: cut, solve the QP, estimate the residual and extrapolate."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsip._judge.candidate import Candidate
from jaxsip._linalg.anderson import Anderson
from jaxsip._linalg.arithmetic import epsilon, quick_norm
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.polyhedron import to_duals, to_multipliers
from jaxsip._problem.problem import Problem
from jaxsip._solution import Status
from jaxsip._stages.patience import Patience
from jaxsip._stages.stage import Offer, Offers, Progress, Report, Stage
from jaxsip._stages.status import OFFERED, first_of
from jaxsip._stages.sweep.advance import MARGIN, advance
from jaxsip._stages.sweep.curvature import CurvatureEstimate, look_spherical
from jaxsip._stages.sweep.cuts import cut, has_estimated_curvature, supported_dual, turning_of
from jaxsip._stages.sweep.estimate import estimate, relative_violation
from jaxsip._stages.sweep.state import (
    QpMultipliers,
    State,
    is_polyhedral,
    merge_by_smoothness,
    shares,
    split_by_smoothness,
    tangents_at,
)
from jaxsip._tracing.instances import any_instance, select
from jaxsip._tracing.loops import if_light
from jaxsip._tracing.records import record

# The fallback takes over after this many steps that do not halve the residual.
_PATIENCE = 20
# Rows and bounds are exact in the QP, so with nothing else a second try is all that can help.
_POLYHEDRAL_PATIENCE = 2
# Sets that look spherical are no longer taken to be so after this many steps without progress.
_SPHERICAL_PATIENCE = 6


@record
class Sweep(Stage):
    """Sequential quadratic programming on smooth sets, and Dykstra's steps on the others.

    It offers its point once, and cannot prove emptiness. Both are left to its fallback.
    """

    offers = Offers.ONCE
    proves = False

    @property
    def name(self) -> str:
        return "Dykstra sweep"

    def init(self, problem: Problem, progress: Progress) -> State:
        x, duals = problem.clipped(progress.x), progress.duals
        smooth, nonsmooth = split_by_smoothness(problem, problem.terms.nonpolyhedral)
        of_smooth, corrections = split_by_smoothness(problem, duals.nonpolyhedral)
        corrections = tuple(t.by_piece(y) for t, y in zip(nonsmooth, corrections, strict=True))
        weights = joined((term.lengths(y) for term, y in zip(smooth, of_smooth, strict=True)), x)
        rows = to_multipliers(problem.linear, duals, x)
        curvature_estimates = tuple(
            CurvatureEstimate.unknown(term.pieces, x) if has_estimated_curvature(term) else None
            for term in nonsmooth
        )
        all_spherical = jnp.array(True) if _may_all_be_spherical(problem) else None
        anderson = None
        if not all(term.geometry.spherical for term in problem.terms.nonpolyhedral):
            anderson = Anderson.start(ravel_pytree((x, corrections))[0])
        # A warm start's corrections come without their support points.
        clipped = None if problem.linear.box is None else duals.box
        unknown = jax.tree.map(jnp.zeros_like, corrections)
        lengths = tuple(jnp.zeros(term.pieces, x.dtype) for term in nonsmooth)
        turning = turning_of(all_spherical, curvature_estimates)
        latest = QpMultipliers(
            rows=rows,
            clipped=clipped,
            smooth=weights,
            corrections=unknown,
            lengths=lengths,
            supports=corrections,
            turning=turning,
        )
        return State(
            x=x,
            corrections=corrections,
            tangents=tangents_at(problem, x),
            curvature_estimates=curvature_estimates,
            spherical=all_spherical,
            latest=latest,
            anderson=anderson,
            patience=Patience.start(x),
        )

    def step(self, problem: Problem, state: State, steps_left: Array) -> tuple[State, Report]:
        active = steps_left > 0
        model = cut(problem, state, active)
        found, lengthened = advance(problem, state, model, steps_left)
        x = state.x + found.step
        tangents = tangents_at(problem, x)
        multipliers, residual = estimate(problem, model, found, x, tangents)
        # The estimate is for the QP's own step.
        residual = jnp.where(lengthened, jnp.maximum(residual, quick_norm(found.step)), residual)
        tolerance = problem.tolerance(x)
        near, least = active & (residual <= tolerance), residual

        def at_own_scales() -> Array:
            return select(
                near,
                jnp.maximum(least, tolerance * relative_violation(problem, model, x, tangents)),
                least,
            )

        residual = if_light(any_instance(near), at_own_scales, least)
        # On the way into a thin wedge the residual stays level while the Hessian grows.
        hessian_scale = jnp.minimum(model.hessian_scale, epsilon(x) ** -0.5)
        patience = state.patience.after(residual / hessian_scale)
        stuck, steps = patience.waited >= _PATIENCE, jnp.int32(1)
        if is_polyhedral(problem):
            # The QP is then the whole problem, and a step can only refine the last.
            stuck = found.inconsistent | (patience.waited >= _POLYHEDRAL_PATIENCE)
            steps = jnp.maximum(found.iterations, 1)
        status = first_of(
            (residual <= _required_share(state, patience) * tolerance, OFFERED),
            (stuck & (steps < steps_left), Status.STALLED),
        )
        report = Report(x, status, steps)
        latest = select(active, multipliers, state.latest)
        following = State(
            x=x,
            corrections=multipliers.corrections,
            tangents=tangents,
            curvature_estimates=model.curvature_estimates,
            spherical=None,
            latest=latest,
            anderson=state.anderson,
            patience=patience,
        )
        return _extrapolate(problem, state, following, active), report

    def offer(self, problem: Problem, state: State, progress: Progress) -> Offer:
        x = problem.clipped(progress.x)
        duals, supports = self.duals(problem, state, x)
        # The support points of non-smooth sets hold only if the estimate has passed them.
        eligible = not state.corrections or progress.status == OFFERED
        return Offer(Candidate(x, duals, (None,) * len(duals.polyhedral) + supports), eligible)

    def duals(
        self, problem: Problem, state: State, x: Array
    ) -> tuple[Duals, tuple[Array | None, ...]]:
        """Returns the duals at x, and the non-polyhedral terms' support points where known."""
        latest, (smooth, nonsmooth) = (
            state.latest,
            split_by_smoothness(problem, problem.terms.nonpolyhedral),
        )
        of_smooth = [
            term.scaled(weights, term.tangents(x).normals) if term.linear else weights
            for term, weights in zip(smooth, shares(latest.smooth, smooth), strict=True)
        ]
        pairs = [supported_dual(problem, term, latest, k, x) for k, term in enumerate(nonsmooth)]
        nonpolyhedral = merge_by_smoothness(
            problem, of_smooth, (correction for correction, _ in pairs)
        )
        rest = problem.start - x
        for term, dual in zip(problem.terms_at(x).nonpolyhedral, nonpolyhedral, strict=True):
            rest -= term.adjoint(x, dual)
        duals = to_duals(problem.terms, problem.linear, latest.rows, latest.clipped, rest)
        known = merge_by_smoothness(
            problem, [None] * len(smooth), (support for _, support in pairs)
        )
        return dataclasses.replace(duals, nonpolyhedral=nonpolyhedral), known


def _may_all_be_spherical(problem: Problem) -> bool:
    """They may if each set is a ball, or is a user's and has a curvature that is yet to be seen."""
    smooth, nonsmooth = split_by_smoothness(problem, problem.terms.nonpolyhedral)
    balls = all(term.geometry.spherical or not term.builtin for term in smooth)
    return balls and all(map(has_estimated_curvature, nonsmooth))


def _required_share(state: State, patience: Patience) -> Array:
    """Returns the share of the tolerance that the estimated residual must reach.

    There is usually a margin for the error of the estimate. But on spherical sets the steps are
    Newton's, so once they stop gaining only rounding is left, and waiting would be in vain.
    """
    at_rounding = (state.spherical is not None and state.spherical) & (patience.waited > 1)
    return jnp.where(at_rounding, 1, MARGIN)


def _extrapolate(problem: Problem, state: State, following: State, active: Array) -> State:
    if state.anderson is None:
        return following._replace(spherical=state.spherical)
    anderson, all_spherical = state.anderson, _still_spherical(state, following)
    following = following._replace(spherical=all_spherical)

    def accelerated() -> State:
        given, _ = ravel_pytree((state.x, state.corrections))
        output, unravel = ravel_pytree((following.x, following.corrections))
        memory, mixed = anderson.extrapolate(given, output)
        x, corrections = unravel(
            mixed if all_spherical is None else jnp.where(all_spherical, output, mixed)
        )
        tangents = tangents_at(problem, x)
        return following._replace(x=x, corrections=corrections, tangents=tangents, anderson=memory)

    if all_spherical is None:
        return accelerated()
    return lax.cond(any_instance(active & ~all_spherical), accelerated, lambda: following)


def _still_spherical(state: State, following: State) -> Array | None:
    if state.spherical is None:
        return None
    looks = [learnt.spherical for learnt in following.curvature_estimates if learnt]
    if len(weights := following.latest.smooth):
        turns = look_spherical(
            state.tangents.normals, following.tangents.normals, following.x - state.x
        )
        looks.append(turns | (weights == 0))
    gaining = following.patience.waited < _SPHERICAL_PATIENCE
    return state.spherical & jnp.all(jnp.concatenate(looks)) & gaining
