"""No status is false on untidy problems, and giving up is rare.

By default this runs a few cases of each family in float32. JAXSIP_EXAMPLES sets their least
number, and adds float64. Each test records how its cases ended, for the summary that `conftest.py`
prints.
"""

import collections
import os

import jax
import numpy as np
import pytest
from numpy.linalg import norm

import jaxsip
from jaxsip import Status
from tests.reference import ACCURACY, allowance
from tests.untidy import FAMILIES

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
EXAMPLES = int(os.environ.get("JAXSIP_EXAMPLES", "30"))
DTYPES = ["float32", "float64"] if "JAXSIP_EXAMPLES" in os.environ else ["float32"]
# The measured share of cases that end in an honest failure. In any other family it is none.
FAILURES = {
    "float32": {
        "convex: ball": 0.15,
        "convex: function": 0.47,
        "entropy: projection": 0.13,
        "far start: rough": 0.008,
        "far start: smooth": 0.004,
        "log determinant": 0.02,
        "matrix inequality": 0.45,
        "plant: balls": 0.58,
        "slack: ball": 0.053,
        "two scales": 0.008,
        "units: curved": 0.011,
    },
    "float64": {
        "convex: function": 0.008,
        "far start: matrix": 0.008,
        "geometric mean: simplex": 0.004,
        "units: curved": 0.004,
    },
}


def worst_row(sets, x, x0):
    """Returns the largest violation of a plain row, relative to that row's own scale."""
    worst = 0.0
    for one in sets:
        if isinstance(one, jaxsip.Halfspaces | jaxsip.Affine):
            rows = np.atleast_2d(one.A)
            excess = rows @ x.ravel() - one.b
            excess = np.abs(excess) if isinstance(one, jaxsip.Affine) else excess
            sizes = np.maximum(np.abs(x), np.minimum(np.abs(x0), 1)).ravel()
            worst = max(worst, np.max(excess / (np.abs(rows) @ sizes + 0.02 * norm(rows, axis=1))))
    return worst


def judged(solve, family, seed, dtype):
    """Returns the status of one case, having checked that it is true."""
    case = FAMILIES[family](seed)
    with jax.enable_x64(dtype == "float64"):
        solution = solve(case.x0, case.sets)
    status, x = Status(int(solution.status)), np.asarray(solution.x, float)
    error = norm((x - case.answer)[case.judged]) / case.size
    assert status not in (Status.INFEASIBLE, Status.INVALID_INPUT), seed
    assert status != Status.DIVERGED or error > 0.1, seed
    if status == Status.CONVERGED:
        assert error <= ACCURACY[dtype], seed
        assert worst_row(case.sets, x, case.x0) <= ACCURACY[dtype] / 50, seed
    return status


def test_a_bound_that_pushes_is_touched_at_its_own_scale():
    assert judged(jaxsip.nearest_point, "units: curved", 174, "float32") == Status.CONVERGED


def test_masks_behind_a_users_projection_neither_stall_nor_loosen_the_answer():
    solve = jax.jit(jaxsip.nearest_point)
    for seed in (5, 8, 90, 612):
        assert judged(solve, "logits: projection", seed, "float64") == Status.CONVERGED


def test_a_chain_of_differences_behind_a_function_stiffens_as_one():
    assert (
        judged(jax.jit(jaxsip.nearest_point), "convex: function", 1, "float64") == Status.CONVERGED
    )


def test_a_penalty_from_the_edge_of_a_domain_does_not_stall_the_steps_inside():
    solve = jax.jit(jaxsip.nearest_point)
    for seed in (3, 5, 26, 81):
        assert judged(solve, "geometric mean: simplex", seed, "float64") == Status.CONVERGED


def scheduled(family):
    """Families with the same sets go to one worker, which compiles them once."""
    kind, _, sets = family.partition(": ")
    marks = [pytest.mark.xdist_group(f"statuses of {sets}")] * (kind in ("tidy", "far start"))
    return pytest.param(family, marks=marks)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("family", [scheduled(family) for family in FAMILIES])
def test_no_status_is_false(family, dtype, record_property):
    rate = FAILURES[dtype].get(family, 0)
    # A sample says little about a rare failure unless it is large enough to expect two of them.
    count = max(EXAMPLES, round(2 / rate)) if rate else EXAMPLES
    solve = jax.jit(jaxsip.nearest_point)
    endings = collections.Counter(judged(solve, family, s, dtype).name for s in range(count))
    record_property("endings", (dtype, family, dict(endings)))
    assert count - endings["CONVERGED"] <= allowance(rate, count)
