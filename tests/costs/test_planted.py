"""Random programs with a planted answer, ray or conflict: no status is false."""

import collections
import functools
import operator
import os

import jax
import numpy as np
import pytest

import jaxsip
from tests import programs
from tests.reference import allowance

pytestmark = pytest.mark.slow

EXAMPLES = int(os.environ.get("JAXSIP_EXAMPLES", "30"))


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("dtype", "failures"), [("float64", 0.002), ("float32", 0.002)])
def test_planted_programs(curved, dtype, failures, record_property):
    cases = [programs.planted(k, kind, curved) for kind in programs.KINDS for k in range(EXAMPLES)]
    batch = programs.stacked([program for program, _ in cases], dtype)
    # One bad instance must not harm the others.
    batch.q[0, 0] = np.nan
    found = jax.device_get(jaxsip.batch(functools.partial(programs.solve, curved=curved))(batch))
    assert found.status[0] == jaxsip.Status.INVALID_INPUT
    verdicts = collections.Counter(
        programs.verdict(*case, jax.tree.map(operator.itemgetter(index), found), curved)
        for index, case in enumerate(cases)
        if index
    )
    record_property("verdicts", dict(verdicts))
    failed = verdicts.total() - verdicts["right"]
    assert not verdicts["false"] and failed <= allowance(failures, len(cases)), verdicts
