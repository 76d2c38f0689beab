"""The end of a solve: what a failure means, and which point it returns."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import certificate, convexity
from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, join
from jaxsip._solution import History, Status
from jaxsip._stages.initialisation import InitialPoint
from jaxsip._stages.loop import is_stuck, written
from jaxsip._stages.stage import Progress
from jaxsip._tracing.instances import select
from jaxsip._tracing.rare import rarely

# A stalled solve may be escaping if it went this many times the problem's size.
_FAR = 2
# Recession is tested at the distance travelled over this slope, after this many projections.
_RECESSION_SLOPE = 0.01
_RECESSION_STEPS = 8
# Iterates are still leaving if the sets lie this share of the way travelled farther on. A user's
# sets may close in exponentially, and then each cut reaches only a little way.
_STILL_TO_GO = 0.6
_STILL_TO_GO_BY_USERS = 0.005


def conclude(
    problem: Problem, progress: Progress, outset: InitialPoint | None, *, final: bool
) -> Progress:
    """Returns the last state. A failure gets the point of the `outset` if that is the better.

    Unless this is `final`, an instance that is stuck will go on, and is not examined.
    """
    last, status = progress.x, progress.status
    problem, frozen = lax.stop_gradient((problem, progress._replace(history=None)))
    status = jnp.where(_blames_the_user(problem, frozen), Status.INVALID_INPUT.value, status)
    proof = select(
        status == Status.INFEASIBLE.value, frozen.certificate, certificate.blank(problem)
    )
    bounded = any(term.geometry.bounded for term in (*problem.terms, *problem.restated))
    if frozen.fall is not None:
        # Without its cost a solve may have stalled or escaped too, and then nothing is known.
        unknown = (status == Status.DIVERGED.value) & (bounded | (status != frozen.fall.status))
        status = jnp.where(unknown, Status.STALLED.value, status)
        direction = jnp.where(status == frozen.fall.status, frozen.fall.direction, 0)
        proof = dataclasses.replace(proof, direction=direction)
    # Polyhedra cannot approach each other without meeting, and a bounded set leaves nowhere to go.
    elif problem.soft or _polyhedral(problem) or bounded:
        status = jnp.where(status == Status.DIVERGED.value, Status.STALLED.value, status)
    elif final:
        stuck, usual = is_stuck(status), (status, proof.direction)
        status, direction = rarely(
            stuck, lambda: select(stuck, _escape(problem, frozen), usual), usual
        )
        proof = dataclasses.replace(proof, direction=direction)
    x, violation = last, progress.violation
    if outset is not None:
        useless = (progress.steps == 0) | (outset.violation < violation)
        kept = (Status.CONVERGED, Status.DIVERGED, Status.INVALID_INPUT, Status.UNBOUNDED)
        for own in kept:
            useless &= status != own.value
        x, violation = select(useless, tuple(outset), (x, violation))
    if problem.optimises:
        x = jnp.where((progress.steps == 0) & (x == problem.start), problem.big_m.given, x)
    residual = jnp.maximum(progress.residual, violation) if problem.optimises else violation
    progress = progress._replace(
        x=x, status=status, violation=violation, residual=residual, certificate=proof
    )
    return progress._replace(history=_filled(written(problem, progress, progress.steps > 0)))


def _polyhedral(problem: Problem) -> bool:
    return all(isinstance(term, RowTerm | BoundTerm) for term in problem.terms)


def _blames_the_user(problem: Problem, progress: Progress) -> Array:
    """Says whether a user's function gave NaN or is not convex. Our own NaN would be overflow."""
    if all(term.trusted for term in problem.terms):
        return jnp.array(False)
    status, broken = progress.status, functools.partial(convexity.is_broken, problem, *progress[:2])
    blamed, empty = (
        (status == Status.STALLED.value) & progress.met_nan,
        status == Status.INFEASIBLE.value,
    )
    if not any(term.linear and not term.trusted for term in problem.terms):
        return blamed
    if problem.optimises:
        return blamed | (empty | (status == Status.CONVERGED.value)) & broken()
    return blamed | empty & rarely(empty, broken, jnp.array(False))


def _escape(problem: Problem, progress: Progress) -> tuple[Array, Array]:
    """Says whether an instance that is stuck has `DIVERGED`, and in which direction."""
    x, escaped = progress.x, progress.status == Status.DIVERGED.value
    far, left = _farther_on(problem, x)
    travelled, length = norm(x - problem.start), norm(far - x)
    recedes = (travelled > _FAR * problem.scale) & (length >= travelled / _RECESSION_SLOPE / 2)
    recedes &= left <= _RECESSION_SLOPE**2 * length
    share = _STILL_TO_GO if all(term.trusted for term in problem.terms) else _STILL_TO_GO_BY_USERS
    pull, depth = _summed_cut(problem, x, progress.duals)
    outside = jnp.where(
        jnp.any(joined(progress.duals, x) != 0),
        depth > share * travelled * pull,
        progress.violation > problem.tolerance(x),
    )
    leaving = (escaped | recedes) & outside
    direction = jnp.where(escaped, divide(x - problem.start, travelled), divide(far - x, length))
    status = jnp.where(leaving, jnp.int32(Status.DIVERGED), Status.STALLED.value)
    return status, jnp.where(leaving, direction, 0)


def _summed_cut(problem: Problem, x: Array, duals: Duals) -> tuple[Array, Array]:
    """Returns the length of the duals' summed normal, and its cut's excess beyond rounding."""
    pull, depth = jnp.zeros_like(x), jnp.zeros_like(problem.scale)
    for term, dual in zip(problem.terms_at(x), duals, strict=True):
        values = term.apply(x)
        rounding = NOISE_ROUNDINGS * epsilon(x) * dot(jnp.abs(dual), jnp.abs(values))
        depth += dot(dual, values - term.project(values + dual)) - rounding
        pull += term.adjoint(x, dual)
    return norm(pull), depth


def _farther_on(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Looks ahead of the iterates for a direction in which every set recedes (Theorem 6.2).

    Returns:
        A far point, and how far outside the sets it was before the last projection.
    """

    def toward_the_sets(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, _ = state
        cuts = join([term.cuts(point) for term in problem.terms], x)
        normals, excess = cuts.deepest()
        return point - jnp.maximum(excess, 0) @ normals, largest([cuts.excess], x)

    # The way from x0 has a part that is only the approach to the sets; this removes it.
    far = x + (x - problem.start) / _RECESSION_SLOPE
    return lax.fori_loop(0, _RECESSION_STEPS + 1, toward_the_sets, (far, problem.scale))


def _filled(history: History | None) -> History | None:
    """Repeats the latest entry in the steps that were never written."""
    if history is None:
        return None
    steps = jnp.arange(len(history.violation))
    latest = lax.cummax(jnp.where(jnp.isnan(history.violation), 0, steps))
    return History(history.x[latest], history.violation[latest])
