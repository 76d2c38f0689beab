"""What the judge is given, and what it returns."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxsip._judge.certificate import Proof
from jaxsip._problem.kinds import Duals


class Conditioning(NamedTuple):
    """Bounds on the error in x, from a stage's factorisation. None or infinity is unknown.

    Large multipliers suggest that small residuals may hide a large error, and the judge raises the
    residual accordingly. These bounds can limit that increase. They never lower a measured
    residual.

    Attributes:
        of_all: The error that the primal and dual residuals and their rounding can cause.
        of_dual_residual: The same for the dual residual alone.
    """

    of_all: Array | None = None
    of_dual_residual: Array | None = None


class Candidate(NamedTuple):
    """A point and its duals, with anything else that helps to measure them.

    Attributes:
        x: The point.
        duals: One vector for each term, scaled at x. `find_point` needs none.
        supports: Each dual's support point, where it is known. That saves a projection.
        duals_at: The point to which the duals belong, if x is that point's projection onto the
            sets. Optimality is then measured there, and x must be near it.
        cuts: The duals in another form, as weighted cuts. These can show that x is optimal on the
            kink of a function, where one multiplier of one gradient cannot.
        conditioning: See `Conditioning`.
    """

    x: Array
    duals: Duals
    supports: Sequence[Array | None] | None = None
    duals_at: Array | None = None
    cuts: Proof | None = None
    conditioning: Conditioning = Conditioning()


class Optimality(NamedTuple):
    """The residual of an objective's optimality conditions, and whether it is within tolerance."""

    residual: Array
    optimal: Array | bool


class Residuals(NamedTuple):
    """How good a candidate is.

    Attributes:
        violation: The largest distance to one set or row; infinity if a projection is NaN.
        relative_violation: The largest violation, as a multiple of the tolerance at its own scale.
        understated: Whether a set is shown to be farther off than any one violation says.
        residual: That of the optimality conditions, in the units of x.
        optimal: Whether it is within its tolerance.
    """

    violation: Array
    relative_violation: Array
    understated: Array
    residual: Array
    optimal: Array

    @property
    def feasible(self) -> Array:
        return (self.relative_violation <= 1) & ~self.understated

    @property
    def converged(self) -> Array:
        return self.feasible & self.optimal
