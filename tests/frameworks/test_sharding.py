import jobs
import pytest

CASES = [
    "fsdp1",
    "fsdp1-flat lora",
    "fsdp1 bf16",
    "fsdp1 offload",
    "fsdp2 offload",
    "fsdp2 lora bf16",
    "fsdp2 dpo",
    "zero1 lora",
    "zero2 offload",
    "zero2 bf16",
    "zero3",
    "zero3 lora offload bf16",
    "zero3 dpo",
]


@pytest.fixture(scope="module")
def train(tmp_path_factory, model, data):
    with jobs.serve(jobs.environment_for(["sharding"], tmp_path_factory.mktemp("sharding")), "sharding_job") as run:
        yield lambda folder, words: run(folder, jobs.HERE / "sharding_job.py", model, data, *words.split())


@pytest.mark.parametrize("case", CASES)
def test_stock(train, model, tmp_path, case):
    train(tmp_path / "stock", case)
    train(tmp_path / "stock", f"{case} resume")
    assert jobs.update_error(*map(jobs.weights_in, (model, tmp_path / "stock/out", tmp_path / "stock/resumed"))) < 1e-4
