"""`jax.vmap` of a function in lanes is one call with more lanes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsip._linalg import lanewise
from jaxsip._tracing.lanes import cpu_widths, one_lane, only_lane, while_in_lanes

RNG = np.random.default_rng(0)


def repeated(fn, data, value, turns):
    """Applies fn(data, value) so many times."""

    def step(data, state):
        value, left = state
        return jnp.where(left[None] > 0, fn(data, value), value), jnp.maximum(left - 1, 0)

    state = while_in_lanes(lambda state: state[1] > 0, step, *one_lane((data, (value, turns))))
    return only_lane(state)[0]


def test_nested_maps_become_lanes_and_the_loop_is_traced_once():
    seen = []

    def scaled(data, state):
        seen.append((data[0].shape, data[1].shape, state.shape))
        return data[0] * state + data[1]

    def of_one(shared, outer, inner):
        return repeated(scaled, (shared, outer), inner, 1)

    shared, outer, inner = (RNG.standard_normal(shape) for shape in (5, (2, 5), (5, 3)))
    mapped = jax.vmap(jax.vmap(of_one, (None, None, 1)), (None, 0, None))
    assert_allclose(jax.jit(mapped)(shared, outer, inner), shared * inner.T + outer[:, None])
    assert seen == [((5, 1), (5, 6), (5, 6))]


@pytest.mark.parametrize(("size", "width"), [(2, 128), (2000, 32), (20_000, 4)])
def test_many_lanes_run_in_groups_that_suit_their_size_and_each_to_its_own_end(size, width):
    seen = []

    def added(data, state):
        seen.append(state.shape[-1])
        return data + state

    of_one = functools.partial(repeated, added)
    (data, states), turns = RNG.standard_normal((2, 301, size)), RNG.integers(0, 4, 301)
    assert_allclose(jax.vmap(of_one)(data, states, turns), turns[:, None] * data + states)
    assert width / 2 < max(seen) <= width
    eqns = jax.make_jaxpr(of_one)(data[0], states[0], 1).eqns
    assert [own for eqn in eqns for own in cpu_widths(eqn)] == [width]


@pytest.mark.parametrize("lanes", [1, 3])
def test_sums_and_maxima_over_arrays_of_any_lengths(lanes):
    arrays = [RNG.standard_normal((*shape, lanes)) for shape in [(3,), (2, 9), (18,), (0,), (41,)]]
    whole = np.concatenate([own.reshape(-1, lanes) for own in arrays])
    found = jax.jit(lambda own: (lanewise.total(own), lanewise.most(own), lanewise.peak(own)))(
        arrays
    )
    assert_allclose(found, [whole.sum(0), whole.max(0), abs(whole).max(0)])
