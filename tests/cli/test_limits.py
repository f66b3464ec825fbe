"""Large input takes little memory, also when it is refused. bench/limits.py has the times."""

import sys

import pytest
from conftest import ROOT

sys.path.insert(0, str(ROOT / "bench"))
import limits


@pytest.mark.parametrize("name", limits.CASES)
def test_in_under_100_megabytes(tmp_path, name):
    outcome = limits.attempt(name, tmp_path)
    assert limits.CASES[name].words in outcome.printed
    assert outcome.status == (0 if name.startswith("Ten million lengths") else 2)
    assert outcome.megabytes < 100
