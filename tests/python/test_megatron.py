import megatron_on_ranks
import pytest
from conftest import HERE, torchrun


@pytest.fixture(scope="module")
def printed():
    return torchrun(8, HERE / "megatron_on_ranks.py")


@pytest.mark.parametrize("name", megatron_on_ranks.CASES)
def test_on_eight_ranks(printed, name):
    assert printed.count(f"passed {name}\n") == 8
