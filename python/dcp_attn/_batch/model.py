"""What the planner needs to know of a model: its layers' masks and shapes, and what it predicts."""

import itertools
import weakref
from typing import Any, Literal, NamedTuple

import torch

from .._attention.layers import Layer
from .._attention.options import Keywords, Options
from ..masks.forest import CAUSAL, LayerMask

#: What a label stands for: the next token, the token at its own place, or the whole sample.
Labels = Literal["next", "own", "sample"]


class Model(NamedTuple):
    """`shape` and `windows` are what a config suggests. `layers`, if known, are what the model was seen to do."""

    shape: Keywords
    windows: list[int | None]
    token_multiple: int = 1  # a rank's inputs are padded to this
    layers: tuple[Layer, ...] = ()
    labels: Labels = "next"
    pipeline_stages: int = 1


class Probed(weakref.ref[Any]):
    """What a model was seen to do. For as long as this lives, `model_of` finds it from the model's config.

    It is a weak reference to the config, since whatever is stored in a config is saved with it.
    """

    _count = itertools.count()

    def __new__(cls, config: Any, *_: object) -> "Probed":
        return super().__new__(cls, config)

    def __init__(self, config: Any, layers: tuple[Layer, ...], labels: Labels) -> None:
        self.model = Model(shape_of(config), windows_of(config), 1, layers, labels)
        self.number = next(self._count)  # of several models with one config, the latest counts

    def __reduce__(self) -> tuple[Any, ...]:
        return Probed, (self(), self.model.layers, self.model.labels)


def model_of(config: Any) -> Model | None:
    """Of a transformers config. An adapter for another framework makes the Model itself."""
    if config is None or isinstance(config, Model):
        return config
    probed = [each for each in weakref.getweakrefs(config) if isinstance(each, Probed)]
    return max(probed, key=lambda each: each.number).model if probed else Model(shape_of(config), windows_of(config))


def layers_of(model: Model | None, options: Options) -> list[Layer]:
    """The caller's options count for more than the model's."""
    if model and model.layers:
        return [layer._replace(dtype=options.dtype or layer.dtype) for layer in model.layers]
    shape = options.with_defaults(model.shape if model else {}).shape
    masks = [LayerMask(back=window - 1) if window else CAUSAL for window in (model.windows if model else [None])]
    return [Layer(mask, *shape) for mask in masks]


def _of_text(config: Any) -> Any:
    config = config.get_text_config() if hasattr(config, "get_text_config") else config
    # Where layers differ, the config refuses to name one size for all.
    return config.per_layer_config[0] if getattr(config, "is_heterogeneous", False) else config


def shape_of(config: Any) -> Keywords:
    config = _of_text(config)
    heads = getattr(config, "num_attention_heads", None) or 1
    dtype = getattr(config, "dtype", None) or vars(config).get("torch_dtype") or torch.float32
    dim = getattr(config, "qk_head_dim", None) or getattr(config, "head_dim", None)
    shape: Keywords = {
        "heads": heads,
        "kv_heads": getattr(config, "num_key_value_heads", None) or heads,
        "head_dim": dim or getattr(config, "hidden_size", heads) // heads,
        "value_dim": getattr(config, "v_head_dim", None) or 0,
        "dtype": getattr(torch, dtype) if isinstance(dtype, str) else dtype,
    }
    return shape


def windows_of(config: Any) -> list[int | None]:
    """For each layer, its window in keys, or None if it has none."""
    config = _of_text(config)
    window = getattr(config, "sliding_window", None) if getattr(config, "use_sliding_window", True) else None
    kinds = getattr(config, "layer_types", None)
    if kinds is None:
        return [window or None] * int(getattr(config, "num_hidden_layers", 1))
    return [window if kind == "sliding_attention" else None for kind in kinds]
