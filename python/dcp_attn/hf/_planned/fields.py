"""The samples' other fields that the model would use: values for each token, and images.

Images are merged into whole rows, so each rank takes some samples whole as far as the backbone. From there they are
pooled as under `parallelize`, but on the loader's plan.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._batch.samples import KNOWN_FIELDS
from ..._batch.shard import BatchPlan
from ..._torch.compiler import eager
from ..._torch.upload import upload
from ...masks.forest import Ints
from .._model.state import State
from .._patches import transformers
from .._patches.transformers import Arguments

_PER_TOKEN = ("token_type_ids", "mm_token_type_ids")


def used_by(state: State, plan: BatchPlan) -> list[str]:
    """Beyond those that DCP reads."""
    taken = set(transformers.parameters_of(type(state.model))) - KNOWN_FIELDS - {"kwargs"}
    return sorted({name for sample in plan.samples for name, x in sample.items() if x is not None} & taken)


def _is_per_token(sample: Mapping[str, Any], name: str) -> bool:
    return bool(np.shape(sample.get(name, 0))[:1] == np.shape(sample.get("input_ids", 0)) != ())


@eager
def refuse_unlike_shared(plan: BatchPlan, names: list[str]) -> None:
    """The loader does not know which fields the model uses, and may have merged tokens that differ in them."""
    if not names or not plan.flat.is_merged:
        return
    flat = plan.flat
    origins = flat.merged.sources[flat.merged.indices]
    starts = np.cumsum([0, *map(len, plan.parsed)])

    def values(name: str, index: int, places: Ints) -> Tensor:
        parsed = plan.parsed[index]
        if _is_per_token(parsed.fields, name):
            return parsed.values_of(name, False)[places - starts[index]]
        return torch.as_tensor([] if (given := parsed.fields.get(name)) is None else given, device="cpu")

    for one, other in np.unique(np.stack([flat.samples, flat.samples[origins]]), axis=1).T:
        places = np.flatnonzero((flat.samples == one) & (flat.samples[origins] == other))
        for name in names if one != other else ():
            if not values(name, one, places).equal(values(name, other, origins[places])):
                raise ValueError(
                    f"samples {other} and {one} of the batch share a prefix, but differ in {name}, which the model "
                    "uses: turn share_prefixes off, or use dcp_attn.hf.parallelize(model)"
                )


@eager
def per_token(plan: BatchPlan, names: list[str], device: torch.device) -> Arguments:
    found = {}
    for name in names:
        if not all(_is_per_token(sample, name) for sample in plan.samples) or "encoder" in name or "cross" in name:
            raise ValueError(
                f"the model would use the samples' {name}, which DCP cannot share out, as it is not one value for each "
                "token of each sample; remove the field, or use dcp_attn.hf.parallelize(model)"
            )
        values = plan.per_token(name)
        found[name] = upload((values if len(values) else values.new_zeros(1, *values.shape[1:]))[None], device)
    return found


def has_media(state: State, names: list[str]) -> bool:
    return state.model.base_model is not state.backbone and any(name not in _PER_TOKEN for name in names)


def _deal(plan: BatchPlan, media: list[str]) -> list[list[int]]:
    """Each rank's samples. One that gets no image repeats one: DDP and FSDP need all to run the vision tower."""
    ranks = plan.group.size
    has_image = [any(sample.get(name) is not None for name in media) for sample in plan.samples]
    order = sorted(range(len(has_image)), key=lambda index: (not has_image[index], -len(plan.parsed[index])))
    spare = order[sum(has_image) - 1]
    return [order[rank::ranks] + [spare] * (rank >= sum(has_image)) for rank in range(ranks)]


def _joined(name: str, values: list[Any]) -> Tensor:
    """As a processor gives a batch's. One sample's may lack the leading dimension, where that is clear."""
    tensors = [torch.as_tensor(value) for value in values]
    tensors = [x[None] if x.dim() == 1 or (name == "pixel_values" and x.dim() == 3) else x for x in tensors]
    if len({x.shape[1:] for x in tensors}) > 1:
        raise ValueError(f"the samples' {name} differ in shape; have the processor pad them to one size")
    return torch.cat(tensors)


@eager
def whole_rows(plan: BatchPlan, names: list[str], device: torch.device) -> tuple[Arguments, Ints]:
    """This rank's padded batch; and for each token of the plan, its place among the tokens of all those batches."""
    media, documents = [name for name in names if name not in _PER_TOKEN], plan.parsed
    if any(len(parsed.segments) > 1 or parsed.positions is not None for parsed in documents):
        raise ValueError(
            f"with {media[0]}, each sample must be one document without position_ids; for packed rows and shared "
            "prompts with images, use dcp_attn.hf.parallelize(model)"
        )
    for name in media:  # every rank checks all samples, so that all fail alike
        _joined(name, [torch.as_tensor(sample[name])[:1] for sample in plan.samples if sample.get(name) is not None])
    dealt = _deal(plan, media)
    everyones = [index for samples in dealt for index in samples]
    offsets = np.cumsum([0, *(len(documents[index]) for index in everyones)])
    firsts = {index: offsets[turn] for turn, index in reversed(list(enumerate(everyones)))}
    sources = np.concatenate([firsts[index] + np.arange(len(parsed)) for index, parsed in enumerate(documents)])

    mine = [documents[index] for index in dealt[plan.group.rank]]
    ids = [torch.tensor(parsed.tokens) for parsed in mine]
    columns = {"input_ids": ids, "attention_mask": [torch.ones_like(row) for row in ids]}
    for name in set(names) - set(media):
        columns[name] = [
            torch.zeros_like(row) if parsed.fields.get(name) is None else parsed.values_of(name, False)
            for parsed, row in zip(mine, ids, strict=True)
        ]
    rows = {name: pad_sequence(each, batch_first=True) for name, each in columns.items()}
    for name in media:
        if values := [parsed.fields[name] for parsed in mine if parsed.fields.get(name) is not None]:
            rows[name] = _joined(name, values)
    return {name: upload(x, device) for name, x in rows.items()}, sources[plan.flat.merged.sources]
