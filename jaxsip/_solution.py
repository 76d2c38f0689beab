"""What a solve returns."""

import enum
import math
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxsip._tracing.records import record


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    Attributes:
        CONVERGED: The violation, and except for `find_point` the residual, is within the tolerance.
        INFEASIBLE: The intersection is empty; `Solution.certificate` proves it.
        DIVERGED: The iterates escape along `Solution.certificate.direction`.
        STALLED: The solver can make no more progress toward the tolerance.
        MAX_STEPS: The step limit came first.
        INVALID_INPUT: x0 or a set holds a value that makes no sense, or a function returned one.
        UNBOUNDED: The sets meet, and a cost decreases without bound along
            `Solution.certificate.direction`, in which they all recede.
    """

    CONVERGED = 0
    INFEASIBLE = 1
    DIVERGED = 2
    STALLED = 3
    MAX_STEPS = 4
    INVALID_INPUT = 5
    UNBOUNDED = 6


_ADVICE = {
    Status.INFEASIBLE: "the sets have no common point; certificate.conflict says which take part",
    Status.DIVERGED: (
        "the iterates escape along certificate.direction; the sets meet far away or not at all, "
        "or a cost has no minimum, so add a bounded set or relax one"
    ),
    Status.STALLED: (
        "no progress is left; the sets may narrowly miss each other, or the problem may need "
        "float64 or the default solver"
    ),
    Status.MAX_STEPS: "raise max_steps, loosen rtol, or use the default solver",
    Status.INVALID_INPUT: "x0, a set, the cost or an option holds NaN, or is not convex",
    Status.UNBOUNDED: "the cost is unbounded along certificate.direction; bound x that way",
}
_TO_EXPLAIN = (
    "print(jaxsip.explain(solution, sets, cost)) finds the cause for one instance, and says what "
    "to change. It takes any solution but that of a CVXPY Layer."
)


class SolveError(RuntimeError):
    """Raised by `Solution.check` when an instance did not converge."""


@record
class Certificate:
    """Evidence for a failure. All zero for any status but those below.

    For `INFEASIBLE`, set j lies in the halfspace normals[j] . x <= offsets[j], with x flattened.
    The normals sum to zero and the offsets to less than zero, so no x is in them all.

    Attributes:
        conflict: For each set, whether it takes part in the proof.
        normals: (sets, x.size).
        offsets: (sets,).
        multipliers: One for each row of each `Halfspaces`, `Affine` and `Polyhedron` in the list,
            in order: positive for an upper bound and negative for a lower one. Such a set's
            normal is its A' times its multipliers.
        direction: For `DIVERGED` and `UNBOUNDED`, the unit direction of escape, shaped like x.
    """

    conflict: Array
    normals: Array
    offsets: Array
    multipliers: Array
    direction: Any


@record
class History:
    """The path of a solve. Entry 0 is x0, and entries past `steps` repeat the last iterate.

    Attributes:
        x: The iterates, with a leading axis of length max_steps + 1.
        violation: The violation of each.
    """

    x: Any
    violation: Array


@record
class Solution:
    """The result of a solve: a pytree, with a batch axis under `vmap`.

    Attributes:
        x: The answer, shaped like x0. On failure, a finite point; see docs/interface.md.
        status: An integer that compares with the members of `Status`.
        steps: The steps taken. The active-set method counts its pivots.
        violation: The largest distance from x to one set or one linear row.
        residual: How far the optimality conditions are from holding. For `find_point` it is the
            violation, as it is once `minimize` has given its cost up, such as for `UNBOUNDED`.
        certificate: Evidence for `INFEASIBLE`, `DIVERGED` and `UNBOUNDED`.
        history: The iterates, if they were asked for.
        memory: What `warm_start` reads. Users should not rely on its layout, but a pickled one
            still works in later releases.
        multipliers: One entry for each set, if they were asked for.
        cost: For `minimize`, its value at x, with the penalties of soft sets. Otherwise None.
    """

    x: Any
    status: Array
    steps: Array
    violation: Array
    residual: Array
    certificate: Certificate
    history: History | None
    memory: Array
    multipliers: tuple[Any, ...] | None = None
    cost: Array | None = None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def check(self) -> Self:
        """Returns this solution if every instance converged.

        Raises:
            SolveError: With the number of failures of each kind, and what to try.
        """
        require_converged(self.status)
        return self

    def __str__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not hasattr(self.status, "shape"):
            return repr(self)
        if 0 in self.status.shape:
            return "Solution: an empty batch"
        # Lists also read the tensors of `jaxsip.torch`, on any device and within any graph.
        each = self.steps, self.violation, self.residual
        steps, violation, residual = (np.array(own.tolist()) for own in each)
        if not self.status.ndim:
            return (
                f"Solution: {Status(int(self.status)).name} after {steps} steps, "
                f"violation {violation:.1e}, residual {residual:.1e}"
            )
        counts = ", ".join(
            f"{count} {status.name}" for status, count in _counts(self.status).items()
        )
        return (
            f"Solution: {steps.size} instances, {counts}\n"
            f"  steps: median {np.median(steps):g}, most {steps.max()}\n"
            f"  largest violation {violation.max():.1e}, largest residual {residual.max():.1e}"
        )


def require_converged(status: Array) -> None:
    if isinstance(status, jax.core.Tracer):
        raise TypeError(
            "check() needs concrete values. Return the Solution from the transformed function "
            "and check it outside, or mask with solution.converged inside."
        )
    if failures := {s: count for s, count in _counts(status).items() if s != Status.CONVERGED}:
        lines = [f"  {count} {s.name}: {_ADVICE[s]}." for s, count in failures.items()]
        total = f"{sum(failures.values())} of {math.prod(status.shape)} instances did not converge:"
        raise SolveError("\n".join([total, *lines, _TO_EXPLAIN]))


def _counts(status: Array) -> dict[Status, int]:
    values, counts = np.unique(status.tolist(), return_counts=True)
    return {Status(int(value)): int(count) for value, count in zip(values, counts, strict=True)}


def _allow_export(cls: Any) -> None:
    """Lets a function that returns this record be serialised by `jax.export`."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxsip.{cls.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


for _record in (Certificate, History, Solution):
    _allow_export(_record)
