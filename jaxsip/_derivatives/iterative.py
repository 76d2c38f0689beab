"""Improves a solution of a projection's system by products alone, which suits any size and set.

Eliminating a and multiplying by N leaves a system for c with the matrix h N D + N L inv(H) L' N,
which is positive semidefinite. It is singular under redundant constraints, where a least-squares
solution still gives the one derivative with respect to x0. Eliminated equalities restrict inv(H) to
their null space.

Weights make normals nearly parallel, and that matrix squares their angle. So it is never applied as
a whole: the iterations update a and the multipliers N c side by side.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives.refinement import Improve, Round
from jaxsip._derivatives.slopes import SLOPE_ROUNDINGS
from jaxsip._derivatives.system import Estimate, Sides, System
from jaxsip._linalg.arithmetic import dot, dots, epsilon, for_all_probes, norm, probe, quick_norm
from jaxsip._linalg.krylov import Descent, least_squares
from jaxsip._qp.active_set import noise_of

# In exact arithmetic a solve needs as many iterations as unknowns; rounding can delay it this much.
_ITERATIONS_PER_UNKNOWN = 20
# A large solve gets no more iterations than this, so that one which cannot converge ends as NaN in
# a bounded time.
_MAX_ITERATIONS = 50_000
# The solve with H aims at eps to this power. Refinement makes up for the rest.
_HESSIAN_POWER = 0.85
# That solve scales an entry by its diagonal, if the rest of its row adds less than this share.
_COUPLING = 0.01


class _Direction(NamedTuple):
    """A change in a, in N c and in h D c."""

    x: Array
    multipliers: Array
    tangential: Array


def free_entries(system: System) -> Array:
    """Returns the entries of x on which nothing acts."""

    def untouched(pattern: Callable[[int], Array]) -> Array:
        normal, step = system.parts(pattern(system.steps.size))[0], pattern(system.x.size)
        free = (system.adjoint(normal) == 0) & (system.hessian(step) == step)
        if system.eliminated is None:
            return free
        return free & (system.eliminated.adjoint(system.x, pattern(system.eliminated.size)) == 0)

    return for_all_probes(untouched, system.x.dtype)


def improver(system: System) -> Improve:
    return functools.partial(_improved, system)


def _improved(system: System, last: Round, sides: Sides) -> tuple[Estimate, Array]:
    """Meets the first equation, and then the second without giving that up."""
    (x, multipliers, held), (dual_side, primal_side, fixed) = last.estimate, sides
    given, exact = quick_norm(dual_side), last.exact
    if system.hull is not None and system.eliminated is not None:
        x += system.hull.solve(fixed - system.eliminated.apply(x))
        dual_side -= system.eliminated.adjoint(system.x, held)
    dual_side -= system.hessian(x) + system.adjoint(multipliers)
    inverse_hessian = _hessian_solver(system)
    step = inverse_hessian(system.along(dual_side))
    x += step
    scales = system.join(own.scales for own in system.slopes)
    noise = noise_of(x, system.context.data_precision)
    # Weights shrink every angle.
    finest = jnp.min(jnp.asarray(system.units, x.dtype))
    slope_error = noise**2 + jnp.where(
        exact, 0, finest**2 * system.join(s.slope_error for s in system.slopes)
    )

    def descent(residual: Array) -> Descent:
        normal, kept = system.parts(scales * residual)
        normal_in_x = system.along(system.adjoint(normal))
        moved, tangential = inverse_hessian(normal_in_x), system.steps * kept
        energy, least = dots((normal, tangential), (slope_error * residual, residual))
        return Descent(
            _Direction(moved, normal, tangential), energy + dot(normal_in_x, moved), least
        )

    def image(direction: _Direction) -> Array:
        return scales * system.parts(system.forward(direction.x) + direction.tangential)[0]

    beyond, size = system.forward(x) - primal_side, quick_norm(x) + quick_norm(primal_side)
    primal_residual = scales * (beyond - system.parts(beyond + system.steps * multipliers)[1])
    enough = jnp.where(last.number == 0, 0, epsilon(x) ** 0.5 * quick_norm(primal_residual))
    tolerance = jnp.maximum(epsilon(x) * finest * size, enough)
    blank = _Direction(*map(jnp.zeros_like, (x, primal_side, primal_side)))
    change, left, done = least_squares(
        descent, image, primal_residual, blank, tolerance, _limit(primal_side)
    )
    small = jnp.maximum(SLOPE_ROUNDINGS * noise * (size + given), enough)
    done = (done & ~exact) | (quick_norm(left) <= small)
    if system.hull is not None and system.eliminated is not None:
        dual_side -= system.hessian(step - change.x) + system.adjoint(change.multipliers)
        held += system.hull.multipliers(dual_side)
    return Estimate(x - change.x, multipliers + change.multipliers, held), done


def _hessian_solver(system: System) -> Callable[[Array], Array]:
    """Its vectors must lie along the eliminated equalities."""
    if all(term.linear for term in system.terms):
        return lambda vector: vector
    # Near the edge of a domain, an entry's own curvature can dwarf all the rest.
    eps, pattern = epsilon(system.x), probe(system.x.size, system.x.dtype)
    sums, mixed = lax.map(system.hessian, jnp.stack([jnp.ones_like(pattern), pattern]))
    alone = jnp.abs(mixed - sums * pattern) < _COUPLING * sums * jnp.abs(pattern)
    scales = lax.rsqrt(jnp.where(alone, sums, 1))

    def descent(residual: Array) -> Descent:
        inside = system.along(scales * residual)
        bent = scales * system.along(system.hessian(inside))
        energy, square = dots((residual, bent), (residual, residual))
        return Descent((inside, bent), energy, SLOPE_ROUNDINGS * eps * square)

    def solve(vector: Array) -> Array:
        blank, right = jnp.zeros_like(vector), scales * vector
        tolerance = eps**_HESSIAN_POWER * norm(right)
        (found, _), _, done = least_squares(
            descent, lambda pair: pair[1], right, (blank, blank), tolerance, _limit(vector)
        )
        return jnp.where(done, found, jnp.nan)

    return solve


def _limit(unknowns: Array) -> int:
    return min(_ITERATIONS_PER_UNKNOWN * (len(unknowns) + 5), _MAX_ITERATIONS)
