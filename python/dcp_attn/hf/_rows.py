"""One rank's ordinary batch, as the documents in it; and the same of all ranks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._comm.group import Group
from ..masks.forest import Ints, LayerMask
from . import _adapters, _families
from ._backbone import for_backbone, refuse_layer_drop
from ._masks import MaskToken
from ._state import Arguments, State


@dataclass
class Documents:
    """What a rank tells the others of its batch. Arrays have an entry for each token that is kept."""

    given: int  # tokens, with all padding
    lengths: Ints
    places: Ints  # in the flattened batch
    is_padding: Ints  # that is kept, since the loss reads it or windows count it; no query sees it
    blocks: Ints  # the number of each token's two-way block, or -1
    whole_numbers: dict[str, Ints]  # the backbone's arguments that are sent along: [tokens] or [tokens, planes]
    tensors: dict[str, tuple[tuple[int, ...], torch.dtype, bool]]  # the others: shape, type, and need of a gradient
    masks: dict[str, LayerMask] | LayerMask | None  # if they were made before the backbone
    settings: dict[str, Any]  # that must be the same on all ranks
    last_position: int
    keys: Ints | None = None  # equal where tokens may be shared


@dataclass
class Batch:
    shape: tuple[int, int]
    device: torch.device
    documents: Documents
    tensors: dict[str, Tensor] = field(default_factory=dict)  # [rows * tokens, ...]
    others: Arguments = field(default_factory=dict)  # the arguments that are not tensors


def _host(x: Tensor) -> Ints:
    return x.detach().cpu().long().numpy()


def _read_mask(given: Any, shape: tuple[int, int]) -> tuple[Tensor | None, Tensor | None, Any]:
    """The padding, the two-way blocks, and the layers' masks."""
    tokens = [each for each in (given.values() if isinstance(given, dict) else [given]) if isinstance(each, MaskToken)]
    if tokens:
        by_type = isinstance(given, dict) and {name: getattr(each, "mask", None) for name, each in given.items()}
        blocks = next((token.blocks for token in tokens if token.blocks is not None), None)
        return _read_mask(tokens[0].padding, shape)[0], blocks, by_type or tokens[0].mask
    if given is not None and (not isinstance(given, Tensor) or given.shape != shape):
        found = list(given.shape) if isinstance(given, Tensor) else f"a {type(given).__name__}"
        raise ValueError(
            f"attention_mask must be {list(shape)} and mark padding, and is {found}. For packed rows pass position_ids "
            "that restart; for other masks use DCP's loader with a mask_fn"
        )
    return given, None, None


def _document_starts(state: State, arguments: Arguments, padding: Tensor | None, shape: tuple[int, int]) -> Any:
    """[rows, tokens]. As in transformers, positions mark documents only where no mask marks padding."""
    starts = np.zeros(shape, bool)
    positions = arguments.get("position_ids")
    if positions is not None and positions.dim() == 3:  # of an image's planes, only a fourth counts tokens
        positions = positions[0] if len(positions) == 4 else None
    is_flash = "flash" in str(state.stock_attention)
    if positions is not None and (padding is None or (is_flash and bool(padding.all()))):
        steps = np.diff(_host(positions))
        starts[:, 1:] = steps < 1 if is_flash else steps != 1
    if arguments.get("cu_seq_lens_q") is not None and padding is None:
        offsets = _host(arguments["cu_seq_lens_q"])
        starts.flat[offsets[offsets < starts.size]] = True
    if arguments.get("seq_idx") is not None and padding is None:
        starts[:, 1:] |= np.diff(_host(arguments["seq_idx"])) != 0
    starts[:, :1] = True
    return starts


def is_causal(state: State, arguments: Arguments) -> bool:
    layers = state.proof.layers if state.proof else ()
    is_asked = arguments.get("is_causal", getattr(state.backbone.config, "is_causal", None))
    return is_asked is not False and not any(layer.mask.ahead for layer in layers)


def _kept(state: State, real: Any, starts: Any, sees_ahead: bool) -> Any:
    """Padding is dropped, but where the loss reads it, and inside a document, where windows count it."""
    labelled = state.request.labelled
    wanted = real if labelled is None or labelled.shape != real.shape else real | labelled.cpu().numpy()
    has_begun = np.maximum.accumulate(wanted if sees_ahead else real, 1)
    is_inside = has_begun & np.maximum.accumulate(wanted[:, ::-1], 1)[:, ::-1]
    starts[:, 1:] |= ~has_begun[:, :-1]  # a token before the first real one sees nothing, and stands alone
    if state.mixers and (real[:, 1:] & ~real[:, :-1] & has_begun[:, :-1]).any():
        raise ValueError("attention_mask hides tokens inside a row, which a model with recurrent layers cannot skip")
    if state.proof and not state.proof.ignores_left_padding and (has_begun[:, -1:] & ~real[:, :1]).any():
        raise ValueError("this model counts the padding on a row's left in its positions, so pad on the right")
    return is_inside | wanted


def _with_noise(state: State, arguments: Arguments) -> Arguments:
    """NEFTune scales its noise by the row's length, so such tokens are embedded where their rows are."""
    embedding = state.backbone.get_input_embeddings()
    if embedding.training and hasattr(embedding, "neftune_noise_alpha") and arguments.get("input_ids") is not None:
        return arguments | {"input_ids": None, "inputs_embeds": embedding(arguments["input_ids"])}
    return arguments


def read(state: State, arguments: Arguments) -> Batch:
    _adapters.refuse_the_unservable(state.model)
    refuse_layer_drop(state.backbone)
    arguments = _families.spread(_with_noise(state, arguments))
    ids, embeddings = arguments.get("input_ids"), arguments.get("inputs_embeds")
    first = embeddings if ids is None else ids
    if first is None or first.dim() != (3 if ids is None else 2):
        raise ValueError("the model needs input_ids as [rows, tokens], or inputs_embeds as [rows, tokens, width]")
    shape = first.shape[0], first.shape[1]
    padding, blocks, masks = _read_mask(arguments.get("attention_mask"), shape)
    real = np.ones(shape, bool) if padding is None else _host(padding != 0) > 0
    starts = _document_starts(state, arguments, padding, shape)
    places = np.flatnonzero(_kept(state, real, starts, not is_causal(state, arguments)))
    lengths = np.unique(np.cumsum(starts)[places], return_counts=True)[1]

    rest = for_backbone(arguments)
    positions = rest.pop("position_ids", None)
    positions = _families.default_positions(state.backbone, ids, shape[1]) if positions is None else positions
    if positions.dim() not in (2, 3) or positions.shape[-1] != shape[1] or positions.shape[-2] not in (1, shape[0]):
        raise ValueError(f"position_ids must be {list(shape)}, and are {list(positions.shape)}")
    positions = positions.expand(*positions.shape[:-2], *shape).flatten(-2)
    numbers = {"position_ids": _host(positions).T[places]}
    tensors, others = {}, {}
    for name, value in rest.items():
        if not isinstance(value, Tensor | list | dict) or (isinstance(value, list) and name.startswith("output_")):
            others[name] = value
        elif not isinstance(value, Tensor) or value.shape[:2] != shape or "encoder" in name or "cross" in name:
            raise ValueError(f"DCP cannot move {name} with the tokens: it is not one value for each of them")
        elif value.dim() == 2 and value.dtype in (torch.int64, torch.int32):
            numbers[name] = _host(value).ravel()[places]
        else:
            tensors[name] = value.flatten(0, 1)
    settings: Arguments = {
        name: repr(value) for name, value in others.items() if isinstance(value, bool | int | list | tuple)
    }
    settings |= {"gradients": torch.is_grad_enabled(), "training": state.backbone.training}
    documents = Documents(
        given=shape[0] * shape[1],
        lengths=lengths,
        places=places,
        is_padding=(~real).ravel()[places].astype(np.int64),
        blocks=np.full(len(places), -1) if blocks is None else _host(blocks).ravel()[places],
        whole_numbers=numbers,
        tensors={name: (tuple(x.shape[1:]), x.dtype, x.requires_grad) for name, x in tensors.items()},
        masks=masks,
        settings=settings | {"adapters": _adapters.active(state.backbone)},
        last_position=int(positions.max()) if positions.numel() else 0,
    )
    return Batch(shape, first.device, documents, tensors, others)


def gather(group: Group, what: str, mine: Any, timeout: float) -> list[Any]:
    """Every rank's `mine`. If one is an exception, every rank raises."""
    return group.gather(what, mine, timeout)


def check_alike(everyone: list[Documents]) -> None:
    def facts(each: Documents) -> dict[str, Any]:
        fields = {name: spec[:2] for name, spec in each.tensors.items() if name not in _families.OPTIONAL_FIELDS}
        return each.settings | fields | dict.fromkeys(each.whole_numbers, "given")

    first = facts(everyone[0])
    for rank, theirs in enumerate(map(facts, everyone)):
        for name in sorted(first.keys() | theirs.keys()):
            if first.get(name) != theirs.get(name):
                raise ValueError(
                    f"ranks share their tokens, so they must call the model alike, but {name} is {first.get(name)} on "
                    f"rank 0 and {theirs.get(name)} on rank {rank}"
                )
