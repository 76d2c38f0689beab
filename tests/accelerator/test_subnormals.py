"""A GPU keeps subnormal numbers. No solve may end worse for that."""

import subprocess
import sys

import pytest

from tests.accelerator import subnormals

NAMES = list(subnormals.SOLVES)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it sets a thread's mode through glibc")
@pytest.mark.parametrize("names", [NAMES[:6], NAMES[6:]], ids=["first", "second"])
def test_keeping_subnormal_numbers_changes_no_outcome(names):
    command = [sys.executable, "-m", subnormals.__name__, *names]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
