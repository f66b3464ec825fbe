import shlex
import subprocess
import sys

import jobs
import pytest

TINY = "--model_type qwen3 --template qwen3 --check_model false --add_version false --report_to none"
ON_CPUS = "--use_cpu true --ddp_backend gloo --torch_dtype float32 --bf16 false --fp16 false --attn_impl sdpa"
SHORT = "--max_steps 2 --logging_steps 1 --dataloader_num_workers 0"
PLAIN_STEPS = "--optim sgd --learning_rate 0.1 --lr_scheduler_type constant --lora_dropout 0"


@pytest.fixture(scope="module")
def train(tmp_path_factory, model, data):
    environment = jobs.environment_for(["ms-swift", "common"], tmp_path_factory.mktemp("swift"))
    _, _, _, flag, command, *flags = shlex.split(jobs.blocks_of("ms-swift.md", "console")[0].replace("\\\n", ""))
    plugin = subprocess.check_output([sys.executable, *command[2:-1].split()[1:]], text=True).strip()
    imports = "swift_on_cpus", "swift.pipelines.train.rlhf", "swift.rlhf_trainers.dpo_trainer"
    with jobs.serve(environment, *imports) as run:

        def train(folder, changes, *, is_ours, program="sft", dataset="chats", **more):
            words = [*[flag, plugin] * is_ours, *flags, "--model", model, "--dataset", data / f"{dataset}.jsonl"]
            words += " ".join((TINY, ON_CPUS, SHORT, PLAIN_STEPS, changes)).split()
            return run(folder, "-m", f"swift.cli.{program}", *words, **more)

        yield train


@pytest.mark.parametrize(
    ("changes", "more"),
    [
        ("", {}),
        ("--tuner_type full", {"DCP_SWIFT_MAX_TOKENS": "256"}),
        ("--rlhf_type dpo --tuner_type full", {"program": "rlhf", "dataset": "rejections"}),
    ],
    ids=["lora", "a budget below a row", "dpo"],
)
def test_the_flags_of_the_manual_give_the_stock_update(train, model, tmp_path, changes, more):
    train(tmp_path / "stock", changes, is_ours=False, **more)
    train(tmp_path / "ours", changes, is_ours=True, **more)
    assert jobs.check_same_update(model, *(tmp_path / name / "out/checkpoint-2" for name in ("stock", "ours"))) < 0.6


def test_prefixes_are_shared_under_its_default_dropout(train, tmp_path):
    train(tmp_path, "--lora_dropout 0.05", is_ours=True)
    step = jobs.history_in(tmp_path)[0]
    assert step["dcp/tokens_computed"] < 0.4 * step["dcp/tokens_real"]


def test_swifts_own_sequence_parallelism_is_refused_by_name(train, tmp_path):
    logs = train(tmp_path, "--sequence_parallel_size 2", is_ours=True, fails=True)
    assert all("DCP cannot run with --sequence_parallel_size 2" in log for log in logs)
