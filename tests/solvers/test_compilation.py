"""What a solve compiles. The wait follows the number of kernels, which is the same under load."""

import re

import pytest

import jaxsip
from experiments.compilation import COSTS, SETS, training_step
from jaxsip import Status
from jaxsip._stages.newton import Newton
from jaxsip._stages.sweep.stage import Sweep

# The most fusions that each training step may have. The two with everything are the worst cases.
BUDGETS = {
    "ball": 66, "polyhedron": 390, "smooth": 620, "curved": 1070, "kinked": 1500,
    "everything": 2750, "lp": 525, "qp": 600, "qp-curved": 1390, "qp-everything": 3150,
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SETS, *COSTS])
def test_a_training_step_keeps_to_its_budget(name):
    text = training_step(name).as_text()
    # Whether a single operation is wrapped as a fusion depends on the code generator.
    assert len(re.findall(r"%(?!wrapped_)\S+ = .* fusion\(", text)) <= BUDGETS[name]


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
