"""What a cost must provide to be minimised."""

from typing import Any, ClassVar, Protocol, Self

from jax import Array

from jaxsip._problem.quadratic import QuadraticFunction


class ConvexFunction(Protocol):
    """A convex, twice differentiable function of a flat x, times a weight. It is a pytree.

    It is a `QuadraticFunction` or a `SmoothFunction`.
    """

    # Whether `quadratic_model` is the function itself, wherever it is taken.
    is_quadratic: ClassVar[bool]

    @property
    def weight(self) -> Any:
        """The factor by which `weighted` has multiplied the user's function."""

    def value(self, x: Array) -> Array: ...

    def gradient(self, x: Array) -> Array: ...

    def curvature_times(self, x: Array, vector: Array) -> Array:
        """Multiplies by the Hessian at x."""

    def rounding(self, x: Array) -> Array:
        """Returns how much rounding x and the data would change the value."""

    def quadratic_model(self, x: Array) -> QuadraticFunction:
        """Returns a quadratic with the same weight, and the same gradient and Hessian at x."""

    def weighted(self, factor: Any) -> Self: ...

    def on_scaled(self, scales: Array) -> Self:
        """Returns this function of x as a function of x / scales."""

    def cleaned(self) -> tuple[Self, Array]:
        """Replaces data that are not finite, and says whether there were any."""

    def frozen(self) -> Self:
        """Returns this function without derivatives with respect to its data."""

    def to_differentiate(self, solved: Array) -> Self:
        """Returns this function as the derivative of an answer needs it, if that is `solved`."""
