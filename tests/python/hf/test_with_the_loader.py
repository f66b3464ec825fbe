"""Training with `enable` and the loader on four ranks, against one sample at a time."""

from functools import partial

import dcp_attn
import models
import pytest
import torch
import torch.distributed as dist
import transformers
from models import SLOW, sample
from plain import assert_close
from ranks import on_ranks
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

pytestmark = on_ranks(4)


def mean_of_ranks(x):
    if hasattr(x, "full_tensor"):
        return x.full_tensor()
    dist.all_reduce(x)
    return x / dist.get_world_size()


def assert_same_gradients(model, reference):
    got = torch.cat([mean_of_ranks(p.grad).flatten() for p in model.parameters()])
    assert_close(got, torch.cat([p.grad.flatten() for p in reference.parameters()]), 1e-4)


def assert_trains_alike(model, reference, samples, shards):
    total = torch.zeros(())
    for inputs, plan in shards:
        loss = model(**inputs, dcp_plan=plan).loss
        loss.backward()
        total += loss.detach()
    losses, targets = models.losses_per_sample(reference, samples)
    (losses.sum() / targets).backward()
    assert plan.num_targets == targets
    assert_close(mean_of_ranks(total), losses.sum() / targets, 1e-4)
    assert_same_gradients(model, reference)


def family_matches(family, samples=None):
    model, reference = models.make(family)
    dcp_attn.hf.enable(model)
    model.gradient_checkpointing_enable({"use_reentrant": False})
    # With dynamic RoPE, one device too would give a packed batch the frequencies of its longest sample.
    samples = samples or [sample(90, ignored=40), *([] if "dynamic" in family else [sample(1), sample(33)])]
    assert_trains_alike(model, reference, samples, [dcp_attn.shard_batch(samples, config=model.config, profile=SLOW)])


@pytest.mark.parametrize("family", models.FAMILIES)
def test_a_family_matches(family):
    family_matches(family)


@on_ranks(2)
def test_real_weights_match():
    """One rank runs the reference for all, since the model is large."""
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    load = partial(transformers.AutoModelForCausalLM.from_pretrained, name, dtype=torch.float32)
    texts = ["The quick brown fox jumps over the lazy dog. " * 7, "Attention is shared among the ranks.", "One, two."]
    ids = [torch.tensor(each) for each in transformers.AutoTokenizer.from_pretrained(name)(texts)["input_ids"]]
    samples, model = [{"input_ids": x, "labels": x} for x in ids], load()
    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config, profile=SLOW)
    loss = model(**inputs, dcp_plan=plan).loss
    loss.backward()
    got = [mean_of_ranks(x) for x in (loss.detach(), *(p.grad for p in model.parameters()))]
    if dist.get_rank() == 0:
        reference = load(attn_implementation="sdpa")
        losses, targets = models.losses_per_sample(reference, samples)
        (losses.sum() / targets).backward()
        for pair in zip(got, (losses.sum() / targets, *(p.grad for p in reference.parameters())), strict=True):
            assert_close(*pair, 1e-4)


def test_idle_ranks_and_ranks_without_labels():
    family_matches("llama", [sample(3)])


def test_shared_prompts_equal_separate_sequences():
    model, reference = models.make("gemma2")
    dcp_attn.hf.enable(model)
    ids = [torch.randint(64, (n,)).tolist() for n in (30, 20, 1, 9, 1, 15)]
    samples = [
        {"prompt_ids": ids[0], "completions": ids[1:4], "reward": 7},
        sample(9),
        {"prompt_ids": ids[4], "completions": ids[5:]},
    ]
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config, profile=SLOW)
    logits = model(**inputs, dcp_plan=plan).logits[0]
    got = plan.sum_per_completion(
        torch.nn.functional.cross_entropy(logits, inputs["shift_labels"][0], reduction="none")
    )
    expected, _ = models.losses_per_sample(reference, samples)
    assert_close(got, expected, 1e-4)
    assert plan.samples[0]["reward"] == 7
    for each in (got, expected):
        torch.nn.functional.logsigmoid((each[0] - each[1:]) / 100).sum().backward()
    assert_same_gradients(model, reference)


def test_accumulation_equals_one_large_batch():
    model, reference = models.make("llama")
    dcp_attn.hf.enable(model)
    samples = [sample(n, ignored=n // 3) for n in (60, 10, 5, 55, 64, 3)]
    loader = dcp_attn.DCPDataloader(samples, config=model.config, batch_tokens=64, accumulation_steps=5, profile=SLOW)
    assert_trains_alike(model, reference, samples, loader)


def test_two_replicas_under_fsdp():
    model, reference = models.make("llama")
    dcp_attn.hf.enable(model)
    mesh, world = init_device_mesh("cpu", (2, 2)), init_device_mesh("cpu", (4,))
    for part in (*model.model.layers, model):
        fully_shard(part, mesh=world)
    samples = [sample(n) for n in (60, 10, 50, 30, 20)]
    groups = {"replica_group": mesh.get_group(0), "group": mesh.get_group(1)}
    loader = dcp_attn.DCPDataloader(
        samples, config=model.config, batch_tokens=64, accumulation_steps=2, profile=SLOW, **groups
    )
    assert_trains_alike(model, reference, samples, loader)
