"""Measures a candidate. It has converged if it is feasible and optimal.

Feasibility is measured here, and `_problem/tolerances.py` has the rule for its scale. Optimality is
the objective's own test: `nearness.py` for a distance and `gap.py` for a cost.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxsip._judge import chains
from jaxsip._judge.candidate import Candidate, Residuals
from jaxsip._linalg.arithmetic import largest
from jaxsip._problem.linear_terms import BoundTerm
from jaxsip._problem.problem import Problem
from jaxsip._problem.terms import Term, Violations


def measure(problem: Problem, candidate: Candidate) -> Residuals:
    """Measures a candidate that lies within the bounds."""
    x = candidate.x
    nearby = problem.around(x)
    terms = [term for term in (*nearby.terms, *nearby.restated) if not _is_met_by_clipping(term)]
    violations = nearby.violations(x, terms)
    violation, relative = worst(nearby, violations)
    residual, optimal = problem.objective.optimality(problem, candidate, violation)
    # Overflow would make every tolerance infinite.
    finite = jnp.isfinite(problem.residual_scale(x))
    return Residuals(
        violation=jnp.where(finite, violation, jnp.inf),
        relative_violation=relative,
        understated=understates_distance(nearby, x, zip(terms, violations, strict=True), relative),
        residual=residual,
        optimal=finite & optimal,
    )


def _is_met_by_clipping(term: Term) -> bool:
    """A single box is. Several may miss each other by a little, which has to be measured."""
    return isinstance(term, BoundTerm) and len(term.box_owners) == 1


def worst(problem: Problem, violations: Iterable[Violations]) -> tuple[Array, Array]:
    """Returns the largest violation, and the largest as a multiple of its own tolerance."""
    violations = list(violations)
    absolute = (distances for distances, _ in violations)
    relative = (
        jnp.where(distances <= 0, 0, distances / problem.tolerances.allowed(scales))
        for distances, scales in violations
    )
    return largest(absolute, problem.scale), largest(relative, problem.scale)


def within(problem: Problem, violations: Iterable[Violations]) -> Array:
    """Says whether every violation is within its tolerance."""
    return worst(problem, violations)[1] <= 1


def understates_distance(
    problem: Problem, x: Array, measured: Iterable[tuple[Term, Violations]], relative: Array
) -> Array:
    """Says whether x is far from a set although each of its violations is small.

    That happens along a chain of differences, and beside a very steep function.
    """
    understated = chains.add_up(problem, x, relative)
    for term, (_, scales) in measured:
        if not term.soft:
            understated |= term.understates_distance(x, problem.tolerances.allowed(scales))
    return understated
