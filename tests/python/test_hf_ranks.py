import math
import re
from functools import cache

import hf_on_ranks
import hybrids_on_ranks
import pytest
import trainers_on_ranks
from conftest import ROOT
from launch import launch

ON_TWO_ONLY = "compiled_models_match"  # every rank compiles for itself, which takes long


def cases(module, ranks):
    return [name for name in module.CASES if ranks == 2 or name != ON_TWO_ONLY]


@cache
def printed(module, ranks):
    try:
        return launch(ranks, module.__file__, *cases(module, ranks))
    except AssertionError as error:
        return str(error)


@pytest.mark.parametrize(
    ("module", "ranks", "name"),
    [
        pytest.param(module, ranks, name, id=f"{name} on {ranks}")
        for module in (hf_on_ranks, hybrids_on_ranks, trainers_on_ranks)
        for ranks in (2, 4)
        for name in cases(module, ranks)
    ],
)
def test_as_without_dcp(module, ranks, name):
    output = printed(module, ranks)
    assert output.count(f"passed {name}\n") == ranks, output


@pytest.mark.parametrize(("trainer", "share"), [("sft", 0.9), ("dpo", 0.5), ("grpo", 0.4)])
def test_a_trainers_example_runs_and_saves_tokens(trainer, share, tmp_path):
    output = launch(2, ROOT / f"examples/trainers/trl_{trainer}.py", "--steps", 1, "--output", tmp_path)
    logs = {name: float(value) for name, value in re.findall(r"'([\w/]+)': '([^']+)'", output)}
    assert math.isfinite(logs["loss"])
    assert logs["dcp/tokens_computed"] < share * logs["dcp/tokens_given"]
