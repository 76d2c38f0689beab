"""A loop that regroups its slowest instances gives what a plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsip._tracing.loops import while_running
from jaxsip._tracing.rare import where_needed


def halvings(value, floor):
    def halve(state):
        value, count = state
        return jnp.where(value > 1, value / floor, value), count + (value > 1)

    return while_running(lambda state: state[0] > 1, halve, (value, jnp.int32(0)))[1]


@pytest.mark.parametrize("shape", [(), (5,), (70,), (3, 40)])
def test_each_instance_gets_its_own_count(shape):
    rng = np.random.default_rng(0)
    counts, floors = rng.geometric(0.1, shape), rng.choice([2.0, 3.0], shape)
    mapped = halvings
    for _ in shape:
        mapped = jax.vmap(mapped)
    assert np.array_equal(mapped(floors ** (counts - 0.5), floors), counts)


def test_a_rare_branch_is_traced_once_under_vmap():
    traces = []

    def doubled(data, state, needed):
        traces.append(None)
        return jnp.where(needed, 2 * data, state)

    solve = jax.jit(lambda x: where_needed(doubled, 8)(x, x, x > 0))
    assert jax.vmap(solve)(jnp.array([-1.0, 2.0])).tolist() == [-1, 4] and len(traces) == 1
