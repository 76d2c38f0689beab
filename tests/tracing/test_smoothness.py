"""A function is taken to be smooth only if nothing in it can make a kink."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxsip._tracing.smoothness import is_smooth

SMOOTH = {
    "quadratic": lambda x, a: (x - a) @ (x - a) - 1,
    "rough parameters": lambda x, a: jnp.sum(jnp.abs(a) * x**4) - jnp.max(a),
    "logsumexp": lambda x, a: jax.nn.logsumexp(a * x),
    "logarithm": lambda x, a: -jnp.sum(jnp.log(x[1:])),
}
KINKED = {
    "norm": lambda x, a: jnp.linalg.norm(x),
    "power": lambda x, a: (x @ x) ** 0.5,
    "abs": lambda x, a: jnp.sum(jnp.abs(x)),
    "abs of a difference": lambda x, a: jnp.sum(jnp.abs(jnp.exp(x) - a)),
    "max": lambda x, a: jnp.max(jnp.exp(x)),
    "relu": lambda x, a: jnp.sum(jax.nn.relu(x)),
    "where": lambda x, a: jnp.sum(jnp.where(x > 0, x, 0)),
    "frozen sign": lambda x, a: x @ lax.stop_gradient(jnp.sign(x)),
    "frozen index": lambda x, a: x[lax.stop_gradient(jnp.argmax(x))],
    "frozen sign, shifted": lambda x, a: x @ (lax.stop_gradient(jnp.sign(x)) + a),
    "branch": lambda x, a: lax.cond(x[0] > 0, jnp.sum, jnp.prod, x),
}


@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_which_functions_are_smooth(name):
    closed = jax.make_jaxpr((SMOOTH | KINKED)[name])(jnp.ones(3), jnp.ones(3))
    assert is_smooth(closed.jaxpr, 0) == (name in SMOOTH)
