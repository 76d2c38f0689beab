"""Branches that few instances take."""

import jax
import jax.numpy as jnp

from jaxsip._tracing.rare import where_needed


def test_a_rare_branch_is_traced_once_under_vmap():
    traces = []

    def doubled(data, state, needed):
        traces.append(None)
        return jnp.where(needed, 2 * data, state)

    solve = jax.jit(lambda x: where_needed(doubled)(x, x, x > 0))
    assert jax.vmap(solve)(jnp.array([-1.0, 2.0])).tolist() == [-1, 4] and len(traces) == 1
