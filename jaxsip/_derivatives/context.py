"""What the derivative rule is given."""

from typing import Any, NamedTuple

from jax import Array

from jaxsip._problem.conic_layout import Layout
from jaxsip._problem.kinds import ByKind, Duals
from jaxsip._problem.quadratic import QuadraticFunction
from jaxsip._problem.terms import Term
from jaxsip._qp.linear import PolyhedralForm
from jaxsip._stages.directions import LinearSolver
from jaxsip._tracing.records import record, static


class Answer(NamedTuple):
    x: Array
    duals: Duals


@record
class WithCost:
    """A cost's quadratic model at the answer, and how its route factorises.

    Attributes:
        function: That model.
        linear_solver: For Newton's systems.
        layout: Present if the route is the interior-point method's.
    """

    function: QuadraticFunction
    linear_solver: LinearSolver = static()
    layout: Layout | None = static()


@record
class Context:
    """What the rule needs and does not differentiate.

    Attributes:
        linear: The solver's factorisations.
        solved: Where False, the derivative is zero.
        reliable: Where False, the derivative of a solved instance is NaN.
        saturated: See `Term.saturated`.
        data_precision: See `Tolerances`.
        cost: None for a projection.
        steps: For each term, h as a scalar or for each entry. None stands for one.
        units: See `Problem`.
    """

    linear: PolyhedralForm
    solved: Array
    reliable: Array
    saturated: ByKind[Array]
    data_precision: float = static(0.0)
    cost: WithCost | None = None
    steps: ByKind[Any] | None = None
    units: Array | None = None

    def steps_of(self, terms: ByKind[Term]) -> ByKind[Any]:
        return terms.map(lambda _: 1) if self.steps is None else self.steps
