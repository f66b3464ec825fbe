"""Seeded draws of a model, a batch, a loss, an adapter and a wrapper. DCP must give the stock loss and gradients."""

import contextlib
import copy
import random

import peft
import pytest
import torch
import torch.distributed as dist
import transformers
from models import FAMILIES, GQA, SMALL
from plain import assert_close
from ranks import on_ranks
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from hf import hybrids
from hf.support import POOLED, TOKENS, build, gradients, in_chunks, padded, parallelize, perturbed, text

LONG_ROPE = {
    "rope_type": "longrope",
    "rope_theta": 1e4,
    "short_factor": [1.0] * 4,
    "long_factor": [1.0, 3.0, 9.0, 27.0],
}
LONG_ROPE |= {"original_max_position_embeddings": 40}
MODELS = {name: FAMILIES[name] for name in ("llama", "qwen3", "mistral", "gemma3", "gpt2")}
MODELS |= {name: hybrids.FAMILIES[name] for name in ("Qwen3.5", "Bamba", "LFM2", "Jamba", "BLOOM")}
MODELS |= {
    "OPT": ("opt", SMALL | {"ffn_dim": 48, "word_embed_proj_dim": 32, "dropout": 0.0}),
    "Phi-3": ("phi3", GQA | {"original_max_position_embeddings": 40, "rope_parameters": LONG_ROPE}),
}
WITH_WINDOWS = ("qwen3", "mistral", "gemma3")
CLASSIFIERS = {POOLED: ("llama", "qwen3", "gpt2", "OPT", "BLOOM", "Jamba"), TOKENS: ("llama", "gpt2", "BLOOM", "Phi-3")}
ADAPTERS = (
    peft.LoraConfig(r=2, target_modules="all-linear"),
    peft.LoraConfig(r=2, target_modules="all-linear", use_dora=True),
    peft.LoHaConfig(r=2, target_modules="all-linear"),
)


def draw_models(draw):
    head = draw.choice([transformers.AutoModelForCausalLM] * 4 + [*CLASSIFIERS])
    name = draw.choice(CLASSIFIERS.get(head, list(MODELS)))
    kind, settings = MODELS[name]
    model = build(kind, settings | {"pad_token_id": 0, "num_labels": 3, "use_cache": draw.random() < 0.5}, head)[0]
    if model._supports_sdpa:
        model.set_attn_implementation("sdpa")
    if draw.random() < 0.3 and name not in ("gpt2", "Bamba", "Jamba"):  # PEFT refuses some of their layers
        model = peft.get_peft_model(model, copy.deepcopy(draw.choice(ADAPTERS)))
    elif draw.random() < 0.3:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    return name, head, perturbed(model)


def draw_rows(draw):
    """Some begin alike, and one may be far longer than the rest."""
    lengths = [draw.choice([2, 5, 17, 30, 75]) for _ in range(draw.randint(1, 3))]
    return [text(draw.choice([0, 0, 12]), 0) + text(length, draw.getrandbits(30)) for length in lengths]


def packed(rows, marks):
    ids = torch.tensor([[token for row in rows for token in row]])
    positions = torch.cat([torch.arange(len(row)) for row in rows])[None]
    numbers = (positions == 0).cumsum(1)
    masks = {"ones": torch.ones_like(ids), "numbers": numbers, "square": numbers.T.eq(numbers).tril()[None, None]}
    return {"input_ids": ids, "position_ids": positions} | ({"attention_mask": masks[marks]} if marks else {})


def with_padding(rows, layout, draw, head):
    batch = padded(rows, left=layout in ("left", "left, counted"))
    mask, ids = batch["attention_mask"], batch["input_ids"]
    if layout == "left, counted":
        batch["position_ids"] = (mask.cumsum(1) - 1).clamp(min=0)
    elif layout == "jumps":
        batch["position_ids"] = (torch.arange(ids.shape[1]) + 9 * (torch.arange(ids.shape[1]) > 3)).expand_as(ids)
    elif layout == "holes" and ids.shape[1] > 4:
        mask[0, 1] = 0
    if head is POOLED:
        return batch | {"labels": ids.sum(1) % 3}
    labels = ids.clone() if draw.random() < 0.2 and layout == "right" else batch["labels"]
    return batch | {"labels": labels.where(labels < 0, labels % 3) if head is TOKENS else labels}


def loss_of(model, batch, kind):
    if kind == "labels":
        return model(**batch).loss
    inputs = {name: x for name, x in batch.items() if name != "labels"}
    if kind == "hidden states":
        x = model(**inputs, output_hidden_states=True).hidden_states[1]
        return (x / x.norm(dim=2, keepdim=True) * batch["attention_mask"][..., None]).sum(1).square().mean()
    logits = model(**inputs).logits
    return cross_entropy(logits.flatten(0, -2), batch["labels"].flatten().clamp(min=0), label_smoothing=0.1)


def wrapped(model, kind):
    if kind == "FSDP":
        for part in [each for each in model.modules() if isinstance(each, transformers.GradientCheckpointingLayer)]:
            fully_shard(part)
        fully_shard(model)
    return DistributedDataParallel(model, find_unused_parameters=True) if kind == "DDP" else model


@on_ranks(2)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(48))
def test_a_draw(seed):
    draw = random.Random(seed)
    (name, head, reference), own = draw_models(draw), random.Random(f"{seed} {dist.get_rank()}")
    wrapper, rows = draw.choice([None, "DDP", "FSDP"]), draw_rows(own)
    model = wrapped(parallelize(copy.deepcopy(reference)), wrapper)
    layouts = ["right", "left", "holes"] + ["left, counted", "jumps"] * (name != "BLOOM")
    layout = draw.choice(layouts + ["packed"] * 3 * (head is not POOLED and name != "Phi-3"))
    kind, marks = (
        draw.choice(["labels", "labels", "logits", "hidden states"]),
        draw.choice([None, "ones", "numbers", "square"]),
    )
    print(name, head.__name__, type(reference).__name__, wrapper, layout, kind, marks, list(map(len, rows)))
    with in_chunks if draw.random() < 0.5 else contextlib.nullcontext():
        if layout == "packed" and marks == "square" and name in WITH_WINDOWS:  # such a mask overrules the window
            got, wanted = (each(**packed(rows, marks)).logits.sin().sum() for each in (model, reference))
        elif layout == "packed":
            got = model(**packed(rows, marks)).logits.sin().sum()
            wanted = sum(reference(torch.tensor([row])).logits.sin().sum() for row in rows)
        else:
            batch = with_padding(rows, layout, own, head)
            got, wanted = (loss_of(each, batch, kind) for each in (model, reference))
        for loss in (got, wanted):
            loss.backward()
    assert_close(got, wanted, 2e-4)
    assert_close(gradients(model), gradients(reference), 2e-4)
