"""What a solve compiles. The wait follows the number of kernels, which is the same under load."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsip
from jaxsip import Status
from jaxsip._stages.newton import Newton
from jaxsip._stages.sweep.stage import Sweep

ROWS = np.random.default_rng(0).standard_normal((30, 30))
BOX = jaxsip.Box(-1.0, 1.0)
# Sets, and the most fusions that a training step through them may have.
BUDGETS = {
    "polyhedron": ([jaxsip.Affine(ROWS[:5], 0.1), jaxsip.Halfspaces(ROWS[5:], 1.0), BOX], 670),
    "curved": (
        [
            jaxsip.Simplex(),
            jaxsip.Ellipsoid(0.0, ROWS @ ROWS.T / 30 + np.eye(30)),
            jaxsip.L1Ball(1 / 30, 0.5),
        ],
        1070,
    ),
    "function": ([jaxsip.Sublevel(lambda x: jnp.sum(x**4) - 1), BOX], 660),
    "ball": ([jaxsip.Ball(0.0, 1.0)], 70),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETS)
def test_a_training_step_keeps_to_its_budget(name):
    sets, budget = BUDGETS[name]
    layer = jax.vmap(lambda x: jaxsip.nearest_point(x, sets).x)
    with jax.enable_x64(False):
        step = jax.jit(jax.grad(lambda starts: jnp.sum(layer(starts) ** 2)))
        text = step.lower(np.ones((64, 30), "float32")).compile().as_text()
    # Whether a single operation is wrapped as a fusion depends on the code generator.
    assert len(re.findall(r"%(?!wrapped_)\S+ = .* fusion\(", text)) <= budget


@pytest.fixture
def traced(monkeypatch):
    """Lists the stages as they are traced."""
    names = []
    for stage in (Sweep, Newton):

        def init(self, *args, original=stage.init):
            names.append(type(self).__name__)
            return original(self, *args)

        monkeypatch.setattr(stage, "init", init)
    return names


def test_a_plain_call_adds_the_fallback_when_it_is_needed_and_repeats_nothing(traced):
    def solve(gap):
        sets = [jaxsip.Ball(0.0, 1.0), jaxsip.Ball([2.0 + gap, 0.0], 1.0)]
        # No other test has this limit, so none has left a trace in JAX's cache.
        return jaxsip.nearest_point([0.0, 3.0], sets, max_steps=4322)

    assert solve(-0.5).converged and traced == ["Sweep"]
    assert solve(0.5).status == Status.INFEASIBLE and traced == ["Sweep", "Newton"]
