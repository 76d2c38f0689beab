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

    def _solved(self, force: Array, gap: Array, fixed: Array, units: Any) -> tuple[Estimate, Array]:
        binding = (self._parts(jnp.ones_like(gap))[0] > 0) & self.context.solved
        solve = self._densely if isinstance(self.context.linear, Pooled) else self._sparsely
        x, forces, done = solve(binding, force, gap)
        return Estimate(x, jnp.where(binding, forces, 0), fixed), done

    def _sparsely(self, binding: Array, force: Array, gap: Array) -> tuple[Array, Array, Any]:
        matrix = all_rows(self.terms).matrix  # type: ignore[union-attr]
        absent = (0, sum(matrix.shape) - len(gap))
        x, duals, done = saddle.solve_exactly(
            matrix, jnp.pad(binding, absent), force, jnp.pad(gap, absent)
        )
        return x, duals[: len(gap)], done

    def _densely(self, binding: Array, force: Array, gap: Array) -> tuple[Array, Array, Any]:
        pool, subspace, zeros = pool_of(self.terms), self.context.linear.subspace, 0 * gap
        # Where more constraints bind than are needed, those that push the hardest are kept.
        ranks = jnp.where(pool.limits.equal, jnp.inf, jnp.abs(self._join(self.duals)))

        def holding(needed: Array) -> Limits:
            return Limits(*(jnp.where(binding & needed, gap, end) for end in (-jnp.inf, jnp.inf)))

        def as_given(needed: Array) -> tuple[Array, Array]:
            normals = pool.normals(force)
            return held.project(
                normals, holding(needed), force, zeros, ranks, self.context.data_precision
            )[:2]

        if subspace is None:
            return *as_given(jnp.array(True)), True
        method = functools.partial(
            held.project,
            ranks=ranks[subspace.leading :],
            data_precision=self.context.data_precision,
        )
        # A constraint that pushes is not fixed by the equalities, however nearly it seems so.
        pushes = ((ranks > 0) & (ranks < jnp.inf))[subspace.leading :]
        inside = subspace.suits(pool.limits) & ~jnp.any(pushes & (subspace.gains == 0))
        within = pool._replace(limits=holding(inside))
        found = only_if(
            inside,
            lambda _: subspace.project(method, within, force, zeros)[:2],
            (force, zeros),
        )
        return *only_if(~inside & self.context.solved, lambda _: as_given(~inside), found), True
