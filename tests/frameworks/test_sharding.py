"""FSDP and ZeRO through Trainer.train(), with evaluation, saving and resuming. sharding_job.py explains the words."""

import shutil

import jobs
import pytest

CASES = {
    "fsdp1": "turns",
    "fsdp1-flat lora": "",
    "fsdp1 bf16 offload": "",
    "fsdp2 offload": "turns",
    "fsdp2 lora bf16": "",
    "fsdp2 dpo": "",
    "zero1 lora": "",
    "zero2 offload": "turns",
    "zero2 liger": "",
    "zero3": "turns",
    "zero3 lora offload bf16": "",
    "zero3 dpo": "",
}


@pytest.fixture(scope="module")
def train(tmp_path_factory, model, data):
    environment = jobs.environment_for(["sharding"], tmp_path_factory.mktemp("sharding"), TRITON_INTERPRET="1")
    with jobs.serve(environment, "sharding_job") as run:
        yield lambda folder, words: run(folder, jobs.HERE / "sharding_job.py", model, data, *words.split())


@pytest.mark.parametrize("case", CASES)
def test_the_update_is_the_stock_one_also_after_resuming(train, model, tmp_path, case):
    """The run with DCP resumes from the stock run's checkpoint, with a budget below a row's length for turns."""
    stock, ours, tolerance = tmp_path / "stock", tmp_path / "ours", 0.1 if "bf16" in case else 1e-4
    train(stock, case)
    train(ours, f"{case} dcp")
    assert jobs.check_same_update(model, stock / "out", ours / "out", tolerance) < 0.7
    if "liger" in case:  # Triton's interpreter is slow
        return

    def resumed(name, words):
        shutil.copytree(stock / "out/checkpoint-2", tmp_path / name / "out/checkpoint-2")
        train(tmp_path / name, f"{case} resume {words}")
        return tmp_path / name / "resumed"

    # With flat parameters the stock trainer does not load LoRA's weights when it resumes.
    wanted = resumed("stock again", "") if "flat" in case else stock / "out"
    found = resumed("again", f"dcp {CASES[case]}")
    assert jobs.update_error(*map(jobs.weights_in, (model, wanted, found))) < tolerance
