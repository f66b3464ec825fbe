"""The harness in ranks.py must report each kind of failure, and recover from it."""

import os
import re
import subprocess
import sys

from conftest import HERE

CASES = """
import os, time, pytest, torch, torch.distributed as dist
from ranks import on_ranks
pytestmark = on_ranks(2)
seen = []

@pytest.mark.parametrize("change", [lambda x: x, lambda x: 2 * x])
def test_sums(change, ranks, tmp_path):
    (tmp_path / str(dist.get_rank())).touch()
    x = change(torch.ones(1))
    dist.all_reduce(x)
    seen.append(x.item())
    assert x == change(ranks) and len(os.listdir(tmp_path)) == 2

def test_keeps_ranks(): assert seen == [2, 4]
def test_fails():
    assert dist.get_rank() + 40 == 40
    dist.barrier()
def test_has_new_ranks(): assert not seen
def test_crashes(): dist.get_rank() and os._exit(1)
@on_ranks(2, timeout=2)
def test_hangs(): time.sleep(999 * dist.get_rank())
def test_skips(): pytest.skip("why")
@on_ranks(2, group=False)
def test_has_no_group(): assert not dist.is_initialized()
"""


def test_each_outcome_is_reported_and_later_tests_run(tmp_path):
    (tmp_path / "test_cases.py").write_text(CASES)
    command = [sys.executable, "-m", "pytest", "-p", "ranks", "-v"]
    environment = os.environ | {"PYTHONPATH": str(HERE)}
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    outcomes = re.findall(r"::test_(\w+)\[\S+ ([A-Z]+)", printed)
    assert [name for name, outcome in outcomes if outcome == "FAILED"] == ["fails", "crashes", "hangs"], printed
    assert [name for name, outcome in outcomes if outcome == "SKIPPED"] == ["skips"]
    assert "5 passed" in printed
    assert "assert (1 + 40) == 40" in printed
    assert re.search(r"line \d+ in test_hangs", printed)
