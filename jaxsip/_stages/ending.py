"""The end of a solve: what a failure means, and which point it returns."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge import certificate as evidence
from jaxsip._linalg.arithmetic import divide, dot, epsilon, largest, norm
from jaxsip._problem.kinds import Duals, joined
from jaxsip._problem.linear_terms import BoundTerm, RowTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, join
from jaxsip._solution import History, Status
from jaxsip._stages.loop import Progress, written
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


def conclude(problem: Problem, progress: Progress, *, salvage: bool) -> Progress:
    """Returns the final state. With `salvage` a failure gets a useful point, not its last one."""
    status = progress.status
    # Only a user's function is to blame for NaN; our own would be overflow.
    if not all(term.trusted for term in problem.terms):
        broken = (status == Status.STALLED.value) & progress.met_nan
        status = jnp.where(broken, Status.INVALID_INPUT.value, status)
    x = progress.x
    if problem.nearest:
        status = evidence.unless_not_convex(problem, status, Status.CONVERGED, x, progress.duals)
        x = jnp.where((progress.steps == 0) & (x == problem.start), problem.given, x)
    certificate = select(
        status == Status.INFEASIBLE.value, progress.certificate, evidence.blank(problem)
    )
    progress = progress._replace(x=x, status=status, certificate=certificate)

    failed = (status != Status.CONVERGED.value) & (status != Status.INVALID_INPUT.value)
    if problem.terms:
        frozen = lax.stop_gradient((problem, progress._replace(history=None)))
        judged = rarely(
            failed, lambda: select(failed, _failure(*frozen, salvage), frozen[1]), frozen[1]
        )
        progress = judged._replace(x=judged.x if salvage else x, history=progress.history)
    latest = written(lax.stop_gradient(problem), progress)
    return progress._replace(history=_filled(select(progress.steps > 0, latest, progress.history)))


def _failure(problem: Problem, progress: Progress, salvage: bool) -> Progress:
    x, status = progress.x, progress.status
    travelled = norm(x - problem.start)
    # Polyhedra cannot approach each other without meeting, and a ball leaves nowhere to go.
    polyhedral = all(isinstance(term, RowTerm | BoundTerm) for term in problem.terms)
    may_escape = not (polyhedral or problem.soft or any(term.spherical for term in problem.terms))
    points = {"last": x}
    if salvage:
        points = {"last": problem.clipped(x), "first": problem.clipped(problem.start)}
    if may_escape:
        points["far"] = _farther_on(problem, x)

    measured = lax.map(problem.violation, jnp.stack(list(points.values())))
    violations = dict(zip(points, measured, strict=True))

    escaped = status == Status.DIVERGED.value
    leaving, direction = jnp.array(False), jnp.zeros_like(x)
    if may_escape:
        length = norm(points["far"] - x)
        recedes = (status == Status.STALLED.value) & (travelled > _FAR * problem.scale)
        recedes &= length >= travelled / _RECESSION_SLOPE / 2
        recedes &= violations["far"] <= _RECESSION_SLOPE**2 * length
        share = (
            _STILL_TO_GO if all(term.trusted for term in problem.terms) else _STILL_TO_GO_BY_USERS
        )
        pull, depth = _summed_cut(problem, x, progress.duals)
        has_duals = jnp.any(joined(progress.duals, x) != 0)
        outside = jnp.where(
            has_duals, depth > share * travelled * pull, violations["last"] > problem.tolerance(x)
        )
        leaving = (escaped | recedes) & outside
        direction = jnp.where(
            escaped, divide(x - problem.start, travelled), divide(points["far"] - x, length)
        )
    status = jnp.where(
        leaving, Status.DIVERGED.value, jnp.where(escaped, Status.STALLED.value, status)
    )

    x, violation = points["last"], violations["last"]
    if salvage:
        better = ~leaving & (violations["first"] < violation)
        x, violation = select(better, (points["first"], violations["first"]), (x, violation))
    return progress._replace(
        x=x,
        status=status,
        violation=violation,
        residual=largest([progress.residual, violation], x) if problem.nearest else violation,
        certificate=dataclasses.replace(
            progress.certificate, direction=jnp.where(leaving, direction, 0)
        ),
    )


def _summed_cut(problem: Problem, x: Array, duals: Duals) -> tuple[Array, Array]:
    """Returns the length of the duals' summed normal, and its cut's excess beyond rounding."""
    pull, depth = jnp.zeros_like(x), jnp.zeros_like(problem.scale)
    for term, dual in zip(problem.terms_at(x), duals, strict=True):
        values = term.apply(x)
        rounding = NOISE_ROUNDINGS * epsilon(x) * dot(jnp.abs(dual), jnp.abs(values))
        depth += dot(dual, values - term.project(values + dual)) - rounding
        pull += term.pull(x, dual)
    return norm(pull), depth


def _farther_on(problem: Problem, x: Array) -> Array:
    """Looks ahead of the iterates for a direction in which every set recedes (Theorem 6.2)."""

    def toward_the_sets(_: Array, far: Array) -> Array:
        cut = join([term.cuts(far) for term in problem.terms], far).deepest()
        return far - jnp.maximum(cut.excess, 0) @ cut.normals

    # The way from x0 has a part that is only the approach to the sets; this removes it.
    return lax.fori_loop(
        0, _RECESSION_STEPS, toward_the_sets, x + (x - problem.start) / _RECESSION_SLOPE
    )


def _filled(history: History | None) -> History | None:
    """Repeats the latest entry in the steps that were never written."""
    if history is None:
        return None
    steps = jnp.arange(len(history.violation))
    latest = lax.cummax(jnp.where(jnp.isnan(history.violation), 0, steps))
    return History(history.x[latest], history.violation[latest])
