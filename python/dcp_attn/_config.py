"""What a model's config says of its attention."""

from typing import Any, NamedTuple

import torch

from ._planner import Options


class Model(NamedTuple):
    shape: Options
    windows: list[int | None]
    token_multiple: int = 1  # a rank's inputs are padded to this


def model_of(config: Any) -> Model | None:
    """Of a transformers config. An adapter for another framework makes the Model itself."""
    return config if config is None or isinstance(config, Model) else Model(shape_of(config), windows_of(config))


def _of_text(config: Any) -> Any:
    return config.get_text_config() if hasattr(config, "get_text_config") else config


def shape_of(config: Any) -> Options:
    config = _of_text(config)
    heads = config.num_attention_heads
    dtype = getattr(config, "dtype", None) or vars(config).get("torch_dtype") or torch.float32
    shape: Options = {
        "heads": heads,
        "kv_heads": getattr(config, "num_key_value_heads", None) or heads,
        "head_dim": getattr(config, "qk_head_dim", None)
        or getattr(config, "head_dim", None)
        or config.hidden_size // heads,
        "value_dim": getattr(config, "v_head_dim", None) or 0,
        "dtype": getattr(torch, dtype) if isinstance(dtype, str) else dtype,
    }
    return shape


def windows_of(config: Any) -> list[int | None]:
    """For each layer, its window in keys, or None if it sees all before it."""
    config = _of_text(config)
    window = getattr(config, "sliding_window", None) if getattr(config, "use_sliding_window", True) else None
    kinds = getattr(config, "layer_types", None)
    if kinds is None:
        return [window or None] * int(config.num_hidden_layers)
    for kind in set(kinds) - {"full_attention", "sliding_attention"}:
        raise ValueError(f"the model has {kind} layers, and DCP can share only full and sliding attention")
    if getattr(config, "use_bidirectional_attention", False):
        raise ValueError("DCP runs decoders: set config.use_bidirectional_attention to False")
    return [window if kind == "sliding_attention" else None for kind in kinds]
