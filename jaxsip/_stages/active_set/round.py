"""Poses the QP of one round, solves it, and returns the result in the problem's units."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsip._linalg.arithmetic import epsilon, quick_dot
from jaxsip._problem.problem import Problem
from jaxsip._qp import active_set, whitened
from jaxsip._qp.active_set import ROUNDINGS, Settings
from jaxsip._qp.pool import Pool
from jaxsip._qp.subspace import Subspace
from jaxsip._stages.active_set.rule import Round, State, StepRule, Subproblem
from jaxsip._tracing.instances import any_instance, only_if, select

# After this many conflicts that prove nothing, even the tiniest entries of the rows are taken for
# real, as those of mixed units are. Until then they count as rounding.
_CONFLICTS_AS_ROUNDING = 2


def solve(
    problem: Problem, pool: Pool, state: State, rule: StepRule, qp: Subproblem, warm: bool
) -> Round:
    """Solves for the step from x. Unless it is `warm`, the first round has no multipliers."""
    descent, scales = lax.cond(
        any_instance((state.rounds > 0) | warm),
        lambda: _residual_and_scales(problem, pool, state),
        lambda: (problem.negative_gradient(state.x), jnp.zeros_like(state.multipliers)),
    )
    gains = qp.whitened.gains
    dual_gains = qp.length / gains
    limits = whitened.scaled(pool.limits.minus(pool.values(state.x)), gains, dual_gains)
    constraints = Pool(qp.whitened.matrices, limits)
    target, multipliers = (
        qp.length * qp.whitened.of_gradient(descent),
        dual_gains * state.multipliers,
    )

    def as_given(settings: Settings) -> Round:
        normals = constraints.normals(target)
        found = active_set.project(normals, limits, target, multipliers, settings)
        error = rule.estimated_error(problem, pool, state, found)
        return Round(
            displacement=found.point,
            multipliers=found.multipliers,
            ending=found.ending,
            pivots=found.steps,
            farkas=found.farkas,
            error=error,
        )

    settings, subspace = _settings(problem, state, rule, qp, scales), problem.linear.subspace
    if subspace is None:
        found = as_given(settings)
    else:
        inside = subspace.suits(pool.limits) & qp.may_eliminate & (state.failures == 0)
        found = _within(subspace, inside, constraints, target, multipliers, settings, as_given)
    return found._replace(
        displacement=qp.whitened.to_step(found.displacement),
        multipliers=_unscaled_multipliers(pool, found.multipliers, dual_gains),
        farkas=gains * found.farkas,
        squared_length=quick_dot(found.displacement, found.displacement),
        ran=qp.steps > 0,
    )


def _residual_and_scales(problem: Problem, pool: Pool, state: State) -> tuple[Array, Array]:
    """Returns minus the dual residual, and the scale of each constraint.

    An entry of the residual that is only rounding is set to zero. In a projection that keeps a
    big-M entry of x0 from harming the others, and under a cost a long step would magnify it.
    """
    normal = pool.adjoint(state.multipliers)
    descent = problem.negative_gradient(state.x) - normal
    sizes = jnp.abs(select(problem.objective.is_distance, problem.start, normal))
    descent = jnp.where(jnp.abs(descent) <= epsilon(descent) * sizes, 0, descent)
    return descent, pool.absolute().values(problem.sizes(next(iter(problem.terms)), state.x))


def _settings(
    problem: Problem, state: State, rule: StepRule, qp: Subproblem, scales: Array
) -> Settings:
    """Each constraint's own scale is known only once a round has been solved."""
    eps, gains = epsilon(scales), qp.whitened.gains
    noise = active_set.noise_of(scales, problem.tolerances.data_precision)
    return Settings(
        steps=qp.steps,
        tolerance=qp.tolerance,
        scales=gains * (jnp.where(state.solved, scales, problem.scale) + qp.least_scale),
        noise=jnp.where(state.failures > _CONFLICTS_AS_ROUNDING, eps * noise, noise),
        margins=jnp.where(state.solved, ROUNDINGS * eps * gains * scales, 0),
        careful=(state.rounds >= rule.careful_from) | (state.failures > 0),
    )


def _within(
    subspace: Subspace,
    inside: Array,
    constraints: Pool,
    target: Array,
    multipliers: Array,
    settings: Settings,
    as_given: Callable[[Settings], Round],
) -> Round:
    """Solves within the eliminated equalities where `inside`, and otherwise calls `as_given`."""
    inside &= settings.steps > 0
    outside = ~inside & (settings.steps > 0)

    def reduced(blank: Round) -> Round:
        own = settings._replace(
            steps=jnp.where(inside, settings.steps, 0),
            scales=subspace.gains * settings.scales[subspace.leading :],
            margins=subspace.gains * settings.margins[subspace.leading :],
            careful=None,
        )
        method = functools.partial(active_set.project, settings=own)
        found = subspace.project(method, constraints, target, multipliers)
        return blank._replace(
            displacement=found.point,
            multipliers=found.multipliers,
            ending=found.ending,
            pivots=found.steps,
        )

    blank = Round(
        displacement=target,
        multipliers=jnp.zeros_like(multipliers),
        ending=jnp.int32(active_set.Ending.UNFINISHED),
        pivots=jnp.int32(0),
        farkas=jnp.zeros_like(multipliers),
        error=jnp.full_like(settings.noise, jnp.inf),
    )
    others = settings._replace(steps=jnp.where(outside, settings.steps, 0))
    return only_if(outside, lambda _: as_given(others), only_if(inside, reduced, blank))


def _unscaled_multipliers(pool: Pool, scaled: Array, dual_gains: Array) -> Array:
    """A multiplier at its cap must be exactly there, since the next round tests for that."""
    multipliers, caps = scaled / dual_gains, pool.limits.caps
    if caps is None:
        return multipliers
    saturated = jnp.abs(scaled) >= dual_gains * caps
    return jnp.where(saturated, jnp.sign(multipliers) * caps, multipliers)
