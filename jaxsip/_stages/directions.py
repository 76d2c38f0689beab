"""Solves for Newton's direction by conjugate gradients, after a dense or sparse factorisation."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from jaxsip._linalg.arithmetic import dot, epsilon, norm, probe, root
from jaxsip._linalg.cholesky import shifted_cholesky, solve_factorised
from jaxsip._linalg.hull import Hull
from jaxsip._linalg.krylov import conjugate_gradients
from jaxsip._linalg.sparse import (
    Indices,
    mixed_rows,
    places_of,
    stacked,
    zero_row,
)
from jaxsip._problem.terms import Term
from jaxsip._qp.saddle import FillError, Saddle
from jaxsip._stages.lagrangian import Hessian

# Up to this width, the derivative of a projection is written out block by block. That takes one
# product for each column of a block, where the plain way takes one for each variable.
_MAX_BLOCK = 9

Solve = Callable[[Array], Array]
Removal = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class LinearSolver:
    """Conjugate gradients. This base class only scales by the diagonal.

    Attributes:
        name: For the log.
        iterations: The most for one direction.
        forcing: The share of the gradient that a direction may leave.
    """

    name: ClassVar[str] = "matrix-free"
    iterations: ClassVar[int] = 2000
    forcing: ClassVar[float] = 1e-3

    def basis(self, hull: Hull | None) -> Any:
        """Returns a basis of what the equalities leave free, if the method needs one."""
        return None

    def solver(self, hessian: Hessian, basis: Array | None, tolerance: Array) -> Solve:
        precondition = self._preconditioner(hessian, basis)
        return lambda right: conjugate_gradients(
            lambda vector: hessian.along(hessian(vector)),
            right,
            jnp.maximum(self.forcing * norm(right), tolerance / 10),
            self.iterations,
            precondition,
        )

    def _preconditioner(self, hessian: Hessian, basis: Array | None) -> Solve:
        """A cost may be nearly flat on some entries, while high penalties hold others."""
        diagonal = hessian.lagrangian.objective.hessian_diagonal(hessian.point.x)
        if diagonal is None:
            return hessian.along
        for term, _, removal in hessian.parts:
            if term.entrywise and term.is_identity:
                diagonal += removal(jnp.ones_like(diagonal))
        return lambda residual: hessian.along(hessian.along(residual) / diagonal)


class DenseFactor(LinearSolver):
    """Cholesky's factorisation. Iterations only make up for its rounding."""

    name = "dense"
    iterations = 8
    # Under a high penalty, the rounding of x alone makes a gradient as large as the duals. What the
    # direction leaves of it stays in the dual residual, which a fit must meet to float32's last
    # digit.
    forcing = 1e-7

    def basis(self, hull: Hull | None) -> Array | None:
        return None if hull is None else hull.complement()

    def _preconditioner(self, hessian: Hessian, basis: Array | None) -> Solve:
        x = hessian.point.x
        full = jnp.eye(x.size, dtype=x.dtype) if basis is None else basis
        factor = _factorised(hessian, full)
        return lambda right: solve_factorised(factor, full @ right) @ full


def _factorised(hessian: Hessian, basis: Array) -> Array:
    lagrangian, images, removed = hessian.lagrangian, [], []
    for term, _, removal in hessian.parts:
        if term is lagrangian.terms.equalities and lagrangian.hull is not None:
            continue
        image = jax.vmap(lambda v, t=term: hessian.jacobian_product(t, v), out_axes=1)(basis)
        if term.entrywise:
            removed.append(removal(jnp.ones_like(image[:, 0]))[:, None] * image)
        elif _has_small_blocks(term):
            image, each = image[places_of(term.blocks)], _by_block(term, removal, basis)
            mixed = sum(each[:, :, k, None] * image[:, None, k] for k in range(each.shape[1]))
            removed.append(jnp.reshape(mixed, (-1, len(basis))))
        else:
            removed.append(jax.vmap(removal, 1, 1)(image))
        images.append(image.reshape(-1, len(basis)))
    matrix = lagrangian.objective.reduced_hessian(hessian.point.x, basis)
    for image, change in zip(images, removed, strict=True):
        matrix += image.T @ change
    if not all(term.linear for term in lagrangian.terms):
        matrix += jax.vmap(hessian.constraint_curvature)(basis) @ basis.T
    return shifted_cholesky(matrix)


class SparseFactor(LinearSolver):
    """A sparse factorisation of all that has a known pattern.

    That is exact for rows, bounds and small blocks. Any other N is replaced by its mean eigenvalue,
    which for one large cone is right in all but two directions.
    """

    name = "sparse"
    iterations = 300

    def _preconditioner(self, hessian: Hessian, basis: Array | None) -> Solve:
        x = hessian.point.x
        matrices, weights, diagonal = [], [], jnp.zeros_like(x)
        for term, _, removal in hessian.parts:
            matrix = term.sparse_jacobian(x)
            if term.entrywise:
                shares = removal(jnp.ones(term.size, x.dtype))
            else:
                pattern = probe(term.size, x.dtype)
                shares = jnp.full_like(pattern, dot(pattern, removal(pattern)) / (term.size / 2))
            if term is hessian.lagrangian.terms.box:
                diagonal += shares
            elif matrix is None:
                diagonal += jnp.mean(shares) * min(term.size / x.size, 1)
            elif _has_small_blocks(term) and isinstance(term.blocks, Indices):
                roots = _roots(_by_block(term, removal, x))
                matrices.append(mixed_rows(roots, term.blocks.array, matrix))
                weights.append(jnp.ones(len(matrices[-1]), x.dtype))
            else:
                matrices.append(matrix)
                weights.append(shares)
        if not matrices:
            matrices, weights = [zero_row(x.size, x.dtype)], [jnp.zeros(1, x.dtype)]
        weights_of_all = jnp.maximum(jnp.concatenate([*weights, diagonal]), 0)
        curvature = hessian.lagrangian.objective.sparse_hessian(x)
        try:
            system = Saddle.of(stacked(matrices), 1 / weights_of_all, curvature)
        except FillError:
            return hessian.along
        return lambda residual: system.solve(residual, jnp.zeros_like(weights_of_all))[0]


def _has_small_blocks(term: Term) -> bool:
    known = term.blocks is not None and not term.entrywise
    return known and places_of(term.blocks).shape[1] <= _MAX_BLOCK


def _by_block(term: Term, removal: Removal, like: Array) -> Array:
    """Returns the blocks of N. One product finds a column of them all."""
    blocks = places_of(term.blocks)
    width = blocks.shape[1]
    labels = (
        jnp.full(term.size, -1, jnp.int32).at[blocks].set(np.arange(width, dtype=np.int32)[None])
    )
    columns = (labels[:, None] == jnp.arange(width, dtype=jnp.int32)[None]).astype(like.dtype)
    return jax.vmap(removal, 1, 1)(columns)[blocks]


def _roots(blocks: Array) -> Array:
    """Returns R with R' R equal to each semidefinite block."""
    rows, least = [], epsilon(blocks) ** 0.75 * jnp.max(blocks, axis=(1, 2))[:, None]
    for k in range(blocks.shape[1]):
        pivots = blocks[:, k, k, None]
        rows.append(jnp.where(pivots > least, blocks[:, k] / root(pivots), 0))
        blocks = blocks - rows[-1][:, :, None] * rows[-1][:, None]
    return jnp.stack(rows, axis=1)
