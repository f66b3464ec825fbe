"""A pass of the stock backbone over this rank's tokens: its arguments, its outputs and its figures."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._attention.layers import ForestPlan
from .._torch.compiler import eager, eager_frame
from . import _unsplit
from ._state import Arguments, Call, State

# What says where documents are, which the plan now does; and what is meant for the head or the loss.
_SPENT = frozenset(
    (
        *("attention_mask", "cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx"),
        *("labels", "shift_labels", "num_items_in_batch", "loss_weight", "logits_to_keep", "use_cache"),
        "cache_position",
    )
)


def for_backbone(arguments: Arguments) -> Arguments:
    return {name: value for name, value in arguments.items() if name not in _SPENT and value is not None}


@eager_frame
def run_stock(state: State, call: Call, stock: Callable[..., Any], arguments: Arguments) -> Any:
    """The stock backbone, on this rank's tokens. It is all that torch.compile should see of a call."""
    if state.is_unsplit:
        return _unsplit.run(state, call, stock, arguments)
    first = torch.autograd._get_sequence_nr()  # type: ignore[attr-defined]
    with state.running(call):
        output = stock(**arguments, use_cache=False, return_dict=True)
    call.operations = range(first, torch.autograd._get_sequence_nr())  # type: ignore[attr-defined]
    eager(state.keep)(call, output[0])
    return output


def refuse_layer_drop(backbone: Module) -> None:
    if backbone.training and getattr(backbone, "layerdrop", False):
        raise ValueError("with layerdrop, each rank would skip other layers: set it to 0 in the config")


@eager
def move_outputs(state: State, output: Any, tokens: int, move: Callable[[Tensor], Tensor]) -> Any:
    """`move` takes [tokens, ...] of this rank to [rows, tokens, ...]."""
    moved: dict[int, Tensor] = {}

    def each(name: str, x: Any) -> Any:
        if isinstance(x, tuple | list):
            return tuple(each(name, item) for item in x)
        if x is None or id(x) in moved:
            return moved.get(id(x))
        if isinstance(x, Tensor) and x.dim() > 2 and x.shape[:2] == (1, tokens):
            return moved.setdefault(id(x), move(x[0]))
        if isinstance(x, Tensor) and x.dim() == 2 and len(x) == tokens:
            return moved.setdefault(id(x), move(x).flatten(0, 1))
        if isinstance(x, Tensor) and x.dim() == 4 and x.shape[1:3] == (1, tokens):  # several streams, as in Gemma 3n
            return moved.setdefault(id(x), move(x[:, 0].transpose(0, 1)).movedim(2, 0))
        raise ValueError(f"DCP cannot return the model's output {name}, which is not one value for each token")

    for name, value in list(output.items()):
        if name != "pooler_output":
            output[name] = each(name, value)
    if output.get("pooler_output") is not None:
        output["pooler_output"] = state.backbone.pooler(output.last_hidden_state)
    return output


def note_stats(state: State, batch: ForestPlan, given: int, real: int, seconds: float, is_reused: bool = False) -> None:
    infos = [plan.info for plan in batch.layers]
    state.stats = {
        "tokens_given": given,
        "tokens_real": real,
        "tokens_computed": sum(batch.lengths),
        "token_imbalance": infos[0].token_imbalance,
        "compute_imbalance": max(info.compute_imbalance for info in infos),
        "bytes": sum(sum(info.bytes) for info in infos),
        "plan_seconds": seconds,
        "plan_reused": int(is_reused),
    }
