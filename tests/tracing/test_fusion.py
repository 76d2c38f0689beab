"""A large image's map is kept apart from its neighbours, and is otherwise unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsip._tracing.fusion import in_own_shapes


def test_the_branch_survives_compilation_and_transposes():
    image = np.random.default_rng(0).standard_normal((40, 40))

    def both(image):
        steps, pull = jax.vjp(lambda x: in_own_shapes(jnp.diff, x), image)
        return steps, pull(steps)[0]

    compiled = jax.jit(both).lower(image).compile()
    matrix = np.diff(np.eye(40))
    assert "conditional(" in compiled.as_text()
    assert_allclose(compiled(image)[0], image @ matrix, atol=1e-12)
    assert_allclose(compiled(image)[1], image @ matrix @ matrix.T, atol=1e-12)
