"""A backbone's arguments, sorted by what becomes of them. Whole numbers come to the host, with one wait for all."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from ...masks.forest import FAR, LayerMask
from .. import _families
from .._layers.attention import MaskHandle
from .._model.backbone import for_backbone
from .._model.state import State
from .._patches import transformers
from .._patches.transformers import Arguments

Arrays = dict[str, NDArray[Any]]
Masks = dict[str, LayerMask | None] | LayerMask | None

_HASHED_ROWS = 2048  # at a time, to bound the memory
_MASKED = -1e4  # a float mask hides a key with this or less
_OF_DOCUMENTS = ("seq_idx", "cu_seq_lens_q")


@dataclass
class Inputs:
    shape: tuple[int, int]
    device: torch.device
    is_causal: bool
    numbers: dict[str, Tensor] = field(default_factory=dict)  # all that the host needs
    fields: tuple[str, ...] = ()  # those of them that go to the backbone, beside input_ids and position_ids
    tensors: dict[str, Tensor] = field(default_factory=dict)  # what moves on the device, [rows * tokens, ...]
    others: Arguments = field(default_factory=dict)  # the arguments that are not tensors
    masks: Masks = None  # the layers', if they were made before the backbone
    separates_at_jumps: bool = False  # whether the stock mask would be made from the positions
    is_irregular: bool = False  # whether attention_mask is of a kind that DCP does not read

    @property
    def specs(self) -> dict[str, tuple[tuple[int, ...], torch.dtype, bool]]:
        return {name: (tuple(x.shape[1:]), x.dtype, x.requires_grad) for name, x in self.tensors.items()}


def to_host(tensors: Mapping[str, Tensor]) -> Arrays:
    """As whole numbers."""
    found = {name: x.detach().long() for name, x in tensors.items()}
    if far := {name: x for name, x in found.items() if not x.is_cpu}:
        device = next(iter(far.values())).device
        parts = torch.cat([x.flatten().to(device) for x in far.values()]).cpu().split([x.numel() for x in far.values()])
        found |= {name: part.view(x.shape) for (name, x), part in zip(far.items(), parts, strict=True)}
    return {name: x.numpy() for name, x in found.items()}


def _read_square(mask: Tensor, inputs: Inputs) -> None:
    """A mask of [rows, heads, queries, keys] stands for documents if each query sees just the real keys of its own."""
    seen = (mask if mask.dtype == torch.bool else mask == 0).expand(inputs.shape[0], -1, -1, -1)
    real, is_blind = seen[:, 0].diagonal(0, 1, 2), ~seen[:, 0].any(2)
    first = seen[:, 0].byte().argmax(2).masked_fill(is_blind, -1)
    expected = (first[:, :, None] == first[:, None]) & real[:, None]
    is_regular = (seen == (expected.tril() if inputs.is_causal else expected)[:, None]).all()
    if mask.is_floating_point():
        is_regular &= ((mask == 0) | (mask <= _MASKED)).all()
    inputs.numbers |= {"attention_mask": real, "first_keys": first, "is_regular": is_regular}
    inputs.masks = LayerMask(ahead=0 if inputs.is_causal else FAR)  # the stock model adds no window to such a mask


def _read_mask(given: Any, outer: Any, inputs: Inputs) -> None:
    values = list(given.values()) if isinstance(given, dict) else [given]
    if handles := [each for each in values if isinstance(each, MaskHandle)]:
        by_type = isinstance(given, dict) and {name: getattr(each, "mask", None) for name, each in given.items()}
        inputs.masks = by_type or handles[0].mask
        for blocks in (each.blocks for each in handles if each.blocks is not None):
            inputs.numbers["blocks"] = blocks
        given = handles[0].padding
    elif all(each is values[0] for each in values):
        given = values[0]
    if given is None:
        return
    if not isinstance(given, Tensor):
        inputs.is_irregular = True
    elif given.dim() == 4 and given.shape[2:] == (inputs.shape[1],) * 2 and given.numel():
        _read_square(given, inputs)
    elif given.shape == inputs.shape:
        is_same = given.dtype == torch.bool and isinstance(outer, Tensor) and outer.shape == given.shape
        numbers = outer if is_same else given  # a wrapper may have made a numbered mask boolean
        inputs.numbers["attention_mask"] = numbers.ceil() if numbers.is_floating_point() else numbers
    elif given.dim() == 2:
        raise ValueError(f"attention_mask must be {list(inputs.shape)}, as the tokens are, and is {list(given.shape)}")
    else:
        inputs.is_irregular = bool(inputs.shape[0] * inputs.shape[1])


@cache
def _multipliers(count: int, device: torch.device) -> Tensor:
    draw = torch.Generator().manual_seed(count)
    return (torch.randint(-(2**63), 2**63 - 1, (count,), generator=draw, device="cpu") | 1).to(device)


def _hashes(x: Tensor) -> Tensor:
    """Of each row's bytes. A row of zeros gives 0."""
    rows = x.detach().reshape(len(x), x.shape[1:].numel()).contiguous()
    words = rows.view(torch.int16 if rows.element_size() > 1 else torch.int8)
    return torch.cat([(part * _multipliers(words.shape[1], x.device)).sum(1) for part in words.split(_HASHED_ROWS)])


def _read_tensors(state: State, inputs: Inputs) -> None:
    """`features` tells tokens apart whose ids are equal. It is 0 for the plain embedding of an id."""
    ids, hashes = state.request.outer.get("input_ids"), {name: _hashes(x) for name, x in inputs.tensors.items()}
    if "inputs_embeds" in hashes and ids is not None and ids.shape == inputs.shape:
        embedding = state.backbone.get_input_embeddings()
        with torch.no_grad():
            plain = embedding(ids.clamp(max=getattr(embedding, "num_embeddings", 1 << 62) - 1)).flatten(0, 1)
        hashes["inputs_embeds"] *= (plain != inputs.tensors["inputs_embeds"]).any(1)
        inputs.numbers["input_ids"] = ids
    inputs.numbers["features"] = torch.stack(list(hashes.values())).sum(0).view(inputs.shape)


def _with_noise(state: State, arguments: Arguments) -> Arguments:
    """NEFTune scales its noise by the row's length, so such tokens are embedded where their rows are."""
    embedding = state.backbone.get_input_embeddings()
    if embedding.training and hasattr(embedding, "neftune_noise_alpha") and arguments.get("input_ids") is not None:
        return arguments | {"input_ids": None, "inputs_embeds": embedding(arguments["input_ids"])}
    return arguments


def _would_have_cache(state: State, arguments: Arguments) -> bool:
    backbone = state.backbone
    is_checkpointed = backbone.training and torch.is_grad_enabled() and vars(backbone).get("gradient_checkpointing")
    return transformers.wants_cache(backbone.config, arguments.get("use_cache")) and not is_checkpointed


def first_tensor(arguments: Arguments) -> Tensor:
    ids = arguments.get("input_ids")
    first = arguments.get("inputs_embeds") if ids is None else ids
    if not isinstance(first, Tensor) or first.dim() != (3 if ids is None else 2):
        raise ValueError("the model needs input_ids as [rows, tokens], or inputs_embeds as [rows, tokens, width]")
    return first


def sort(state: State, arguments: Arguments) -> Inputs:
    arguments, outer = _families.spread(_with_noise(state, arguments)), state.request.outer
    first, is_asked = first_tensor(arguments), arguments.get("is_causal", vars(state.backbone.config).get("is_causal"))
    inputs = Inputs(
        (first.shape[0], first.shape[1]), first.device, is_asked is not False and state.description.is_causal
    )
    _read_mask(arguments.get("attention_mask"), outer.get("attention_mask"), inputs)
    inputs.separates_at_jumps = "attention_mask" not in inputs.numbers and not _would_have_cache(state, arguments)
    for name, value in for_backbone(arguments).items():
        if not isinstance(value, Tensor | list | dict) or (isinstance(value, list) and name.startswith("output_")):
            inputs.others[name] = value
        elif name == "position_ids":
            inputs.numbers[name] = value  # type: ignore[assignment]
        elif not isinstance(value, Tensor) or value.shape[:2] != inputs.shape or "encoder" in name or "cross" in name:
            raise ValueError(f"DCP cannot move {name} with the tokens: it is not one value for each of them")
        elif value.dim() == 2 and value.dtype in (torch.int64, torch.int32):
            inputs.numbers[name], inputs.fields = value, inputs.fields + (name,) * (name != "input_ids")
        else:
            inputs.tensors[name] = value.flatten(0, 1)
    if inputs.tensors:
        _read_tensors(state, inputs)
    for name, value in (outer | arguments).items():  # the whole model may not pass these on
        shape = value.shape if isinstance(value, Tensor) else None
        if name in _OF_DOCUMENTS and value is not None:
            inputs.numbers[name] = torch.as_tensor(value)
        elif name in ("labels", "shift_labels") and shape == inputs.shape:
            inputs.numbers[name] = value
    positions = None if "position_ids" in inputs.numbers else outer.get("position_ids")
    if isinstance(positions, Tensor) and positions.shape in (inputs.shape, (1, inputs.shape[1])):
        inputs.numbers["outer_position_ids"] = positions
    return inputs
