import subprocess
import sys

import megatron_on_ranks
import pytest


@pytest.fixture(scope="module")
def printed():
    command = [sys.executable, megatron_on_ranks.__file__]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done.stdout


@pytest.mark.parametrize("name", megatron_on_ranks.CASES)
def test_on_eight_ranks(printed, name):
    assert printed.count(f"passed {name}\n") == 8
