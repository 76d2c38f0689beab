"""What a cost must provide to be minimised."""

from typing import Any, ClassVar, Protocol, Self

from jax import Array

from jaxsip._problem.quadratic import QuadraticFunction


class ConvexFunction(Protocol):
    """A convex, twice differentiable function of a flat x, times a weight. It is a pytree.

    Second derivatives are only ever read from `quadratic_model`, so a function that is not
    quadratic needs no other Hessian. The table of routes sends such a function to Newton's method.
    """

    # Whether `quadratic_model` is the function itself, wherever it is taken.
    is_quadratic: ClassVar[bool]

    @property
    def weight(self) -> Any:
        """The factor by which `weighted` has multiplied the user's function."""

    def value(self, x: Array) -> Array: ...

    def gradient(self, x: Array) -> Array: ...

    def quadratic_model(self, x: Array) -> QuadraticFunction:
        """Returns a quadratic with the same weight, and the same gradient and Hessian at x."""

    def weighted(self, factor: Any) -> Self: ...

    def on_scaled(self, scales: Array) -> Self:
        """Returns this function of x as a function of x / scales."""

    def cleaned(self) -> tuple[Self, Array]:
        """Replaces data that are not finite, and says whether there were any."""

    def frozen(self) -> Self:
        """Returns this function without derivatives with respect to its data."""
