"""The strongly convex functions that a stage minimises in place of the objective.

The distance to x0 is strongly convex as it is. A cost may be flat, so it gets a proximal term,
whose center follows the iterates. Both kinds have the same methods, in which None stands for an
identity Hessian.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsip._linalg.arithmetic import epsilon, norm
from jaxsip._linalg.cholesky import factor_and_inverse
from jaxsip._problem.functions import ConvexFunction
from jaxsip._problem.polyhedron import curvature_of
from jaxsip._qp.saddle import Curvature
from jaxsip._tracing.instances import select
from jaxsip._tracing.records import record

# The proximal term's gradient is negligible at this share of the tolerance for the dual residual.
# Lowering the damping any further would only make the Hessian harder to factorise.
_NEGLIGIBLE_SHARE = 0.01
# Until then the damping falls by this factor at each update, as fast as the penalties may grow.
_DAMPING_DECAY = 10.0
# It stays above eps to this power, so that the Hessian of a flat cost is never exactly singular.
_LEAST_DAMPING_POWER = 1.2


@record
class SquaredDistance:
    """norm(x - center)^2 / 2."""

    center: Array

    def gradient(self, x: Array) -> Array:
        return x - self.center

    def hessian_product(self, x: Array, vector: Array) -> Array:
        return vector

    def hessian_diagonal(self, x: Array) -> Array | None:
        return None

    def sparse_hessian(self, x: Array) -> Curvature | None:
        return None

    def reduced_hessian(self, x: Array, basis: Array) -> Array:
        """Returns basis H basis', for orthonormal rows. A zero row gets one on the diagonal."""
        return jnp.eye(len(basis), dtype=basis.dtype)

    def inverse_root(self, x: Array) -> Array | None:
        """Returns B with B H B' = I."""
        return None

    def lightest_scale(self, x: Array) -> Array | float:
        """Returns how weakly the function holds its most weakly held entry, beside the others."""
        return 1

    def proximal_residual(self, x: Array) -> Array | float:
        """Returns the error that a proximal term causes at x, in the norm of its Hessian."""
        return 0

    def recentred(self, x: Array, rtol: Array) -> "SquaredDistance":
        """Takes the outer step of the proximal point method, which a distance does not need."""
        return self


@record
class ProximalCost:
    """cost(x) + damping norm(x - center)^2 / 2. See `SquaredDistance` for the methods.

    Once the cost is dropped its weight is zero and the damping is one, so this is a distance too.
    """

    center: Array
    damping: Array
    cost: ConvexFunction

    def gradient(self, x: Array) -> Array:
        return self.damping * (x - self.center) + self.cost.gradient(x)

    def hessian_product(self, x: Array, vector: Array) -> Array:
        return self.damping * vector + self.cost.curvature_times(x, vector)

    def hessian_diagonal(self, x: Array) -> Array:
        return self.cost.quadratic_model(x).diagonal + self.damping

    def sparse_hessian(self, x: Array) -> Curvature:
        return curvature_of(self.cost.quadratic_model(x), self.damping)

    def reduced_hessian(self, x: Array, basis: Array) -> Array:
        images = jax.vmap(self.cost.quadratic_model(x).hessian_product)(basis)
        matrix = self.damping * jnp.eye(len(basis), dtype=basis.dtype) + images @ basis.T
        return matrix + jnp.diag(jnp.all(basis == 0, axis=1))

    def inverse_root(self, x: Array) -> Array:
        identity = jnp.eye(x.size, dtype=x.dtype)
        hessian = jax.vmap(self.cost.quadratic_model(x).hessian_product)(identity)
        return factor_and_inverse(hessian + self.damping * identity)[1]

    def lightest_scale(self, x: Array) -> Array:
        return jnp.sqrt(jnp.min(self.cost.quadratic_model(x).gradient_shares(x)) + epsilon(x))

    def proximal_residual(self, x: Array) -> Array:
        return jnp.where(self.cost.weight == 0, 0, jnp.sqrt(self.damping) * norm(x - self.center))

    def recentred(self, x: Array, rtol: Array) -> "ProximalCost":
        """Moves the center to x, and lowers the damping if it has held x back."""
        model = self.cost.quadratic_model(x)
        held_back = self.damping * norm((x - self.center) / model.gradient_shares(x))
        negligible = _NEGLIGIBLE_SHARE * rtol * norm(model.gradient_sizes(x))
        damping = self.damping / jnp.where(held_back > negligible, _DAMPING_DECAY, 1)
        damping = jnp.maximum(damping, epsilon(x) ** _LEAST_DAMPING_POWER)
        moved = dataclasses.replace(self, center=x, damping=damping)
        return select(self.cost.weight == 0, self, moved)


Regularised = SquaredDistance | ProximalCost
