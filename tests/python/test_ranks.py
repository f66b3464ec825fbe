import on_ranks
import pytest
from conftest import HERE, ROOT, torchrun


@pytest.fixture(scope="module")
def printed():
    return torchrun(3, HERE / "on_ranks.py")


@pytest.mark.parametrize("name", [case.__name__ for case in on_ranks.CASES])
def test_on_three_ranks(printed, name):
    assert printed.count(f"passed {name}\n") == 3


def test_the_trial_checks_and_times_the_strategies():
    lines = torchrun(2, "-m", "dcp_attn.check", "--lengths", "300,40").splitlines()
    assert sum(line.endswith(" ok") for line in lines) == 10


def test_the_example_learns():
    losses = [
        float(line.split()[-1]) for line in torchrun(2, ROOT / "examples/train.py").splitlines() if "loss" in line
    ]
    assert losses[-1] < 0.7 * losses[0]
