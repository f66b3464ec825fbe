"""Tiny vision-language models, and samples with images as their processors would make them."""

import copy

import torch
import transformers
from models import GQA, MIXED

IMAGE, START = 60, 61
TEXT = GQA | {"head_dim": 8}
CLIP = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
CLIP |= {"image_size": 8, "patch_size": 2}
QWEN = {"depth": 2, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32}
QWEN |= {"patch_size": 2, "temporal_patch_size": 1, "spatial_merge_size": 2}
ROTARY = {"rope_parameters": {"rope_type": "default", "rope_theta": 100.0, "mrope_section": [2, 1, 1]}}
QWEN_TOKENS = {"image_token_id": IMAGE, "video_token_id": 62, "vision_start_token_id": START, "vision_end_token_id": 63}
CONFIGS = {
    "llava": {
        "text_config": {"model_type": "llama", **TEXT},
        "vision_config": {"model_type": "clip_vision_model", **CLIP},
        "image_token_index": IMAGE,
    },
    "gemma3": {
        "text_config": TEXT | MIXED | {"sliding_window": 6},
        "vision_config": CLIP,
        "image_token_index": IMAGE,
        "mm_tokens_per_image": 16,
    },
    "qwen2_5_vl": {"text_config": TEXT | ROTARY, "vision_config": QWEN | {"fullatt_block_indexes": [1]}, **QWEN_TOKENS},
    "qwen3_vl": {
        "text_config": TEXT | ROTARY,
        "vision_config": QWEN | {"deepstack_visual_indexes": [0, 1], "num_position_embeddings": 16},
        **QWEN_TOKENS,
    },
}


def make(family):
    """Two equal models. Weights that start at zero would hide the images."""
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(family, **copy.deepcopy(CONFIGS[family]))
    model = transformers.AutoModelForImageTextToText.from_config(config, attn_implementation="sdpa")
    for p in model.parameters():
        p.data += 0.1 * torch.randn_like(p)
    return model, copy.deepcopy(model)


def sample(family, before, after, image):
    """Text, an image of 16 tokens drawn from the seed `image` unless that is None, and more text."""
    ids = torch.tensor([*before, *([] if image is None else [START, *[IMAGE] * 16]), *after])
    found = {"input_ids": ids, "labels": ids.masked_fill(torch.arange(len(ids)) < len(ids) - len(after) + 1, -100)}
    if image is None:
        return found
    draw = torch.Generator().manual_seed(image)
    if family.startswith("qwen"):
        found |= {"pixel_values": torch.randn(64, 12, generator=draw), "image_grid_thw": torch.tensor([[1, 8, 8]])}
        return found | {"mm_token_type_ids": (ids == IMAGE).long()}
    found["pixel_values"] = torch.randn(1, 3, 8, 8, generator=draw)
    return found | ({"token_type_ids": (ids == IMAGE).long()} if family == "gemma3" else {})


def collate(samples):
    """Padded on the right."""
    batch = {}
    for name in {name for each in samples for name in each}:
        if name in ("pixel_values", "image_grid_thw"):
            batch[name] = torch.cat([each[name] for each in samples if name in each])
        else:
            rows = [each.get(name, torch.zeros_like(each["input_ids"])) for each in samples]
            batch[name] = torch.nn.utils.rnn.pad_sequence(rows, True, -100 if name == "labels" else 0)
    ones = [torch.ones_like(each["input_ids"]) for each in samples]
    return batch | {"attention_mask": torch.nn.utils.rnn.pad_sequence(ones, True)}
