"""Brings the result of a solve under a metric back to the user's variables, and judges it there."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._judge.residuals import worst
from jaxsip._linalg.arithmetic import divide, norm
from jaxsip._problem.metric import Metric
from jaxsip._problem.problem import LENIENCE, Problem
from jaxsip._solution import History, Status
from jaxsip._stages.stage import Progress


def in_users_units(metric: Metric, plain: Problem, start: Array, progress: Progress) -> Progress:
    """Converts all but the duals. `plain` is the problem without the metric, and `start` is z0."""

    def converted(z: Array) -> Array:
        unmoved = z == start if metric.back.ndim == 1 else jnp.all(z == start)
        return jnp.where(unmoved, plain.masks.given, metric.to_user(z))

    x = plain.clipped(converted(progress.x))
    violation, relative = worst(plain.coarsened(), plain.violations(x))
    violation = jnp.where(progress.violation == jnp.inf, jnp.inf, violation)
    size = jnp.maximum(jnp.maximum(norm(x), norm(plain.masks.given)), 1)
    sure = metric.doubt * norm(x - plain.masks.given) <= plain.precision.accuracy * size
    sure &= relative <= LENIENCE
    unearned = (progress.status == Status.CONVERGED.value) & ~sure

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
