"""A micro-batch on the host: the calls of the model that it will give rise to, and how its rows can be regrouped.

A group is the rows that must stay in one micro-batch: one row, a pair of a chosen and a rejected answer, or one
document of a batch without padding.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..._batch.samples import IGNORED
from ..._torch.upload import upload
from ...masks.forest import Ints
from .._patches import trl
from .._pool.ahead import Views
from .._pool.arguments import Arrays, to_host

#: What a field has a value for: each token of the row, prompt, completion or document; each group; or all alike.
Part = Literal["row", "prompt", "completion", "document", "group", "all"]

ROW_NUMBERS = "dcp_rows"  # a field by which results find their way back
_SMALL = (
    64  # values of a field for each token. Larger ones, such as images, stay on their device unless they must move.
)
_PER_TOKEN = ("input_ids", "attention_mask", "position_ids", "token_type_ids", "labels", "shift_labels", "seq_idx")
_OF_PACKING = (
    "seq_idx",
    "cu_seq_lens_q",
    "cu_seq_lens_k",
    "max_length_q",
    "max_length_k",
)  # the positions say the same


class HostBatch(NamedTuple):
    arrays: Arrays  # its small tensors as 64-bit integers, or the bits of 64-bit floats
    dtypes: dict[str, torch.dtype]
    rest: dict[str, Any]
    kind: Any = dict

    @property
    def is_just_text(self) -> bool:
        has_others = any(isinstance(x, Tensor) for x in tree_leaves(self.rest))
        return not has_others and not any("pixel" in name or "features" in name for name in self.arrays)

    def portable(self) -> "HostBatch":
        return self._replace(rest=tree_map_only(Tensor, Tensor.cpu, self.rest))

    def on(self, device: torch.device) -> Any:
        def restored(name: str) -> Tensor:
            x, dtype = torch.tensor(self.arrays[name], device="cpu"), self.dtypes[name]
            return upload((x.view(torch.float64) if dtype.is_floating_point else x).to(dtype), device)

        rest = tree_map_only(Tensor, lambda x: upload(x, device), self.rest)
        return self.kind({name: restored(name) for name in self.arrays} | rest)


def tokens_of(batch: object) -> Tensor:
    """The ids, or those of the prompts."""
    found = batch.get("input_ids", batch.get("prompt_ids")) if isinstance(batch, Mapping) else None
    if not isinstance(found, Tensor) or found.dim() != 2 or not found.numel():
        raise ValueError("its micro-batches are not mappings with input_ids as [rows, tokens]")
    return found


def on_host(batches: Sequence[Mapping[str, Any]], more: Mapping[str, Tensor]) -> tuple[list[HostBatch], Arrays]:
    """With one wait for the device, which also brings `more`."""
    small: list[dict[str, Tensor]] = []
    for batch in batches:
        most = _SMALL * (tokens_of(batch).numel() + batch.get("completion_ids", torch.empty(0)).numel())
        tensors = {name: x for name, x in batch.items() if isinstance(x, Tensor) and not x.requires_grad}
        small.append({name: x for name, x in tensors.items() if x.dim() < 4 and x.numel() <= most})
    named = {f"{i} {name}": x for i, each in enumerate([*small, more]) for name, x in each.items()}
    host = to_host({name: x.double().view(torch.int64) if x.is_floating_point() else x for name, x in named.items()})
    *arrays, extra = ({name: host[f"{i} {name}"] for name in each} for i, each in enumerate([*small, more]))
    found = []
    for batch, tensors, own in zip(batches, small, arrays, strict=True):
        rest = {name: x for name, x in batch.items() if name not in own}
        found.append(HostBatch(own, {name: x.dtype for name, x in tensors.items()}, rest, type(batch)))
    return found, extra


def views_of(arrays: Arrays) -> Views:
    """The first is the call that trains."""
    if "input_ids" not in arrays:
        return trl.views_of(arrays)
    shape = arrays["input_ids"].shape
    own = {
        name: x for name, x in arrays.items() if (name in _PER_TOKEN and x.shape == shape) or name == "cu_seq_lens_q"
    }
    return [own, *trl.views_of(arrays)]


def document_starts(arrays: Arrays) -> Ints | None:
    """Of a batch without padding, if no document predicts a token of the next."""
    positions, labels = arrays.get("position_ids"), arrays.get("labels")
    if positions is None or labels is None or "attention_mask" in arrays or len(positions) != 1 or positions[0, 0]:
        return None
    starts = np.flatnonzero(positions[0] == 0)
    is_regular = ((np.diff(positions[0]) == 1) | (positions[0, 1:] == 0)).all() and labels.shape == positions.shape
    return starts if is_regular and (labels[0, starts[1:]] == IGNORED).all() else None


def parts_of(batch: HostBatch, rows_each: int) -> dict[str, Part] | None:
    """None if DCP does not know all its fields, and so cannot regroup it."""
    arrays, shape = batch.arrays, views_of(batch.arrays)[0]["input_ids"].shape
    is_packed = document_starts(arrays) is not None
    parts: dict[str, Part] = {}
    for name, x in arrays.items():
        part: Part = "document" if is_packed else "row"
        if "input_ids" not in arrays:
            part = "prompt" if name.startswith("prompt_") else "completion"
        wanted = arrays[f"{part}_ids"].shape if part in ("prompt", "completion") else shape
        if is_packed and name in _OF_PACKING:
            continue
        if x.ndim and name not in (*_PER_TOKEN, *trl.FIELDS, ROW_NUMBERS):
            return None
        if x.ndim and x.shape != wanted and (is_packed or x.shape[0] * rows_each != shape[0] or x.size != len(x)):
            return None
        parts[name] = "all" if not x.ndim else part if x.shape == wanted else "group"
    is_plain = all(x is None or (is_packed and name in _OF_PACKING) for name, x in batch.rest.items())
    has_mask = is_packed or "attention_mask" in views_of(arrays)[0] or "position_ids" not in arrays
    return parts if is_plain and has_mask and shape[0] % rows_each == 0 else None


def _spans(arrays: Arrays, rows: slice, pad: int | None) -> dict[Part, slice]:
    """What is left without the padding that cannot matter. On the left of a row it may: it can predict a label."""

    def up_to_last(is_used: Any) -> slice:
        return slice(0, int(np.flatnonzero(is_used.any(0)).max(initial=0)) + 1)

    if "input_ids" not in arrays:
        first = int(arrays["prompt_mask"][rows].any(0).argmax())
        return {"prompt": slice(first, None), "completion": up_to_last(arrays["completion_mask"][rows])}
    ids = arrays["input_ids"][rows]
    is_used = arrays["attention_mask"][rows] != 0 if "attention_mask" in arrays else np.ones(ids.shape, bool)
    for name in (name for name in ("labels", "shift_labels") if name in arrays and arrays[name].ndim == 2):
        is_used |= arrays[name][rows] != IGNORED
    return {"row": up_to_last(is_used if pad is None else is_used | (ids != pad))}


def split(arrays: Arrays, parts: dict[str, Part], rows_each: int, pad: int | None) -> list[Arrays]:
    """Into its groups. A classifier has a `pad`, since it reads the last token that is not that."""
    if "document" in parts.values():
        starts: Any = document_starts(arrays)
        pieces = {name: np.split(arrays[name], starts[1:], 1) for name, part in parts.items() if part != "all"}
        return [
            {name: pieces[name][i] if name in pieces else arrays[name] for name in parts} for i in range(len(starts))
        ]
    count, groups = len(views_of(arrays)[0]["input_ids"]) // rows_each, []
    for group in range(count):
        rows = slice(group, None, count)  # the chosen answers come first, and then the rejected ones
        places: dict[Part, Any] = {part: (rows, span) for part, span in _spans(arrays, rows, pad).items()}
        places |= {"all": ..., "group": slice(group, group + 1)}
        groups.append({name: arrays[name][places[part]] for name, part in parts.items()})
    return groups


def join(groups: Sequence[Arrays], parts: dict[str, Part], like: HostBatch, pad: int) -> HostBatch:
    arrays, dtypes = {}, like.dtypes
    if parts.get("input_ids") == "row" and "attention_mask" not in parts:
        groups = [each | {"attention_mask": np.ones_like(each["input_ids"])} for each in groups]
        parts, dtypes = parts | {"attention_mask": "row"}, dtypes | {"attention_mask": torch.int64}
    for name, part in parts.items():
        values = [each[name] for each in groups]
        if part in ("all", "group", "document"):
            arrays[name] = values[0] if part == "all" else np.concatenate(values, int(part == "document"))
            continue
        width = max(x.shape[1] for x in values)
        fill = IGNORED if "labels" in name else pad if name in ("input_ids", f"{part}_ids") else 0
        joined = np.full((len(values[0]), len(values), width), fill)
        for index, x in enumerate(values):
            joined[:, index, slice(width - x.shape[1], None) if part == "prompt" else slice(x.shape[1])] = x
        arrays[name] = joined.reshape(-1, width)
    if parts.get("labels") == "document":
        arrays["labels"][arrays["position_ids"] == 0] = IGNORED
    return HostBatch(arrays, dtypes, {name: x for name, x in like.rest.items() if x is None}, like.kind)
