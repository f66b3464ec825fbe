"""Stock trainers with and without `parallelize`, on several ranks."""

import copy
import math
import re
import tempfile
from functools import partial
from unittest import mock

import accelerate
import datasets
import dcp_attn
import peft
import pytest
import torch
import torch.distributed as dist
import transformers
import trl
from conftest import ROOT
from models import GQA, MIXED, SLOW
from plain import assert_close
from ranks import launch, on_ranks
from torch.distributed.fsdp import fully_shard

from hf.support import POOLED, build, gradients, padded, text
from hf.trainers import tokenizer, words

SETTINGS = GQA | MIXED | {"use_sliding_window": True, "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": None}
COMMON = {"use_cpu": True, "bf16": False, "optim": "sgd", "learning_rate": 0.1, "max_steps": 2, "max_grad_norm": 0}
COMMON |= {"per_device_train_batch_size": 4, "per_device_eval_batch_size": 2, "activation_checkpointing": False}
COMMON |= {
    "report_to": [],
    "disable_tqdm": True,
    "save_strategy": "no",
    "logging_steps": 1,
    "dataloader_pin_memory": False,
}
LENGTHS = [120, 9, 30, 14, 5, 22, 41, 8]
LORA = peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False, task_type="CAUSAL_LM")


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")


def documents():
    return datasets.Dataset.from_list([{"input_ids": text(LENGTHS[i % 8] + i // 8, i)} for i in range(64)])


def pairs():
    rows = [
        {"prompt": words(60 + 9 * (i % 8), i), "chosen": words(3 + i % 5, 100 + i), "rejected": words(6, 200 + i)}
        for i in range(32)
    ]
    return datasets.Dataset.from_list(rows)


def collate(samples):
    return padded([each["input_ids"] for each in samples])


def plain_trainer(model, folder):
    arguments = transformers.TrainingArguments(folder, **COMMON, gradient_accumulation_steps=2)
    return transformers.Trainer(
        model, arguments, collate, documents(), documents().select(range(8)), compute_metrics=accuracy
    )


def accuracy(prediction):
    is_target = prediction.label_ids[:, 1:] != -100
    return {"accuracy": (prediction.predictions.argmax(-1)[:, :-1] == prediction.label_ids[:, 1:])[is_target].mean()}


def sft(model, folder, lora=None, **options):
    arguments = trl.SFTConfig(folder, **COMMON | options, max_length=256)
    data = {"train_dataset": documents(), "eval_dataset": documents().select(range(8))}
    return trl.SFTTrainer(model, arguments, **data, processing_class=tokenizer(), peft_config=copy.deepcopy(lora))


def dpo(model, folder):
    arguments = trl.DPOConfig(folder, **COMMON)
    return trl.DPOTrainer(model, copy.deepcopy(model), arguments, train_dataset=pairs(), processing_class=tokenizer())


def reward(model, folder):
    return trl.RewardTrainer(
        model, trl.RewardConfig(folder, **COMMON), train_dataset=pairs(), processing_class=tokenizer()
    )


def grpo(model, folder):
    def distinct_words(completions, **_):
        return [float(len(set(each.split()))) + len(each) / 10 for each in completions]

    arguments = trl.GRPOConfig(folder, **COMMON, num_generations=4, max_completion_length=6)
    return trl.GRPOTrainer(
        model, distinct_words, arguments, pairs().select_columns("prompt"), processing_class=tokenizer()
    )


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


# With a bound on the tokens computed, as a share of those that the stock run computes.
TRAINERS = {
    "Trainer": (plain_trainer, 0.8),
    "SFT, packed": (partial(sft, packing=True, per_device_train_batch_size=1), 1),
    "SFT with LoRA and checkpointing": (partial(sft, lora=LORA, activation_checkpointing=True), 0.8),
    "DPO": (dpo, 0.5),
    "reward": (reward, 0.5, POOLED),
    "GRPO": (grpo, 0.4),
}


@on_ranks(2, 4)
@pytest.mark.parametrize("kind", TRAINERS)
def test_the_update_is_the_stock_one(kind):
    make, share, *head = TRAINERS[kind]
    model, reference = build("qwen3", SETTINGS | ({"num_labels": 1} if head else {}), *head)
    updates, logs, scores = [], [], []
    for each in (reference, model):
        each.set_attn_implementation("sdpa")
    dcp_attn.hf.parallelize(model, profile=SLOW)
    with tempfile.TemporaryDirectory() as folder, mock.patch("dcp_attn.hf._pool.results.FEW_LOGITS", 0):
        for each in (reference, model):
            transformers.set_seed(0)
            trainer = make(each, folder)
            trainer.remove_callback(transformers.PrinterCallback)
            if each is model:
                trainer.add_callback(dcp_attn.hf.StatsCallback(trainer))
            before = weights(trainer.model)
            trainer.train()
            updates.append(weights(trainer.model) - before)
            logs.append(trainer.state.log_history[1])
            scores.append(trainer.evaluate() if trainer.eval_dataset else {})
        assert_saves_as_stock(trainer, folder)
    assert_close(*updates, 1e-4)
    for got, wanted in (logs[::-1], scores[::-1]):
        for name in (name for name in wanted if not any(word in name for word in ("time", "second", "flos"))):
            assert abs(got[name] - wanted[name]) <= 1e-4 * max(abs(wanted[name]), 1), name
    steps = trainer.state.log_history[:2]
    assert max(step["dcp/token_imbalance"] for step in steps) < 1.26
    computed, given = (sum(step[f"dcp/tokens_{name}"] for step in steps) for name in ("computed", "given"))
    assert computed <= share * given, computed / given


def assert_saves_as_stock(trainer, folder):
    trainer.save_model(folder)
    if dist.get_rank() == 0 and not isinstance(trainer.model, peft.PeftModel):
        assert weights(type(trainer.model).from_pretrained(folder)).equal(weights(trainer.model))


@on_ranks(2, 4)
@pytest.mark.parametrize("make", [sft, dpo])
def test_the_same_gradients_under_fsdp(make):
    """Accelerate has no FSDP on CPUs, so the model is sharded here. The trainer gives the batch and its loss."""
    found = []
    for turn, model in enumerate(build("qwen3", SETTINGS)):
        with tempfile.TemporaryDirectory() as folder:
            trainer = make(dcp_attn.hf.parallelize(model, profile=SLOW) if turn else model, folder)
        for part in (*model.model.layers, model)[: 3 * turn]:
            fully_shard(part)
        trainer.current_gradient_accumulation_steps = 1
        for _, batch in zip(range(2), trainer.get_train_dataloader(), strict=False):
            trainer.compute_loss(model, batch).backward()
        found.append(gradients(model))
    assert_close(*found, 1e-4)


@on_ranks(2, 4)
def test_plain_accelerate():
    updates = []
    for turn, model in enumerate(build("qwen3", SETTINGS)):
        accelerator, before = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2), weights(model)
        loader = torch.utils.data.DataLoader(documents().select(range(32)), 4, collate_fn=collate)
        model = dcp_attn.hf.parallelize(model, profile=SLOW) if turn else model
        model, optimizer, loader = accelerator.prepare(model, torch.optim.SGD(model.parameters(), 0.1), loader)
        for batch in loader:
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch).loss)
                optimizer.step()
                optimizer.zero_grad()
        updates.append(weights(model) - before)
    assert_close(*updates, 1e-4)


@pytest.mark.parametrize(
    ("trainer", "share"), [("trl_sft", 0.9), ("trl_dpo", 0.5), ("trl_grpo", 0.4), ("agent_turns", 0.35)]
)
def test_a_trainers_example_runs_and_saves_tokens(trainer, share, shallow, tmp_path):
    output = launch(2, ROOT / f"examples/trainers/{trainer}.py", "--steps", 1, "--model", shallow, "--output", tmp_path)
    logs = {name: float(value) for name, value in re.findall(r"'([\w/]+)': '([^']+)'", output)}
    assert math.isfinite(logs["loss"])
    assert logs["dcp/tokens_computed"] < share * logs["dcp/tokens_given"]
