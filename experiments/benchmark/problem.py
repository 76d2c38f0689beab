"""One job on one batch, and how an answer to it is judged."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from experiments import front_ends, models, programs
from experiments.benchmark import least_cost, model_costs, reference
from experiments.benchmark.cases import ACCURACY, FIND, GRADIENT, MINIMIZE, SAMPLE
from experiments.benchmark.constraints import Constraints, constraints_of
from experiments.workloads import WORKLOADS, Workload

GENERATORS = WORKLOADS | programs.PROGRAMS | models.MODELS | front_ends.FRONT_ENDS


@dataclasses.dataclass(frozen=True)
class Task:
    """All that a worker needs to rebuild a problem and to know how long to spend on it.

    Attributes:
        batch: The number of instances, or None for the workload's own.
        sweep: Whether to measure the curves of the plot too.
        quick: Whether to skip the choice of chunk size and jaxsip's further measurements.
        brief: Whether to skip only the latter.
        sizes: Further arguments of the workload's generator.
    """

    job: str
    workload: str
    batch: int | None = None
    precision: str = "float64"
    device: str = "cpu"
    seed: int = 0
    sweep: bool = False
    quick: bool = False
    brief: bool = False
    sizes: dict[str, Any] = dataclasses.field(default_factory=dict)


class Answer(NamedTuple):
    """A contestant's result. `converged` is None if it gives no verdict of its own."""

    x: Any
    converged: Any = None
    gradient: Any = None
    # Whether x is in the variables of the workload's restatement.
    is_restated: bool = False


class Problem:
    """The data of a task. The gradient job differentiates `loss` of the nearest point by x0."""

    def __init__(self, task: Task, expected: dict[str, np.ndarray] | None = None) -> None:
        sizes = task.sizes | ({} if task.batch is None else {"batch": task.batch})
        self.task = task
        self.workload: Workload = GENERATORS[task.workload](seed=task.seed, **sizes)
        self.is_model = task.workload in models.MODELS | front_ends.FRONT_ENDS
        self.costs: Any = model_costs if self.is_model else least_cost
        self.batch = len(self.workload.x0)
        self.sample = min(SAMPLE, self.batch)
        self.accuracy = ACCURACY[task.precision]
        # Any fixed point will do, so long as it has no relation to the constraints.
        self.target = np.cos(np.arange(self.workload.x0.shape[-1])).astype(task.precision)
        if expected is not None:
            self.expected = expected

    @functools.cached_property
    def constraints(self) -> Constraints:
        return constraints_of(self.workload)

    def loss(self, x: Any) -> Any:
        return ((x - self.target) ** 2).sum() / 2

    def errors(self, answer: Answer) -> dict[str, float]:
        """The worst violation for `find_point`; otherwise the worst errors on the sample."""
        if self.task.job == FIND:
            found = {"x": self.constraints.violation(np.asarray(answer.x, float))}
        elif answer.is_restated:
            found = model_costs.restated_errors(
                self.workload, np.asarray(answer.x, float), self.expected["cost"]
            )
        elif self.task.job == MINIMIZE:
            found = self.costs.errors(
                self.workload, np.asarray(answer.x, float), self.expected["cost"]
            )
        else:
            count = min(len(answer.x), self.sample)
            found = {
                name: np.abs(np.asarray(getattr(answer, name))[:count] - expected[:count])
                for name, expected in self.expected.items()
            }
            empty = np.isnan(self.expected["x"][:count].reshape(count, -1)[:, 0])
            if empty.any():
                # Where the sets do not meet, the only error is to claim an answer.
                claims = np.asarray(answer.converged)[:count][empty]
                found["x"][empty] = np.where(claims, np.inf, 0)[:, None]
        # NaN would pass for small in some comparisons.
        return {name: float(np.where(np.isnan(e), np.inf, e).max()) for name, e in found.items()}

    def error(self, answer: Answer) -> float:
        return max(self.errors(answer).values())

    def converged(self, answer: Answer) -> float:
        """The share that the contestant calls converged or, if it is silent, that is feasible."""
        if answer.converged is not None:
            return float(np.mean(np.asarray(answer.converged)))
        violation = self.constraints.violation(np.asarray(answer.x, float))
        return float(np.mean(violation <= self.accuracy))

    @functools.cached_property
    def expected(self) -> dict[str, np.ndarray]:
        """The reference on the sample. For the workloads with cones it needs Clarabel."""
        if self.task.job == FIND:
            return {}
        if self.task.job == MINIMIZE:
            return {"cost": self.costs.references(self.workload, self.sample)}
        x = reference.nearest_points(self.workload, self.sample)
        if self.task.job != GRADIENT:
            return {"x": x}
        return {"x": x, "gradient": reference.pull_back(self.workload, x, x - self.target)}
