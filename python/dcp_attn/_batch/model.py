"""What the planner needs to know of a model: its layers' masks and shapes, and what it predicts."""

import itertools
import weakref
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from .._attention.layers import Layer
from .._attention.options import Keywords, Options
from ..masks.forest import CAUSAL, LayerMask

#: What a label stands for: the next token, the token at its own place, or the whole sample.
Labels = Literal["next", "own", "sample"]

_PAIR_FLOPS = 14 * 1.25  # for each dimension of each head, in both passes, and slower than a matrix product's


class ModelSpec(NamedTuple):
    """`shape` and `windows` are what a config suggests. `layers`, if known, are what the model was seen to do."""

    shape: Keywords
    windows: list[int | None]  # for each layer, in keys
    token_multiple: int = 1  # a rank's inputs are padded to this
    layers: tuple[Layer, ...] = ()
    labels: Labels = "next"
    pipeline_stages: int = 1
    token_flops: float = 0.0  # as in `dcp_attn.plan`


class Probed(weakref.ref[Any]):
    """What a model was seen to do. For as long as this lives, `model_of` finds it from the model's config.

    It is a weak reference to the config, since whatever is stored in a config is saved with it.
    """

    _count = itertools.count()

    def __new__(cls, config: Any, *_: object) -> "Probed":
        return super().__new__(cls, config)

    def __init__(self, config: Any, layers: tuple[Layer, ...], labels: Labels) -> None:
        self.model = _described(config, layers)._replace(labels=labels)
        self.number = next(self._count)  # of several models with one config, the latest counts

    def __reduce__(self) -> tuple[Any, ...]:
        return Probed, (self(), self.model.layers, self.model.labels)


def model_of(config: Any) -> ModelSpec | None:
    """Of a transformers config. An adapter for another framework makes the ModelSpec itself."""
    if config is None or isinstance(config, ModelSpec):
        return config
    probed = [each for each in weakref.getweakrefs(config) if isinstance(each, Probed)]
    return max(probed, key=lambda each: each.number).model if probed else _described(config, ())


def layers_of(model: ModelSpec | None, options: Options) -> list[Layer]:
    """The caller's options count for more than the model's."""
    if model and model.layers:
        return [layer._replace(dtype=options.dtype or layer.dtype) for layer in model.layers]
    shape = options.with_defaults(model.shape if model else {}).shape
    masks = [LayerMask(back=window - 1) if window else CAUSAL for window in (model.windows if model else [None])]
    return [Layer(mask, *shape) for mask in masks]


def options_for(model: ModelSpec | None, options: Options) -> Options:
    """With the model's defaults. Pricing its other layers lets tokens be uneven, so that needs a bound."""
    if model is None:
        return options
    token_flops = model.token_flops if options.max_tokens or options.token_imbalance else None
    return options.with_defaults({"token_multiple": model.token_multiple, "token_flops": token_flops})


def pair_cost_of(model: ModelSpec | None, options: Options) -> float:
    """The time of a query-key pair over that of a token, for the step planner."""
    heads, _, head_dim, _, _ = options.with_defaults(model.shape if model else {}).shape
    width = max(heads * head_dim, 1)
    return _PAIR_FLOPS * width / (options.token_flops or (model.token_flops if model else 0) or 72 * width**2)


def layer_flops(shape: Keywords, hidden: float, feed_forward: float) -> float:
    """Roughly, for a token outside attention: 6 for each weight. `feed_forward` sums its matrices' widths."""
    return 6 * hidden * (2 * (shape["heads"] + shape["kv_heads"]) * shape["head_dim"] + feed_forward)


def _described(config: Any, layers: tuple[Layer, ...]) -> ModelSpec:
    config = config.get_text_config() if hasattr(config, "get_text_config") else config
    # Where layers differ, the config refuses to name one size for all.
    config = config.per_layer_config[0] if getattr(config, "is_heterogeneous", False) else config

    def field(name: str, default: Any = None) -> Any:
        return getattr(config, name, None) or default

    heads, dtype = field("num_attention_heads", 1), field("dtype", torch.float32)
    hidden = field("hidden_size", heads)
    shape: Keywords = {
        "heads": heads,
        "kv_heads": field("num_key_value_heads", heads),
        "head_dim": field("qk_head_dim") or field("head_dim", hidden // heads),
        "value_dim": field("v_head_dim", 0),
        "dtype": getattr(torch, dtype) if isinstance(dtype, str) else dtype,
    }
    window = field("sliding_window") if getattr(config, "use_sliding_window", True) else None
    kinds = field("layer_types") or ["sliding_attention"] * int(field("num_hidden_layers", 1))
    windows = [window if kind == "sliding_attention" else None for kind in kinds]
    # Some configs list these for each layer.
    width, experts = np.mean(field("intermediate_size", 8 * hidden / 3)), np.mean(field("num_experts_per_tok", 0))
    width = experts * np.mean(field("moe_intermediate_size", width)) if experts else width
    flops = len(kinds) * layer_flops(shape, hidden, 3 * float(width)) + 6 * hidden * field("vocab_size", 0)
    attentions = sum(layer.cut_bytes is None for layer in layers) or len(kinds)
    return ModelSpec(shape, windows, layers=layers, token_flops=flops / attentions)
