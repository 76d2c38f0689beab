"""Brings the result of a solve under a metric back to the user's variables, and judges it there."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import solved as derivative
from jaxsip._judge.residuals import worst
from jaxsip._linalg.arithmetic import divide, epsilon, norm, probe
from jaxsip._problem.metric import Metric
from jaxsip._problem.problem import LENIENCE, Problem
from jaxsip._solution import History, Status
from jaxsip._stages.stage import Progress
from jaxsip._tracing.rare import rarely

# The effect of rounding a metric is measured on this many patterns of signs.
_PROBES = 3


def in_users_units(metric: Metric, plain: Problem, solved: derivative.Solved) -> Progress:
    """Converts all but the duals. `plain` is the problem without the metric."""
    progress, start = solved.progress, solved.problem.big_m.given

    def converted(z: Array) -> Array:
        unmoved = z == start if metric.back.ndim == 1 else jnp.all(z == start)
        return jnp.where(unmoved, plain.big_m.given, metric.to_user(z))

    x = plain.clipped(converted(progress.x))
    violation, relative = worst(plain.coarsened(), plain.violations(x))
    violation = jnp.where(progress.violation == jnp.inf, jnp.inf, violation)
    size = jnp.maximum(jnp.maximum(norm(x), norm(plain.big_m.given)), 1)
    way, most = x - plain.big_m.given, plain.precision.accuracy * size
    converged = progress.status == Status.CONVERGED.value
    doubtful = converged & ~(metric.doubt * norm(way) <= most)
    if metric.back.ndim == 2:
        doubtful &= rarely(doubtful, lambda: ~(_blur(metric, solved, way) <= most), doubtful)
    unearned = doubtful | converged & ~(relative <= LENIENCE)

    proof = progress.certificate
    normals, way = jax.vmap(metric.normal_to_user)(proof.normals), metric.to_user(proof.direction)
    share = jnp.minimum(divide(jnp.sum(norm(proof.normals)), jnp.sum(norm(normals)), 1), 1)
    history = progress.history
    if history is not None:
        path = jax.vmap(converted)(history.x)
        history = History(path, lax.map(plain.violation, path))
    return progress._replace(
        x=x,
        status=jnp.where(unearned, Status.STALLED.value, progress.status),
        violation=violation,
        residual=jnp.maximum(progress.residual, violation),
        certificate=dataclasses.replace(
            proof,
            normals=share * normals,
            offsets=share * proof.offsets,
            multipliers=share * proof.multipliers,
            direction=divide(way, norm(way)),
        ),
        history=history,
    )


def _blur(metric: Metric, solved: derivative.Solved, way: Array) -> Array:
    """Returns how far rounding M moves the answer, within the constraints that bind."""
    forces = epsilon(way) * (jnp.abs(metric.forth) @ jnp.abs(way)) @ jnp.abs(metric.forth)

    def moved(variant: Array) -> Array:
        push = (forces * jnp.sign(probe(way.size, way.dtype, variant))) @ metric.back
        answer = functools.partial(_answer, solved)
        return norm(metric.to_user(jax.jvp(answer, (solved.start,), (push,))[1]))

    return jnp.sqrt(jnp.sum(lax.map(moved, jnp.arange(_PROBES, dtype=jnp.int32)) ** 2))


def _answer(solved: derivative.Solved, start: Array) -> Array:
    return derivative.exact_point(solved._replace(start=start))
