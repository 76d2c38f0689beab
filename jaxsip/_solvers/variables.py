"""The change from the user's variables x to the solver's z, and the way back for the results."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsip._derivatives import solved as derivative
from jaxsip._derivatives.solved import Solved
from jaxsip._judge.residuals import worst
from jaxsip._linalg.arithmetic import divide, epsilon, largest, norm, probe, with_value
from jaxsip._problem import equilibration
from jaxsip._problem.gathering import Group
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.lowering import Lowered
from jaxsip._problem.metric import Metric
from jaxsip._problem.problem import METRIC_SLACK, Problem
from jaxsip._problem.regularised import SquaredDistance
from jaxsip._problem.terms import Term
from jaxsip._solution import History, Status
from jaxsip._stages.stage import Progress
from jaxsip._tracing.rare import rarely

# The effect of rounding a metric is measured on this many patterns of signs. One alone could miss
# the direction that matters.
_PROBES = 3


class Variables:
    """No change: z is x."""

    @property
    def units(self) -> Array | None:
        """See `Problem.units`."""
        return None

    @property
    def objective_unit(self) -> Array | float:
        """The solver's objective, times this, is the user's."""
        return 1.0

    def lowered(self, lower: Callable[..., Lowered], groups: tuple[Group, ...]) -> Lowered:
        """Returns the terms of some sets on z, given the function that would return them on x."""
        return lower(groups)

    def to_solver(self, x: Array) -> Array:
        return x

    def solver_atol(self, atol: Any) -> Any:
        """Returns an absolute tolerance on z that implies the user's on x."""
        return atol

    def dual_units(self, terms: ByKind[Term]) -> Duals | None:
        """Returns the factors by which the duals of these terms are stored for a warm start."""
        return None

    def shown(self, solved: Solved) -> Progress:
        """Returns the violation, the status, the certificate and the history in terms of x."""
        return solved.progress

    def to_user(self, z: Array, shown: Progress) -> Array:
        """Returns x with its derivative."""
        return z


@dataclasses.dataclass(frozen=True)
class Equilibrated(Variables):
    """z = x / scales, for a cost; see `_problem/equilibration.py`.

    Attributes:
        scales: Powers of two, so that the change is exact.
        given: The terms on x.
        scaled: The terms on z.
    """

    scales: Array
    given: Lowered
    scaled: ByKind[Term]

    def lowered(self, lower: Callable[..., Lowered], groups: tuple[Group, ...]) -> Lowered:
        return lower(groups, scales=self.scales)

    def to_solver(self, x: Array) -> Array:
        return x / self.scales

    def solver_atol(self, atol: Any) -> Array:
        looser = equilibration.understatement(self.scaled, self.given.terms, self.scales)
        return jnp.asarray(atol).astype(self.scales.dtype) / looser

    def dual_units(self, terms: ByKind[Term]) -> Duals:
        """The next solve may choose other scales, so the duals are stored as those of x."""
        factor = functools.partial(equilibration.dual_factor, scales=self.scales)
        units = self.scaled.map(factor, self.given.terms)
        if units.rows is None and terms.rows is not None:
            # The route has added a row that constrains nothing.
            return dataclasses.replace(units, rows=jnp.ones((), self.scales.dtype))
        return units

    def shown(self, solved: Solved) -> Progress:
        progress = solved.progress
        x, terms = self.scales * progress.x, (*self.given.terms, *self.given.restated)
        violation = largest((term.enforced(term.distances(x)) for term in terms), x)
        violation = jnp.where(progress.violation == jnp.inf, jnp.inf, violation)
        return progress._replace(
            x=x,
            violation=violation,
            residual=jnp.maximum(progress.residual, violation),
            certificate=equilibration.certificate_on_x(progress.certificate, self.scales),
        )

    def to_user(self, z: Array, shown: Progress) -> Array:
        return self.scales * z


@dataclasses.dataclass(frozen=True)
class UnderMetric(Variables):
    """z = R x, for a metric R' R. This change is not exact, so the answer is judged again in x.

    Attributes:
        metric: Holds R.
        plain: The same problem on x, without the metric.
    """

    metric: Metric
    plain: Problem

    @property
    def units(self) -> Array:
        return lax.stop_gradient(self.metric.units)

    @property
    def objective_unit(self) -> Array:
        return self.metric.unit

    def lowered(self, lower: Callable[..., Lowered], groups: tuple[Group, ...]) -> Lowered:
        return lower(groups, metric=self.metric)

    def to_solver(self, x: Array) -> Array:
        return self.metric.to_solver(x)

    def shown(self, solved: Solved) -> Progress:
        """A point that has converged in z has stalled if it is not feasible or accurate in x."""
        (metric, solved), plain = lax.stop_gradient((self.metric, solved)), self.plain
        progress, z0 = solved.progress, solved.problem.big_m.given

        def converted(z: Array) -> Array:
            """An entry that has not moved is returned exactly as it was given."""
            unmoved = z == z0 if metric.back.ndim == 1 else jnp.all(z == z0)
            return jnp.where(unmoved, plain.big_m.given, metric.to_user(z))

        x = plain.clipped(converted(progress.x))
        violation, relative = worst(plain.with_float32_slack(), plain.violations(x))
        violation = jnp.where(progress.violation == jnp.inf, jnp.inf, violation)
        converged = progress.status == Status.CONVERGED.value
        infeasible = converged & ~(relative <= METRIC_SLACK)
        stalled = _is_spoilt_by_rounding(metric, plain, solved, x, converged) | infeasible

        proof = progress.certificate
        normals = jax.vmap(metric.normal_to_user)(proof.normals)
        direction = metric.to_user(proof.direction)
        share = jnp.minimum(divide(jnp.sum(norm(proof.normals)), jnp.sum(norm(normals)), 1), 1)
        history = progress.history
        if history is not None:
            path = jax.vmap(converted)(history.x)
            history = History(path, lax.map(plain.violation, path))
        return progress._replace(
            x=x,
            status=jnp.where(stalled, Status.STALLED.value, progress.status),
            violation=violation,
            residual=jnp.maximum(progress.residual, violation),
            certificate=dataclasses.replace(
                proof,
                normals=share * normals,
                offsets=share * proof.offsets,
                multipliers=share * proof.multipliers,
                direction=divide(direction, norm(direction)),
            ),
            history=history,
        )

    def to_user(self, z: Array, shown: Progress) -> Array:
        converged = shown.status == Status.CONVERGED.value
        return with_value(jnp.where(converged, self.metric.to_user(z), 0), shown.x)


def _is_spoilt_by_rounding(
    metric: Metric, plain: Problem, solved: Solved, x: Array, converged: Array
) -> Array:
    """Says whether rounding the metric could move the answer by more than the promised accuracy.

    The metric's condition number gives a bound. Where that is too large, the move is estimated from
    the derivative, since the active constraints may prevent it.
    """
    x0 = plain.big_m.given
    way, most = x - x0, plain.precision.accuracy * jnp.maximum(jnp.maximum(norm(x), norm(x0)), 1)
    spoilt = converged & ~(metric.relative_error * norm(way) <= most)
    if metric.back.ndim == 1:
        return spoilt
    return spoilt & rarely(
        spoilt, lambda: ~(_move_by_rounding(metric, solved, way) <= most), spoilt
    )


def _move_by_rounding(metric: Metric, solved: Solved, way: Array) -> Array:
    """Rounding the metric changes the objective's gradient, as a move of x0 would."""
    errors = epsilon(way) * (jnp.abs(metric.forth) @ jnp.abs(way)) @ jnp.abs(metric.forth)

    def answer(distance: Any) -> Array:
        return derivative.exact_point(solved._replace(function=distance))

    def moved(variant: Array) -> Array:
        change = (errors * jnp.sign(probe(way.size, way.dtype, variant))) @ metric.back
        _, move = jax.jvp(answer, (solved.function,), (SquaredDistance(change),))
        return norm(metric.to_user(move))

    return jnp.sqrt(jnp.sum(lax.map(moved, jnp.arange(_PROBES, dtype=jnp.int32)) ** 2))
