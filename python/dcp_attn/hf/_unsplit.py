"""A backbone whose attention DCP cannot take over, such as one with a bias or a sparse mask of its own making.

The stock backbone then runs on whole documents, which the ranks share out. The head and the loss stay in the plan's
layout. No document is split.
"""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._torch.compiler import eager
from ..layout import gathers as _gathers
from ..layout.documents import WholeDocuments, whole_documents
from ._state import NAME, Arguments, Call, State


def arguments_for(backbone: Any, arguments: Arguments) -> Arguments:
    """Old models take no position_ids, and some take no mask."""
    taken = inspect.signature(type(backbone).forward).parameters
    kept = {name: x for name, x in arguments.items() if name in taken or name not in ("position_ids", "attention_mask")}
    return kept | {"use_cache": False, "return_dict": True}


def _returned(name: str, values: list[Any], documents: WholeDocuments, back: Callable[[list[Tensor]], Tensor]) -> Any:
    """One output of the backbone, from its value for each batch of documents."""
    if isinstance(values[0], tuple | list):
        return tuple(_returned(name, list(each), documents, back) for each in zip(*values, strict=True))
    if values[0] is None or name == "pooler_output":  # that is made anew from the last hidden state
        return values[0]
    pairs = list(zip(values, documents.shapes, strict=True))
    if all(isinstance(x, Tensor) and x.dim() == 2 and len(x) == rows * tokens for x, (rows, tokens) in pairs):
        return back([x.unflatten(0, shape) for x, shape in pairs])[0]
    if name != "attentions" and all(isinstance(x, Tensor) and x.shape[:2] == shape for x, shape in pairs):
        return back(values)
    raise ValueError(f"DCP cannot return the model's output {name}, which is not one value for each token")


@eager
def run(state: State, call: Call, stock: Callable[..., Any], arguments: Arguments) -> Any:
    """Takes and gives what the backbone does, for one row of this rank's tokens."""
    if call.batch.own_masks is not None or call.batch.forest.blocks:
        name = type(state.model).__name__
        raise ValueError(f"{name} runs its own attention, so it cannot take a mask_fn, or two-way blocks of tokens")
    _gathers.agree(call.batch)
    # Models that have the attention interface are here for their sparse masks. Padding would change which of several
    # keys with equal scores they select, and only in rows longer than the probe's.
    documents, rows = whole_documents(call.batch, pads=not state.backbone.is_backend_compatible()), len(call.positions)
    tensors = {name: x for name, x in arguments.items() if isinstance(x, Tensor)}
    for name in (name for name, x in tensors.items() if x.shape[:2] != (1, rows)):
        raise ValueError(f"DCP cannot move {name} with the tokens: it is not one value for each of them")
    batches = {name: documents.gather(call.in_order(tensors[name])[0]) for name in sorted(tensors)}
    outputs, implementation = [], state.backbone.config._attn_implementation
    for index, mask in enumerate(documents.masks):
        own = {name: each[index] for name, each in batches.items()} | {"attention_mask": mask.on(call.positions.device)}
        # A call in which the model is proved has begun with DCP's attention.
        with state.attention(state.stock_attention if implementation == NAME else implementation):
            outputs.append(stock(**arguments_for(state.backbone, arguments | own)))

    def back(values: list[Tensor]) -> Tensor:
        return call.as_given(documents.scatter(values, rows)[None])

    output = outputs[0]
    for name in list(output):
        output[name] = _returned(name, [each[name] for each in outputs], documents, back)
    if call.order is None:
        state.stats |= documents.stats
    return output
