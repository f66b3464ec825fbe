"""`python -m dcp_attn.hf`, on programs that know nothing of DCP."""

import shlex
import subprocess
import sys

import jobs
import pytest

SCRIPT = """
import json, sys, transformers
tokenizer = transformers.AutoTokenizer.from_pretrained(sys.argv[1])
rows = [tokenizer(x["instruction"] + x["output"]) for x in map(json.loads, open(sys.argv[2]))]
settings = dict(use_cpu=True, ddp_backend="gloo", optim="sgd", learning_rate=0.1, max_steps=2, logging_steps=1)
step = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4}
arguments = transformers.TrainingArguments("out", **step, **settings)
model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
transformers.Trainer(model, arguments, transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False), rows).train()
"""
LAUNCHER = "-m", "dcp_attn.hf"


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return jobs.environment_for([], tmp_path_factory.mktemp("launcher"), ACCELERATE_USE_CPU="true")


@pytest.fixture(scope="module")
def run(environment):
    with jobs.serve(environment, "trl.trainer.sft_trainer") as run:
        yield run


def launched(environment, folder, *words):
    command = [*jobs.ISOLATED, sys.executable, *LAUNCHER, *map(str, words)]
    return subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, check=False)


def test_a_script_under_a_launcher_and_a_launcher_under_it(environment, run, model, data, tmp_path):
    (script := tmp_path / "train.py").write_text(SCRIPT)
    words, stock = (script, model, data / "pairs.jsonl"), tmp_path / "stock/out/checkpoint-2"
    run(tmp_path / "stock", *words)
    run(tmp_path / "inner", *LAUNCHER, "--max-tokens", 200, *words)
    assert jobs.check_same_update(model, stock, tmp_path / "inner/out/checkpoint-2") < 0.6
    done = launched(environment, tmp_path, "torchrun", "--master-addr", "127.0.0.1", "--nproc-per-node", 2, *words)
    assert (done.returncode, "DCP was not used" in done.stderr) == (0, False), done.stderr
    assert jobs.check_same_update(model, stock, tmp_path / "out/checkpoint-2") < 0.6


def test_trls_own_script(run, model, data, tmp_path):
    (tmp_path / "chats").mkdir()
    (tmp_path / "chats/train.jsonl").write_text((data / "chats.jsonl").read_text())
    words = ["-m", "trl.scripts.sft", "--model_name_or_path", model, "--dataset_name", tmp_path / "chats"]
    words += shlex.split("--output_dir out --use_cpu --bf16 false --ddp_backend gloo --optim sgd")
    words += shlex.split("--learning_rate 0.1 --max_steps 2 --logging_steps 1")
    words += shlex.split("--per_device_train_batch_size 1 --gradient_accumulation_steps 4")
    run(tmp_path / "stock", *words)
    run(tmp_path / "ours", *LAUNCHER, *words)
    assert jobs.check_same_update(model, tmp_path / "stock/out", tmp_path / "ours/out") < 0.6


def test_a_program_without_a_trainer_keeps_its_arguments_and_status_and_is_told(environment, tmp_path):
    (tmp_path / "plain.py").write_text("import sys; print(sys.argv[1:]); sys.exit(3)")
    done = launched(environment, tmp_path, "plain.py", "-m", "--", "--max-tokens")
    assert (done.returncode, done.stdout) == (3, "['-m', '--', '--max-tokens']\n")
    assert "DCP was not used" in done.stderr
