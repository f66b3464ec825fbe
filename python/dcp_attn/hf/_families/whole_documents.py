"""Causal mixers that DCP cannot split: Mamba-1 (Jamba, Zamba), RWKV, xLSTM, RecurrentGemma and others.

Each document goes to one rank for such a module, which runs there as it is.
"""

from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.utils._pytree import tree_flatten, tree_unflatten

from ...layout.documents import whole_documents
from .._layers.running import Pass
from .._patches.methods import Function
from .patch import Patch
from .recurrent import names_in

_SCANS = frozenset(("mamba_scan_forward", "mamba_selective_scan"))
# By the end of a class's name: how many of its outputs, from the first, have a row for each token. The rest are states.
_MIXERS = {
    "LightningAttention": 1,
    "RecurrentGemmaRecurrentBlock": 1,
    "RwkvFeedForward": 1,
    "RwkvSelfAttention": 1,
    "LSTMLayer": 1,
    "ZayaCCAProjection": 3,
}


def _per_token_outputs(module: Module) -> int:
    """0 if it is no such mixer."""
    is_mamba = bool(names_in(module)[1] & _SCANS)
    return next((count for name, count in _MIXERS.items() if type(module).__name__.endswith(name)), int(is_mamba))


def _forward(running: Pass, module: Module, stock: Function, hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Arguments of shape [1, tokens, ...] go with their tokens."""
    documents, rows = whole_documents(running.plan), hidden.shape[1]
    running.note_mixer(module, 0)  # what it sends depends on the documents' lengths, and not on their cuts
    inputs, shape = tree_flatten(((hidden, *args), kwargs))
    batches = [
        documents.gather(x[0]) if isinstance(x, Tensor) and x.shape[:2] == (1, rows) else [x] * len(documents.shapes)
        for x in inputs
    ]
    outputs = []
    for each in zip(*batches, strict=True):
        given, named = tree_unflatten(each, shape)
        outputs.append(stock(*given, **named))
    if isinstance(outputs[0], Tensor):
        return documents.scatter(outputs, rows)[None]
    count = _per_token_outputs(module)
    returned = [documents.scatter([each[i] for each in outputs], rows)[None] for i in range(count)]
    return (*returned, *[None] * (len(outputs[0]) - count))


PATCH = Patch(_forward, mixes_tokens=True, needs_whole_documents=True)


def patch_for(module: Module) -> Patch | None:
    return PATCH if _per_token_outputs(module) else None
