"""Batches, small models and comparisons that the tests of dcp_attn.hf share."""

import copy
from functools import partial
from unittest import mock

import dcp_attn
import models
import peft
import torch
import torch.distributed as dist
import transformers
from models import GQA, MIXED, SLOW, SMALL
from plain import assert_close

in_chunks = mock.patch("dcp_attn.hf._pool.results.FEW_LOGITS", 0)


def parallelize(model, **options):
    """With even tokens, so that documents are cut even in these tiny models."""
    return dcp_attn.hf.parallelize(model, profile=SLOW, token_flops=0, **options)


def text(length, seed):
    return torch.randint(2, 60, (length,), generator=torch.Generator().manual_seed(seed)).tolist()


def own_rows():
    """One long document on rank 0, among short ones."""
    rank = dist.get_rank()
    return [text(length, 10 * rank + i) for i, length in enumerate([5, 13] if rank else [90, 1, 20])]


def padded(rows, left=False):
    side = "left" if left else "right"
    pad = partial(torch.nn.utils.rnn.pad_sequence, batch_first=True, padding_side=side)
    rows = [torch.tensor(row) for row in rows]
    mask = pad([torch.ones_like(row) for row in rows])
    return {"input_ids": pad(rows), "attention_mask": mask, "labels": pad(rows, padding_value=-100)}


def gradients(model):
    """The mean over the ranks."""
    parts = []
    for p in (p for p in model.parameters() if p.requires_grad):
        gradient = torch.zeros_like(p) if p.grad is None else p.grad.clone()
        if hasattr(gradient, "full_tensor"):
            gradient = gradient.full_tensor() * dist.get_world_size()
        else:
            dist.all_reduce(gradient)
        parts.append(gradient.flatten() / dist.get_world_size())
    return torch.cat(parts)


def assert_as_stock(model, reference, *batches):
    """All batches are in flight at once."""
    outputs = [[each(**batch, use_cache=False) for batch in batches] for each in (model, reference)]
    for got, wanted, batch in zip(*outputs, batches, strict=True):
        real = batch["attention_mask"].bool() if "attention_mask" in batch and wanted.logits.dim() == 3 else ...
        assert_close(got.loss, wanted.loss, 1e-4)
        assert_close(got.logits[real], wanted.logits[real], 1e-4)
    for each in outputs:
        sum(output.loss for output in each).backward()
    assert_close(gradients(model), gradients(reference), 1e-4)
    assert dcp_attn.hf.stats(model)["token_imbalance"] < 1.05


def mixed(**changes):
    """With window and full layers."""
    model, reference = models.make("qwen3", **changes)
    for each in (model, reference):
        each.set_attn_implementation("sdpa")
    return parallelize(model), reference


def with_lora(model):
    torch.manual_seed(1)
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False))


def build(kind, settings, head=transformers.AutoModelForCausalLM):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **copy.deepcopy(settings))
    model = head.from_config(config, attn_implementation="eager")
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    return model, copy.deepcopy(model)


def perturbed(model, seed=0):
    """A fresh model's biases, adapters and pad embedding are zero, which would hide faults."""
    draw = torch.Generator().manual_seed(seed)
    for weight in model.parameters():
        weight.data += 0.05 * torch.randn(weight.shape, generator=draw)
    return model


def assert_loader_as_stock(model, reference, samples, batch):
    """`batch` has all the samples, for the stock model."""
    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config, profile=SLOW)
    loss, wanted = model(**inputs, dcp_plan=plan).loss, reference(**batch, use_cache=False).loss
    for each in (loss, wanted):
        each.backward()
    mean = loss.detach() / dist.get_world_size()
    dist.all_reduce(mean)
    assert_close(mean, wanted, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)
    assert dcp_attn.hf.stats(model)["token_imbalance"] < 1.1


SHARED_KV = GQA | {
    "num_hidden_layers": 4,
    "num_kv_shared_layers": 2,
    "sliding_window": 12,
    "vocab_size_per_layer_input": 64,
}
SHARED_KV |= {"layer_types": MIXED["layer_types"] * 2, "hidden_size_per_layer_input": 8, "pad_token_id": 0}
LATENT = {"kv_lora_rank": 8, "q_lora_rank": 8, "qk_rope_head_dim": 4, "qk_nope_head_dim": 8, "v_head_dim": 6}
LLAMA4 = {"intermediate_size_mlp": 48, "moe_layers": [], "no_rope_layers": [1, 0], "floor_scale": 4, "attn_scale": 0.5}
ENCODER = SMALL | {"intermediate_size": 48, "pad_token_id": 0, "attention_probs_dropout_prob": 0.0}
MODERN = ENCODER | {"local_attention": 8, "layer_types": MIXED["layer_types"]}
MODERN |= dict.fromkeys(("bos_token_id", "eos_token_id", "cls_token_id", "sep_token_id"), 1)
MASKED, TOKENS = transformers.AutoModelForMaskedLM, transformers.AutoModelForTokenClassification
POOLED = transformers.AutoModelForSequenceClassification
TEXT_FAMILIES = {
    "Gemma 3n": ("gemma3n_text", SHARED_KV | {"activation_sparsity_pattern": [0.5, 0.0, 0.0, 0.0], "laurel_rank": 4}),
    "Gemma 4": ("gemma4_text", SHARED_KV | {"global_head_dim": 16}),
    "Llama 4": ("llama4_text", GQA | LLAMA4 | {"attention_chunk_size": 16}),
    "DeepSeek-V3": ("deepseek_v3", SMALL | LATENT | {"intermediate_size": 48, "num_key_value_heads": 4}),
    "RoBERTa decoder": ("roberta", ENCODER | {"is_decoder": True, "pad_token_id": 1}),
    "ModernBERT, masked": ("modernbert", MODERN, MASKED),
    "ModernBERT, sparse prediction": ("modernbert", MODERN | {"sparse_prediction": True}, MASKED),
    "ModernBERT, per token": ("modernbert", MODERN | {"num_labels": 64}, TOKENS),
    "ModernBERT, mean": ("modernbert", MODERN | {"classifier_pooling": "mean"}, POOLED),
    "BERT, masked": ("bert", ENCODER, MASKED),
    "BERT, first token": ("bert", ENCODER, POOLED),
    "Llama, last token": ("llama", GQA | {"pad_token_id": 0}, POOLED),
}
