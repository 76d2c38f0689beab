"""The start of a solve: the problem's scale, and the instances that need no step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate, residuals
from jaxsip._linalg.arithmetic import epsilon, largest, norm
from jaxsip._objectives import weighting
from jaxsip._problem.domain import ways_in
from jaxsip._problem.implied_bounds import implies_bounds
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import NOISE_ROUNDINGS, Term, Violations
from jaxsip._solution import History, Status
from jaxsip._stages.stage import RUNNING, Fall, Progress, first_of


class InitialPoint(NamedTuple):
    """x0 within the bounds, which is what a failure falls back on, and its violation."""

    x: Array
    violation: Array


def begin(
    problem: Problem, empty: Array, invalid: Array, *, clips: bool
) -> tuple[Problem, Progress, InitialPoint]:
    """Measures x0.

    Args:
        problem: Still without its scale.
        empty: For each set, whether it is empty by itself.
        invalid: Whether any input makes no sense.
        clips: Whether to measure x0 within the bounds, or as it is.

    """
    start = problem.start
    x, terms = problem.clipped(start) if clips else start, (*problem.terms, *problem.restated)
    measured = [(term, term.violations(x, problem.sizes(term, x))) for term in terms]
    violation = largest((term.enforced(own.distances) for term, own in measured), x)
    soft, clipped = [own.distances for term, own in measured if term.soft], norm(start - x)
    distance = largest([violation, clipped, *soft], x)
    problem = problem.with_scale(
        largest([norm(start), distance, *ways_in(problem.terms, start)], x)
    )
    infeasible, proof = certificate.of_evident_conflicts(problem, empty)
    status = first_of(
        # Overflow in the norm would make every tolerance infinite.
        (invalid | ~jnp.isfinite(norm(start)), Status.INVALID_INPUT),
        (infeasible, Status.INFEASIBLE),
        (~jnp.isfinite(problem.scale), Status.INVALID_INPUT),
        (problem.cost is None and (clipped == 0) & _inside(problem, x, measured), Status.CONVERGED),
    )
    violation = jnp.where(invalid, jnp.inf, violation)
    residual = jnp.where(status == Status.CONVERGED.value, violation, distance)
    progress = fresh(problem, status, violation)._replace(
        residual=jnp.maximum(residual, violation),
        certificate=proof,
    )
    if problem.cost is not None:
        problem = weighting.at_start(problem)
        fall = Fall(jnp.int32(RUNNING), jnp.zeros_like(x))
        progress = progress._replace(residual=jnp.maximum(problem.scale, violation), fall=fall)
    elif problem.optimises and implies_bounds(problem.terms):
        progress = progress._replace(as_given=jnp.array(False))
    return problem, progress, InitialPoint(x, violation)


def fresh(problem: Problem, status: Array, violation: Array) -> Progress:
    """Returns the state at x0."""
    return Progress(
        x=problem.start,
        duals=problem.zero_duals(),
        status=status,
        steps=jnp.int32(0),
        violation=violation,
        residual=violation,
        met_nan=jnp.array(False),
        as_given=None,
        certificate=certificate.blank(problem),
        history=None,
    )


def history(problem: Problem, progress: Progress, max_steps: int) -> History:
    """Returns a history with only x0 in it."""
    first = jnp.where(progress.violation == jnp.inf, jnp.inf, problem.violation(problem.start))
    violations = jnp.full(max_steps + 1, jnp.nan, first.dtype).at[0].set(first)
    x = problem.big_m.given if problem.optimises else problem.start
    return History(jnp.tile(x, (max_steps + 1, 1)), violations)


def _inside(problem: Problem, x: Array, measured: list[tuple[Term, Violations]]) -> Array:
    if not problem.optimises:
        _, relative = residuals.worst(problem, (own for _, own in measured))
        return (relative <= 1) & ~residuals.hides_a_gap(problem, x, measured, relative)
    # Next to a thin intersection, or along a chain, a small violation can hide a long way.
    inside = jnp.array(True)
    for term, (distances, scales) in measured[: len(problem.terms)]:
        noise = jnp.minimum(
            NOISE_ROUNDINGS * epsilon(x) * scales, problem.tolerances.allowed(scales)
        )
        inside &= jnp.all(
            distances
            <= (0 if term.geometry.scalar_constraints or term is problem.terms.box else noise)
        )
    return inside
