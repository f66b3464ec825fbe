import json

import jobs
import pytest
import yaml

ON_CPUS = {"use_cpu": True, "ddp_backend": "gloo", "flash_attn": "sdpa", "report_to": "none"}
SHORT = {"max_steps": 2, "logging_steps": 1, "save_strategy": "no"}
PLAIN_STEPS = {"optim": "sgd", "learning_rate": 0.1, "lr_scheduler_type": "constant"}


@pytest.fixture(scope="module")
def train(tmp_path_factory, model, data):
    folder = tmp_path_factory.mktemp("llama-factory")
    answers = {"file_name": str(data / "pairs.jsonl")}
    pairs = answers | {
        "ranking": True,
        "columns": {"prompt": "instruction", "chosen": "chosen", "rejected": "rejected"},
    }
    (folder / "dataset_info.json").write_text(json.dumps({"answers": answers, "pairs": pairs}))
    with jobs.serve(jobs.environment_for(["llama-factory", "common"], folder), "llamafactory.train.tuner") as run:

        def train(out, launcher, **changes):
            config = yaml.safe_load(jobs.blocks_of("llama-factory.md", "yaml")[0])
            config |= {"model_name_or_path": model, "dataset_dir": folder, "dataset": "answers"}
            path = jobs.write_config(out, config | ON_CPUS | SHORT | PLAIN_STEPS | changes)
            return run(out, *launcher, "-m", "llamafactory.cli", "train", path)

        yield train


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"neat_packing": True, "cutoff_len": 768, "gradient_accumulation_steps": 2},
        {"stage": "dpo", "dataset": "pairs", "finetuning_type": "lora", "learning_rate": 1.0},
    ],
    ids=["sft", "neat_packing", "dpo with lora"],
)
def test_the_config_of_the_manual_gives_the_stock_update(train, model, tmp_path, changes):
    train(tmp_path / "stock", [], **changes)
    train(tmp_path / "ours", ["-m", "dcp_attn.hf"], **changes)
    assert jobs.check_same_update(model, tmp_path / "stock/out", tmp_path / "ours/out") < 0.6
