"""The start of a solve: the problem's scale, and the instances that need no step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import certificate
from jaxsip._linalg.arithmetic import largest, norm
from jaxsip._problem.domain import ways_in
from jaxsip._problem.problem import Problem
from jaxsip._solution import Status
from jaxsip._stages.phase import Phase
from jaxsip._stages.stage import Progress
from jaxsip._stages.status import first_of


class InputFlaws(NamedTuple):
    """What is wrong with a problem before any solving.

    Attributes:
        empty: For each set, whether it is empty by itself.
        invalid: Whether any input makes no sense.
    """

    empty: Array
    invalid: Array


class InitialPoint(NamedTuple):
    """x0 within the bounds, which a failure returns if it found nothing better."""

    x: Array
    violation: Array


def begin(
    problem: Problem, flaws: InputFlaws, *, clips: bool
) -> tuple[Problem, Progress, InitialPoint]:
    """Measures x0, within the bounds if the solver `clips`.

    The problem's scale is the larger of norm(x0) and the distance from x0 to the farthest set.
    """
    start = problem.start
    x, terms = problem.clipped(start) if clips else start, (*problem.terms, *problem.restated)
    measured = [(term, term.violations(x, problem.sizes(term, x))) for term in terms]
    violation = largest((term.enforced(own.distances) for term, own in measured), x)
    to_soft_sets, to_bounds = (
        [own.distances for term, own in measured if term.soft],
        norm(start - x),
    )
    distance = largest([violation, to_bounds, *to_soft_sets], x)
    problem = problem.with_scale(
        largest([norm(start), distance, *ways_in(problem.terms, start)], x)
    )
    infeasible, proof = certificate.of_evident_conflicts(problem, flaws.empty)
    is_answer = (to_bounds == 0) & problem.objective.accepts_start(problem, x, measured)
    status = first_of(
        # Overflow in the norm would make every tolerance infinite.
        (flaws.invalid | ~jnp.isfinite(norm(start)), Status.INVALID_INPUT),
        (infeasible, Status.INFEASIBLE),
        (~jnp.isfinite(problem.scale), Status.INVALID_INPUT),
        (is_answer, Status.CONVERGED),
    )
    violation = jnp.where(flaws.invalid, jnp.inf, violation)
    residual = jnp.where(status == Status.CONVERGED.value, violation, distance)
    progress = at_start(problem, status, violation)._replace(
        residual=jnp.maximum(residual, violation), certificate=proof
    )
    return *problem.objective.initialised(problem, progress), InitialPoint(x, violation)


def at_start(problem: Problem, status: Array, violation: Array) -> Progress:
    """Returns the progress of an instance that is at x0, with zero duals."""
    return Progress(
        x=problem.start,
        duals=problem.zero_duals(),
        status=status,
        steps=jnp.int32(0),
        violation=violation,
        residual=violation,
        non_finite=jnp.array(False),
        certificate=certificate.blank(problem),
        history=None,
        phase=Phase(),
    )
