"""What a model costs, from the model that transformers builds on the meta device."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import transformers

from .._attention.layers import Layer
from .._attention.options import Options
from .._batch.model import layers_of, model_of, pair_cost_of
from ..hf._model.description import describe
from ..hf._model.state import Description

_KINDS = transformers.AutoModelForCausalLM, transformers.AutoModelForImageTextToText, transformers.AutoModelForMaskedLM
_SIZES = "vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"
_MAX_LAYERS = 10_000


@dataclass(frozen=True)
class Model:
    name: str
    hidden: int
    vocabulary: int
    depth: int
    parameters: int
    active_parameters: float  # in the matrices of the text layers, that one token is multiplied by
    lora_parameters: int  # of adapters of rank 1 on all linear layers
    layers: tuple[Layer, ...]
    pair_cost: float  # for the step planner
    whole_documents: str | None  # why DCP cannot split a document, if it cannot
    gathers_documents: bool  # whether some layers outside attention need a document on one GPU
    refusal: str | None  # why DCP cannot run it at all
    context: int | None  # the longest sequence that the config provides for


def _config(name: str, warn: Callable[[str], None]) -> tuple[Any, int | None]:
    """And the longest sequence that the file provides for."""
    path = Path(name, "config.json") if Path(name).is_dir() else Path(name)
    if not path.is_file() and (name.endswith(".json") or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name)):
        raise ValueError("there is no such file; --model takes a config.json, its folder, or a name on the Hub")
    fields, _ = transformers.PreTrainedConfig.get_config_dict(name)
    if (family := fields.pop("model_type", None)) not in transformers.CONFIG_MAPPING:
        raise ValueError(f"field 'model_type': transformers {transformers.__version__} has no model {family!r:.40}")
    kind, text = transformers.CONFIG_MAPPING[family], fields.get("text_config") or fields
    for size in (*_SIZES, "num_key_value_heads"):
        value, limit = text.get(size), _MAX_LAYERS if size == "num_hidden_layers" else 2**31 - 1
        if isinstance(value, int) and not 0 < value <= limit:
            raise ValueError(f"field '{size}': expected a whole number from 1 to {limit}, not {value}")
        if size not in text and size in inspect.signature(kind).parameters:
            warn(f"{name} has no field '{size}', so transformers' default counts")
    return kind.from_dict(fields), text.get("max_position_embeddings")


def _build(config: Any, dtype: torch.dtype) -> Any:
    kinds: list[Any] = [kind for kind in _KINDS if type(config) in kind._model_mapping]
    if not kinds:
        raise ValueError(f"field 'model_type': {config.model_type!r} is no language model that DCP can train")
    with torch.device("meta"):
        return kinds[0].from_config(config, dtype=dtype)


def _expert_share(layers: torch.nn.Module) -> float:
    """Of the routed experts, those that one token uses."""

    def setting(*names: str) -> int:
        owners = [owner for each in layers.modules() for owner in (each, getattr(each, "config", None))]
        values = (vars(owner).get(name) for name in names for owner in owners if owner is not None)
        return next((value for value in values if isinstance(value, int) and value > 0), 1)

    chosen = setting("top_k", "top_k_experts", "num_experts_per_tok")
    experts = setting("num_experts", "num_local_experts", "n_routed_experts", "moe_num_experts")
    if chosen > experts > 1:
        raise ValueError(f"each token goes to {chosen} experts, but there are only {experts}")
    return min(chosen / experts, 1)


def _text_layers(built: Any) -> Any:
    """Some models call their output layer the decoder."""
    return built.base_model if isinstance(found := built.get_decoder(), torch.nn.Linear) else found


def _active_parameters(built: Any) -> float:
    layers = _text_layers(built)
    share, count = _expert_share(layers), 0.0
    for name, module in layers.named_modules(remove_duplicate=False):
        if not isinstance(module, torch.nn.Embedding) and module is not built.get_output_embeddings():
            is_routed = "experts" in name.split(".") or type(module).__name__.endswith("Experts")
            count += (share if is_routed else 1) * sum(p.numel() for p in module.parameters(False) if p.dim() > 1)
    return count


def _described(built: Any, dtype: torch.dtype) -> tuple[Description, str | None]:
    """And why DCP refuses the model, if it does. An attention that DCP does not take over is priced from the config."""
    try:
        found, refusal = describe(built), None
    except ValueError as error:
        found, refusal = Description((), whole_documents="it refuses the model"), str(error).partition(": ")[2]
    if not found.layers and not refusal:
        found = replace(found, whole_documents="none of its layers takes its attention from transformers' interface")
    shape = model_of(built.config)
    if shape and found.whole_documents and hasattr(built.config.get_text_config(), "num_attention_heads"):
        found = replace(found, layers=tuple(layers_of(shape._replace(layers=()), Options.of({"dtype": dtype}))))
    return found, refusal


def read_model(name: str, dtype: torch.dtype, warn: Callable[[str], None]) -> Model:
    """`name` is a config.json, its folder, or a model on the Hub."""
    try:
        config, context = _config(name, warn)
        built = _build(config, dtype)
        active, (described, refusal) = _active_parameters(built), _described(built, dtype)
    except Exception as error:  # a model's code raises whatever a bad size leads to
        raise ValueError(f"{name}: {' '.join(str(error).split()):.600}") from None
    config, head = built.config.get_text_config(), built.get_output_embeddings()
    vocabulary, hidden = (head or built.get_input_embeddings()).weight.shape
    linear = torch.nn.Linear | transformers.Conv1D
    adapted = [each for each in _text_layers(built).modules() if isinstance(each, linear) and each is not head]
    return Model(
        *(type(built).__name__, hidden, vocabulary, getattr(config, "num_hidden_layers", len(described.layers))),
        parameters=built.num_parameters(),
        active_parameters=active,
        lora_parameters=sum(sum(each.weight.shape) for each in adapted),
        layers=tuple(described.layers),
        pair_cost=pair_cost_of(model_of(built.config), Options.of({})),
        whole_documents=described.whole_documents,
        gathers_documents=described.mixers == "whole",
        refusal=refusal,
        context=context if isinstance(context, int) else None,
    )
