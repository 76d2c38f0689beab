"""Solves the system of `systems.py` directly, for rows and bounds."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsip._derivatives.systems import Estimate, System
from jaxsip._problem.polyhedron import all_rows, pool_of
from jaxsip._qp import held, saddle
from jaxsip._qp.linear import Pooled
from jaxsip._qp.pool import Limits
from jaxsip._tracing.instances import only_if


class PolyhedralSystem(System):
    """For rows and bounds alone, N is zero or one, and the system can be factorised."""

    def _solved(
        self, dual_side: Array, primal_side: Array, fixed: Array, units: Any
    ) -> tuple[Estimate, Array]:
        binding = (self._parts(jnp.ones_like(primal_side))[0] > 0) & self.context.solved
        solve = self._densely if isinstance(self.context.linear, Pooled) else self._sparsely
        x, multipliers, done = solve(binding, dual_side, primal_side)
        return Estimate(x, jnp.where(binding, multipliers, 0), fixed), done

    def _sparsely(
        self, binding: Array, dual_side: Array, primal_side: Array
    ) -> tuple[Array, Array, Any]:
        matrix = all_rows(self.terms).matrix  # type: ignore[union-attr]
        absent = (0, sum(matrix.shape) - len(primal_side))
        x, duals, done = saddle.solve_exactly(
            matrix, jnp.pad(binding, absent), dual_side, jnp.pad(primal_side, absent)
        )
        return x, duals[: len(primal_side)], done

    def _densely(
        self, binding: Array, dual_side: Array, primal_side: Array
    ) -> tuple[Array, Array, Any]:
        pool, subspace, zeros = pool_of(self.terms), self.context.linear.subspace, 0 * primal_side
        # Where more constraints bind than are needed, those with the largest multipliers are kept.
        ranks = jnp.where(pool.limits.equal, jnp.inf, jnp.abs(self._join(self.duals)))

        def holding(needed: Array) -> Limits:
            return Limits(
                *(jnp.where(binding & needed, primal_side, end) for end in (-jnp.inf, jnp.inf))
            )

        def as_given(needed: Array) -> tuple[Array, Array]:
            normals = pool.normals(dual_side)
            return held.project(
                normals, holding(needed), dual_side, zeros, ranks, self.context.data_precision
            )[:2]

        if subspace is None:
            return *as_given(jnp.array(True)), True
        method = functools.partial(
            held.project,
            ranks=ranks[subspace.leading :],
            data_precision=self.context.data_precision,
        )
        # A constraint with a multiplier is not fixed by the equalities, however nearly it seems so.
        has_multiplier = ((ranks > 0) & (ranks < jnp.inf))[subspace.leading :]
        inside = subspace.suits(pool.limits) & ~jnp.any(has_multiplier & (subspace.gains == 0))
        within = pool._replace(limits=holding(inside))
        found = only_if(
            inside,
            lambda _: subspace.project(method, within, dual_side, zeros)[:2],
            (dual_side, zeros),
        )
        return *only_if(~inside & self.context.solved, lambda _: as_given(~inside), found), True
