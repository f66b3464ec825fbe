"""The programs that users start on several ranks."""

import pytest
from conftest import ROOT, torchrun
from ranks import launch


def test_the_trial_checks_and_times_the_strategies():
    lines = torchrun(2, "-m", "dcp_attn.check", "--lengths", "300,40").splitlines()
    assert sum(line.endswith(" ok") for line in lines) == 10


def test_the_example_learns():
    losses = [float(line.split()[-1]) for line in launch(2, ROOT / "examples/train.py").splitlines() if "loss" in line]
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize("example", ["finetune.py", "dpo.py"])
def test_an_example_learns_with_real_weights(example, shallow):
    printed = launch(2, ROOT / "examples" / example, "--steps", 3, "--model", shallow)
    losses = [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("step")]
    assert losses[2] < losses[0]
