"""Samples with images, from DCP's loader.

Images are merged into whole rows, so each rank takes some samples whole as far as the backbone. There their embeddings
go to the ranks that the plan names.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._batch.shard import BatchPlan
from .._torch.compiler import eager, eager_frame
from ..masks.forest import Ints
from ._backbone import note_stats, run_stock
from ._pooled import Pool
from ._state import Arguments, State

_PER_TOKEN = ("token_type_ids", "mm_token_type_ids")


def has_media(state: State, fields: list[str]) -> bool:
    return state.model.base_model is not state.backbone and any(name not in _PER_TOKEN for name in fields)


def _deal(plan: BatchPlan, media: list[str]) -> list[list[int]]:
    """Each rank's samples. One that gets no image repeats one: DDP and FSDP need all to run the vision tower."""
    ranks = plan.group.size
    has_image = [any(sample.get(name) is not None for name in media) for sample in plan.samples]
    order = sorted(range(len(has_image)), key=lambda index: (not has_image[index], -len(plan.documents[index])))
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
def whole_rows(state: State, plan: BatchPlan, fields: list[str], device: torch.device) -> tuple[Arguments, Ints]:
    """This rank's padded batch; and for each token of the plan, its place among the tokens of all those batches."""
    media, documents = [name for name in fields if name not in _PER_TOKEN], plan.documents
    if any(len(document.segments) > 1 or document.positions is not None for document in documents):
        raise ValueError(
            f"with {media[0]}, each sample must be one document without position_ids; for packed rows and shared "
            "prompts with images, use dcp_attn.hf.parallelize(model)"
        )
    # Every rank checks all samples, so that all fail alike.
    for name in media:
        _joined(name, [torch.as_tensor(sample[name])[:1] for sample in plan.samples if sample.get(name) is not None])
    dealt = _deal(plan, media)
    everyones = [index for samples in dealt for index in samples]
    offsets = np.cumsum([0, *(len(documents[index]) for index in everyones)])
    firsts = {index: offsets[turn] for turn, index in reversed(list(enumerate(everyones)))}
    sources = np.concatenate([firsts[index] + np.arange(len(document)) for index, document in enumerate(documents)])

    mine = [documents[index] for index in dealt[plan.group.rank]]
    ids = [torch.tensor(document.tokens) for document in mine]
    columns = {"input_ids": ids, "attention_mask": [torch.ones_like(row) for row in ids]}
    for name in set(fields) - set(media):
        columns[name] = [
            torch.zeros_like(row) if document.sample.get(name) is None else document.values_of(name, False)
            for document, row in zip(mine, ids, strict=True)
        ]
    rows = {name: pad_sequence(each, batch_first=True) for name, each in columns.items()}
    for name in media:
        if values := [document.sample[name] for document in mine if document.sample.get(name) is not None]:
            rows[name] = _joined(name, values)
    return {name: x.to(device) for name, x in rows.items()}, sources[plan.joined.merged.sources]


@eager_frame
def run_backbone(state: State, plan: BatchPlan, sources: Ints, stock: Callable[..., Any], arguments: Arguments) -> Any:
    pool = Pool(state, arguments, plan.group, plan.timeout, share=False)
    pool.mark(plan.forest, sources)
    note_stats(state, plan, len(plan.joined.tokens), len(plan.joined.tokens), plan.seconds)
    call, local = pool.share_out(state, plan, sources, plan.options.dtype)
    return run_stock(state, call, stock, local)
