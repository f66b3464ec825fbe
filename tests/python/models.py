"""Small transformers models, and their losses and gradients on one device with their own attention."""

import copy

import torch
import transformers

SMALL = {
    "vocab_size": 64,
    "hidden_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "initializer_range": 0.2,
}
GQA = {**SMALL, "num_key_value_heads": 2, "head_dim": 8, "intermediate_size": 48, "pad_token_id": None}
MIXED = {"sliding_window": 12, "layer_types": ["sliding_attention", "full_attention"]}
DYNAMIC = {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}
FAMILIES = {
    "llama": ("llama", GQA),
    "llama with dynamic rope": ("llama", {**GQA, "max_position_embeddings": 32, "rope_parameters": DYNAMIC}),
    "qwen2": ("qwen2", GQA),
    "qwen3": ("qwen3", {**GQA, **MIXED, "use_sliding_window": True}),
    "mistral": ("mistral", {**GQA, "sliding_window": 12}),
    "gemma2": ("gemma2", {**GQA, **MIXED, "attn_logit_softcapping": 0.5, "query_pre_attn_scalar": 8}),
    "gemma3": ("gemma3_text", {**GQA, **MIXED}),
    "gpt-oss": ("gpt_oss", {**GQA, **MIXED, "num_local_experts": 2, "num_experts_per_tok": 2}),
    "gpt2": ("gpt2", {**SMALL, "attn_pdrop": 0.0, "resid_pdrop": 0.0, "embd_pdrop": 0.0}),
}
# Slow devices, so that sharing pays even at these lengths.
SLOW = {"forward_tflops": 1e-4, "backward_tflops": 1e-4}


def make(family, **changes):
    """Two equal models."""
    kind, settings = FAMILIES[family]
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **copy.deepcopy(settings) | changes)
    model = transformers.AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    return model, copy.deepcopy(model)


def sample(length, ignored=0):
    tokens = torch.randint(64, (length,))
    return {"input_ids": tokens, "labels": tokens.masked_fill(torch.arange(length) < ignored, -100)}


def unshared(samples):
    """Each completion as a sample of its own."""
    for each in samples:
        if "input_ids" in each:
            yield each
        for completion in each.get("completions", []):
            tokens = torch.tensor(each["prompt_ids"] + completion)
            yield {
                "input_ids": tokens,
                "labels": tokens.masked_fill(torch.arange(len(tokens)) < len(each["prompt_ids"]), -100),
            }


def losses_per_sample(model, samples):
    """Summed losses, one sample at a time, and the number of labels."""
    pairs = [
        (model(each["input_ids"][None], use_cache=False).logits[0, :-1], each["labels"][1:])
        for each in unshared(samples)
    ]
    losses = [torch.nn.functional.cross_entropy(*pair, reduction="sum") for pair in pairs]
    return torch.stack(losses), sum(int((labels != -100).sum()) for _, labels in pairs)
